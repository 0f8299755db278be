"""What a model's other state does to the verdict of an invasion graph.

The graph of the species assumes that a predator or a resource is there whenever it can be. But a path may come
arbitrarily near to losing it, and lose a species on the way. So the graph is made again, with those as species.
"""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcoexist.analyses.communities.permanence import Verdict, decide
from jaxcoexist.analyses.communities.subcommunities import survey
from jaxcoexist.contract.model import Arrays, ContinuousModel, Model
from jaxcoexist.contract.structure import split
from jaxcoexist.engine import Community, Settings, Shapes, TracedModel, hidden_part, model_calls, uses
from jaxcoexist.numerics.jaxprs import seamless


def with_other_state(model: Model, verdict: Verdict, settings: Settings, *, most: int) -> Verdict:
    """``verdict`` is that of the species alone. The graph may have ``most`` members."""
    with settings.precision():
        traced = TracedModel.of(model)
        roles, count = uses(traced.equations), len(model.species)
        for doubt in filter(None, (hidden_part(Community(traced, j, masked=True)) for j in range(count))):
            warnings.warn(doubt, stacklevel=4)
            return Verdict(None, "part of a species is hidden in the other state")
    frequencies = {*model._frequencies(), *roles.saturating}
    names = sorted((roles.losable | frequencies) - roles.idle)
    if not (verdict.permanent and names):
        return verdict
    shapes, structure = {name: traced.equations.state[name] for name in names}, traced.structure
    labels = [name + "".join(f"[{k + 1}]" for k in place) for name in names for place in np.ndindex(shapes[name])]
    if frequencies or structure.subdivided or structure.pulsed or count + len(labels) > most:
        return Verdict(
            None, f"{verdict.reason}, but that ignores what happens where {' or '.join(names)} is all but lost"
        )
    wider = decide(survey(_promoted(model, shapes), settings), [*model.species, *labels], needed=count)
    loss = f"once {' or '.join(names)} can be lost too, which the graph of the species alone does not show"
    return verdict if wider.permanent else Verdict(wider.permanent, f"{loss}, {wider.reason}")


@seamless
def _per_capita(x: jax.Array, new: jax.Array, slope: jax.Array) -> jax.Array:
    return jnp.where(x == 0, slope, new / jnp.where(x == 0, 1, x))


def _promoted(model: Model, shapes: Shapes) -> Model:
    """The same equations, with each entry of these variables as one more species."""
    structure, count = split(model)[0], len(model.species)

    def inner(self: Model) -> Model:
        return structure.build({spec.name: getattr(self, spec.name) for spec in structure.specs})

    def parts(N: jax.Array, state: Arrays) -> tuple[jax.Array, Arrays]:
        unravel = ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes.items()})[1]
        return N[:count], state | unravel(N[count:])

    def joined(first: jax.Array, state: Arrays) -> jax.Array:
        return jnp.concatenate([first, *(state[name].ravel() for name in shapes)])

    def equations(self: Model, N: jax.Array, state: Arrays) -> tuple[jax.Array, Arrays]:
        one, (species, whole) = inner(self), parts(N, state)
        limiting = model_calls.factors(one, species, whole)
        other = model_calls.advance(one, species, whole, limiting)
        return joined(model_calls.growth(one, limiting, False), other), {name: other[name] for name in state}

    def initial(self: Model) -> Arrays:
        start = model_calls.initial(inner(self))
        return {name: x for name, x in start.items() if name not in shapes} | {"N": joined(start["N"], start)}

    def factors(self: Model, N: jax.Array, state: Arrays) -> Arrays:
        is_other = np.arange(len(N)) >= count
        absent = _per_capita(N, 0 * N, jnp.ones_like(N)) * is_other
        found, slope = jax.jvp(lambda N: equations(self, N, state)[0], (N,), (absent,))
        return {"growth": jnp.where(is_other, _per_capita(N, found, slope), found)}

    def advance(self: Model, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        return equations(self, N, state)[1]

    members = {name: dataclasses.replace(x, species_axes=0, ndim=None) for name, x in model._parameters().items()}
    methods = {"initial": initial, "factors": factors, "growth": lambda self, factors: factors["growth"]}
    methods |= {"change" if structure.continuous else "advance": advance, "_shape": lambda self, x: model._shape(x)}
    rest: Sequence[str] = tuple(name for name in model.populations if name not in shapes)
    base = ContinuousModel if structure.continuous else Model
    kind = type(type(model).__name__, (base,), {**members, **methods, "populations": rest})
    total = count + sum(map(math.prod, shapes.values()))
    promoted: Model = kind(**{name: getattr(model, name) for name in members}, species=total)
    return promoted
