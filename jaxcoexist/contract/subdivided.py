"""Models whose species are divided into classes: stages, sizes or patches.

The engine holds such a species as its total density and its mix, the share of the total that is in each class.
A mix is defined for an absent species too, and that is how an invader is followed.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcoexist.contract.mesh import Mesh
from jaxcoexist.contract.model import Arrays, ContinuousModel, Model
from jaxcoexist.declared import Labels
from jaxcoexist.numerics.jaxprs import seamless

#: The name of the mix, among the state and among the limiting factors.
MIX = "mix"
Mix = Float[jax.Array, "species class"]


@seamless
def unless_negative(x: jax.Array) -> jax.Array:
    """NaN in place of a negative number, which a sum would otherwise hide."""
    return jnp.where(x < 0, np.nan, x)


class Subdivided(Model):
    """``factors``, ``advance`` and ``initial`` deal in densities as (species, class)."""

    #: What results call the dimension of the classes.
    _dimension: ClassVar[str]

    def _axes(self) -> dict[str, tuple[Hashable, ...]]:
        """The labels of the stages, of the patches, or of both. A class is one of each."""
        raise NotImplementedError

    @property
    def _classes(self) -> int:
        return math.prod(map(len, self._axes().values()))

    def _along_axes(self, x: Mix) -> jax.Array:
        return x.reshape(len(x), *map(len, self._axes().values()))

    def _scale(self) -> int:
        """The sum of a species' densities over the classes, when the species' own density is 1."""
        return 1

    def _by_class(self, N: jax.Array, mix: Mix) -> Arrays:
        """Each species' share and density in each class, as results give them."""
        density = (N * self._scale())[:, None] * mix
        return {MIX: self._along_axes(mix), f"{self._dimension}_density": self._along_axes(density)}

    def _transitions(self, factors: Arrays) -> jax.Array:
        """Whatever ``_apply`` needs of this year, with species on the first axis."""
        raise NotImplementedError

    def _apply(self, transitions: jax.Array, mix: Mix, species: slice) -> Mix:
        """What the mixes of some species have become a year later, or in continuous time how fast they change.

        The result is not yet scaled to keep their sum at 1.
        """
        raise NotImplementedError

    def growth(self, factors: Arrays) -> jax.Array:
        """The growth of each species' total, given its ``"mix"`` among the factors."""
        return self._apply(self._transitions(without_mix(factors)), factors[MIX], slice(None)).sum(axis=-1)


def without_mix(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in arrays.items() if name != MIX}


class Staged(Subdivided):
    """What models with stages have in common, in discrete and in continuous time."""

    stages: Any
    _dimension = "stage"
    #: The method that gives the matrices.
    _method: ClassVar[str]

    def matrices(self, rows: list[list[Any]]) -> Float[jax.Array, "species to from"]:
        """Every species' matrix from one that is written out by rows, each entry a number or one a species."""
        shape = (len(self.species),)
        return jnp.stack([jnp.stack([jnp.broadcast_to(x * 1.0, shape) for x in row], -1) for row in rows], -2)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._axes()

    def _axes(self) -> dict[str, tuple[Hashable, ...]]:
        stages = getattr(self, "stages", None)
        if isinstance(stages, Mesh):
            return {"stage": tuple(stages.z.tolist())}
        if isinstance(stages, int | np.integer) and stages >= 1:
            return {"stage": tuple(range(1, int(stages) + 1))}
        if isinstance(stages, tuple | list) and 0 < len(stages) == len(set(map(str, stages))):
            return {"stage": tuple(map(str, stages))}
        raise ValueError(
            f'{type(self).__name__}.stages must be different names, as in stages = ("juvenile", "adult"), a count '
            f"or a jc.Mesh, but is {stages!r}."
        )

    @classmethod
    def _named_axis(cls) -> Labels:
        stages = getattr(cls, "stages", None)
        return tuple(map(str, stages)) if isinstance(stages, tuple | list) else ()

    def _transitions(self, factors: Arrays) -> jax.Array:
        return jnp.asarray(getattr(self, self._method)(factors), float)

    def _counts(self, matrices: jax.Array) -> jax.Array:
        """With NaN for a negative entry that should count individuals."""
        return unless_negative(matrices)

    def _apply(self, transitions: jax.Array, mix: Mix, species: slice) -> Mix:
        return (self._counts(transitions[species]) * mix[:, None, :]).sum(axis=-1)


class StructuredModel(Staged):
    """A community in discrete time whose species have stages or sizes. Subclass it as you would ``Model``.

    ``stages`` is a tuple of names, a count or a ``Mesh``. In ``factors``, ``advance`` and ``initial``, ``N`` has the
    shape (species, stage). ``projection`` takes the place of ``growth``. A parameter that is declared with
    ``per_species(ndim=1)`` and has one value a stage can be named by it, as in ``"survival[1,adult]"``.

    >>> import jax.numpy as jnp, jaxcoexist as jc
    >>> class Biennial(jc.StructuredModel):
    ...     stages = ("rosette", "flowering")
    ...     Y = jc.per_species(0)
    ...     def factors(self, N, state):
    ...         return {"C": jnp.sum(N[:, 1])}
    ...     def projection(self, factors):
    ...         return self.matrices([[0, self.Y / (1 + factors["C"])], [0.5, 0]])
    >>> [round(float(rate), 3) for rate in jc.invasion_rates(Biennial(Y=[8, 4]))]
    [0.347, -0.347]
    """

    _method = "projection"

    def projection(self, factors: Arrays) -> Float[jax.Array, "species to from"]:
        """Each species' matrix for this year, from its own parameters and the limiting factors."""
        raise NotImplementedError("a structured model needs a method projection(self, factors)")


class ContinuousStructuredModel(Staged, ContinuousModel):
    """A community in continuous time whose species have stages, such as exposed and infectious hosts.

    ``stages`` and ``N`` are as in ``StructuredModel``, and ``change`` and ``pulses`` as in ``ContinuousModel``.
    ``rates`` takes the place of ``growth``. A pulse's ``growth`` may have the shape (species, stage).

    >>> import jax.numpy as jnp, jaxcoexist as jc
    >>> class Larvae(jc.ContinuousStructuredModel):
    ...     stages = ("larva", "adult")
    ...     b = jc.per_species(0)
    ...     def factors(self, N, state):
    ...         return {"C": jnp.sum(N[:, 1])}
    ...     def rates(self, factors):
    ...         return self.matrices([[-1, self.b / (1 + factors["C"])], [1, -1]])
    >>> jc.sweep(Larvae(b=[8, 2])).rate.values.round(3)
    array([ 1. , -0.5])
    """

    _method = "rates"

    def rates(self, factors: Arrays) -> Float[jax.Array, "species to from"]:
        """Each species' matrix, such that dN/dt = rates @ N. Only its diagonal may be negative."""
        raise NotImplementedError("a continuous structured model needs a method rates(self, factors)")

    def _counts(self, matrices: jax.Array) -> jax.Array:
        return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, unless_negative(matrices))
