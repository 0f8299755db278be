"""The base classes of every model, built-in or a user's."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract import species as species_rules
from jaxcoexist.contract.names import resolve
from jaxcoexist.contract.pulse import Pulse
from jaxcoexist.declared import Declared, Parameter, as_numbers, is_traced
from jaxcoexist.env._base import Environment
from jaxcoexist.env._records import check_same_years
from jaxcoexist.numerics.wide import log_of

Arrays = dict[str, jax.Array]


def _one_environment(name: str) -> ValueError:
    return ValueError(
        f"{name} takes one environment for all species. To make them differ, give its fields one "
        "value a species, as in LogNormal(mu=[0.7, 0.5], sigma=0.8)."
    )


class Model(Declared):
    """A community in discrete time. Subclass it, declare parameters, and write the equations.

    Inside the methods, each parameter holds this year's value: an array with one entry a species for
    ``per_species``, a matrix for ``pairwise``. ``N`` has every species' density, with 0 for an absent one.

    >>> import jax.numpy as jnp, jaxcoexist as jc
    >>> class Hassell(jc.Model):
    ...     Y = jc.per_species(0)
    ...     def factors(self, N, state):
    ...         return {"C": jnp.sum(N)}
    ...     def growth(self, factors):
    ...         return self.Y / (1 + factors["C"])
    >>> [round(float(rate), 3) for rate in jc.invasion_rates(Hassell(Y=[4, 2]))]
    [0.693, -0.693]

    For ``establishment`` and ``persistence``, a method ``survivors(self, factors)`` may give the part of ``growth``
    that is an individual's own chance to survive the year.

    Every model also takes ``species``: a list of names, or a count. It is otherwise inferred from the
    parameters, and is 2 if they are all single numbers.
    """

    #: The entries of ``state`` that are densities, which may fall arbitrarily low and recover.
    populations: ClassVar[tuple[str, ...]] = ()
    #: The entries of ``state`` that lie between 0 and 1, and may come arbitrarily near to either end and return.
    frequencies: ClassVar[tuple[str, ...]] = ()
    #: The species' labels: 1, 2, ... unless names were given.
    species: tuple[Hashable, ...]
    _species_given: bool
    # See ``Structure.writes``.
    _writes: bool = False
    _keywords = ("species",)

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        """The limiting factors that the species present create, each a number or one a species."""
        raise NotImplementedError("a model needs a method factors(self, N, state)")

    def growth(self, factors: Arrays) -> jax.Array:
        """Each species' N(t+1)/N(t), from its own parameters and the limiting factors."""
        raise NotImplementedError("a model needs a method growth(self, factors)")

    def log_growth(self, factors: Arrays) -> jax.Array:
        """The log of ``growth``. It survives the underflow of an ``exp`` in it."""
        return log_of(lambda: self.growth(factors))

    def initial(self) -> dict[str, Any]:
        """Starting values of any other state (a predator, resources), and of ``"N"`` if not about 1."""
        return {}

    def advance(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        """Next year's value of the other state."""
        return {}

    def generation_time(self) -> jax.Array:
        """Each species' generation time at the mean parameters. Only ``partition``'s scaling needs it."""
        raise NotImplementedError

    def validate(self) -> None:
        """Raise ``ValueError`` for a combination of parameters that makes no sense."""

    @classmethod
    def _frequencies(cls) -> tuple[str, ...]:
        """A model may have a parameter or a constant of this name instead."""
        given = (cls.frequencies,) if isinstance(cls.frequencies, str) else cls.frequencies
        are_names = isinstance(given, tuple | list) and all(isinstance(name, str) for name in given)
        return tuple(given) if are_names else ()

    @classmethod
    def _logged(cls) -> tuple[str, ...]:
        """The entries of ``state`` that the engine follows on a log scale."""
        return (*cls.populations, *cls._frequencies())

    @classmethod
    def _goes_with_growth(cls, method: str) -> bool:
        """A method that is inherited from above the model's own ``growth`` is part of other equations."""
        owners = [next(base for base in cls.__mro__ if name in vars(base)) for name in (method, "growth")]
        return issubclass(*owners)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls._goes_with_growth("log_growth"):
            root = next(base for base in cls.__mro__ if base.__module__ == __name__)
            cls.log_growth = root.log_growth  # type: ignore[method-assign, attr-defined]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        given = vars(self)["species"]
        parameters = self._parameters()
        values = {name: getattr(self, name) for name in parameters}
        labels, named = species_rules.labels(given, parameters, values)
        vars(self).update(species=labels, _species_given=named)
        for name, parameter in parameters.items():
            value = species_rules.align(name, parameter, values[name], labels)
            if isinstance(value, Environment):
                if not is_traced(value):
                    value._check_fits(name, parameter)
            else:
                value = as_numbers(name, value)
                parameter.check(name, value)
            vars(self)[name] = value
            species_rules.check_shape(name, parameter, value, len(labels))
        check_same_years({name: getattr(self, name) for name in parameters})
        self.validate()

    def _accept(self, name: str, parameter: Parameter, value: Any) -> Any:
        # Labelled values wait until the species are known.
        if isinstance(value, Environment) or (parameter.species_axes and species_rules.labels_of(value)):
            return value
        if isinstance(value, list | tuple) and any(isinstance(entry, Environment) for entry in value):
            raise _one_environment(name)
        return as_numbers(name, value)

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), **({"species": self.species} if self._species_given else {})}

    def _shape(self, name: str) -> tuple[int, ...]:
        """The shape in which the equations see a parameter."""
        return species_rules.full_shape(self._parameters()[name], getattr(self, name), len(self.species))

    def replace(self, changes: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with some parameters changed, by any of the names that ``over`` takes.

        >>> import jaxcoexist as jc
        >>> model = jc.models.LotkaVolterra(r=1, alpha=[[1, 0.5], [0.5, 1]])
        >>> model.replace({"alpha[1,2]": 0.9}, r2=3)
        LotkaVolterra(r=[1.0, 3.0], alpha=[[1.0, 0.9], [0.5, 1.0]])
        """
        wanted = {**(changes or {}), **named}
        whole = {name: wanted.pop(name) for name in list(wanted) if name in self.__signature__.parameters}
        model = type(self)(**{**self._arguments(), **whole})
        for name, value in wanted.items():
            model = model._with_entries(name, value)
        return model

    def _with_entries(self, name: str, value: Any) -> Self:
        target = resolve(self, name)
        owner, _, field = target.leaf.partition(".")
        current = getattr(self, owner)
        if "[" in name or name != target.leaf:
            if isinstance(value, Environment):
                raise _one_environment(owner)
            value = as_numbers(name, value)
            if value.ndim:
                raise ValueError(f"{name} is one entry, so it takes a single number.")
            target.parameter.check(name, value)
            old = getattr(current, field) if field else current
            if field == "values":
                # One value a season stands for all the species.
                old = old.reshape(old.shape + (1,) * (len(target.shape) - old.ndim))
            chosen = np.isin(np.arange(np.prod(target.shape, dtype=int)), target.entries).reshape(target.shape)
            library = jnp if is_traced((old, value)) else np
            value = library.where(chosen, value, library.broadcast_to(old, target.shape))
        return type(self)(**{**self._arguments(), owner: current.replace(**{field: value}) if field else value})


class ContinuousModel(Model):
    """A community in continuous time. A step is one unit of time.

    ``growth`` returns the per-capita rate (1/N) dN/dt, and ``change`` takes the place of ``advance``.
    Random environments and series change once a unit of time; ``Periodic`` and ``Steps`` keep their own time.
    """

    def log_growth(self, factors: Arrays) -> jax.Array:
        return self.growth(factors)

    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        """The rate of change d/dt of the other state."""
        return {}

    def pulses(self, N: jax.Array, state: Arrays, factors: Arrays) -> Sequence[Pulse]:
        """What happens all at once, as a list of ``jc.Pulse``. The arguments are those just before the pulse."""
        return ()
