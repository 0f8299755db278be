"""What the years that are too rare to come in a run would add to an invader's rate.

No run can show that, but the environment's distribution is known. So growth is worked out far into each tail, at the
model's start and for one random number at a time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.fold import Values, at_ends, in_cells
from jaxcoexist.engine.symbolic import audit, numeric
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.tracing import TracedEquations
from jaxcoexist.engine.symbolic.unroll import unroll
from jaxcoexist.env import Normal
from jaxcoexist.numerics import captured
from jaxcoexist.numerics.arrays import Array

_NORMALS = np.linspace(-8, 8, 65)
_WEIGHTS = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()
#: Unseen years matter if they would move the rate by this share of its error.
MATTERS = 0.5
# A model that makes a larger array, or a species that meets more random numbers, is not examined in full.
_MOST_ENTRIES, _MOST_DRAWS = 400, 16
_CELLS_AT_ONCE = 1024
Leaves = dict[str, Float[np.ndarray, "cell entry"]]


class _Growth(NamedTuple):
    graph: Graph
    node: int
    traced: ClosedJaxpr
    #: Of the parameters, in the order in which it takes them.
    names: list[str]

    def at(self, inputs: Leaves) -> Float[np.ndarray, " cell"]:
        """In NumPy, which needs no compiling, unless the graph cannot see into some of it."""
        if not self.graph.has_opaque(self.graph.ancestors([self.node])):
            return numeric.evaluate(self.graph, [self.node], inputs)[self.node]
        kinds = zip(self.names, self.traced.in_avals, strict=True)
        arrays = [inputs[name].reshape(-1, *x.shape).astype(x.dtype) for name, x in kinds]  # type: ignore[attr-defined]
        return np.asarray(_for_many(self.traced)(*arrays)[0])


@functools.lru_cache(maxsize=64)
def _for_many(traced: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
    return jax.jit(jax.vmap(jaxpr_as_fun(traced)))


@functools.lru_cache(maxsize=64)
def _log_growth(equations: TracedEquations, present: tuple[bool, ...], invader: int) -> _Growth:
    structure, graph = equations.structure, Graph()

    def at_start(values: Arrays) -> jax.Array:
        model = structure.build(values)
        state = model_calls.initial(model)
        N = state.pop("N") * np.array(present, np.float32)
        return model_calls.growth(model, model_calls.factors(model, N, state), log=True)[invader]

    inputs = equations.inputs(graph).parameters
    shapes = {name: jax.ShapeDtypeStruct(x.shape, jax.numpy.result_type(float)) for name, x in inputs.items()}
    traced = captured.trace(at_start, shapes)[0]
    (node,) = unroll(graph, traced, jax.tree.leaves(inputs))
    return _Growth(graph, int(node), traced, sorted(inputs))


def _unseen(equations: TracedEquations, growth: _Growth, leaves: Leaves, steps: int) -> Float[np.ndarray, " cell"]:
    """It is zero where it is small beside the error that the other years give."""
    cells, points = max(map(len, leaves.values())), len(_NORMALS)
    random = {spec.name: spec.environment for spec in equations.structure.specs if spec.varies_as(Normal)}
    usual = {spec.name: audit.points(equations)[spec.name][:1] for spec in equations.structure.varying} | leaves

    def value(name: str, z: Array) -> Array:
        fields = {field: leaves[f"{name}.{field}"] for field in ("mu", "sigma")}
        return random[name]._value(fields, z)  # type: ignore[union-attr]

    def along(name: str, entry: int) -> np.ndarray:
        inputs = {x: usual[x][None] for x in usual} | {x: value(x, np.zeros((1, 1, 1))) for x in random}
        inputs[name] = value(name, _NORMALS[:, None, None] * (np.arange(inputs[name].shape[-1]) == entry))
        flat = {
            x: np.broadcast_to(y, (points, cells, y.shape[-1])).reshape(points * cells, -1) for x, y in inputs.items()
        }
        return growth.at(flat).reshape(points, cells)

    beyond = np.minimum(_WEIGHTS.cumsum(), _WEIGHTS[::-1].cumsum()[::-1])
    seen = np.flatnonzero(beyond >= min(1 / steps, beyond.max()))
    missing, variance = np.zeros(cells), np.zeros(cells)
    for draw in sorted(x for x in growth.graph.entries([growth.node]) if x[0] in random)[:_MOST_DRAWS]:
        whole = along(*draw)
        cut = whole[np.clip(np.arange(points), seen[0], seen[-1])]
        missing += np.nan_to_num(_WEIGHTS @ abs(whole - cut), posinf=np.inf)
        variance += np.nan_to_num(_WEIGHTS @ (cut - _WEIGHTS @ cut) ** 2)
    return np.where(missing > MATTERS * np.sqrt(variance / steps), missing, 0)


@functools.lru_cache(maxsize=256)
def _is_suspect(
    equations: TracedEquations, species: tuple[tuple[bool, ...], int], ends: tuple[tuple[str, bytes], ...], steps: int
) -> bool:
    growth, leaves = _log_growth(equations, *species), {name: np.frombuffer(x).reshape(3, -1) for name, x in ends}
    return bool(_unseen(equations, growth, leaves, steps).any())


def unseen_years(community: Community, values: Values, steps: int) -> Float[np.ndarray, "*grid"]:
    """For each cell, or 0 for all if it matters neither in the model itself nor at the ends of the values."""
    equations, place = community.equations.local or community.equations, np.argsort(community.order)
    is_random = any(spec.varies_as(Normal) for spec in equations.structure.specs)
    if community.invader is None or not is_random or equations.bulk > _MOST_ENTRIES:
        return np.zeros(())
    species = tuple(community.present[j] for j in place), int(community.order[community.invader])
    ends = tuple((name, x.tobytes()) for name, x in at_ends(community.model, values).items())
    with np.errstate(all="ignore"):
        if not _is_suspect(equations, species, ends, steps):
            return np.zeros(())
        growth = _log_growth(equations, *species)
        shape = np.broadcast_shapes(*(x.shape for x in values.values()))
        flat, parts = {key: np.broadcast_to(x, shape).ravel() for key, x in values.items()}, []
        for first in range(0, math.prod(shape), _CELLS_AT_ONCE):
            part = {key: x[first : first + _CELLS_AT_ONCE] for key, x in flat.items()}
            parts.append(_unseen(equations, growth, in_cells(community.model, part), steps))
    return np.concatenate(parts).reshape(shape)
