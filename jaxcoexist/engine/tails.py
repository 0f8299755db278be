"""What the years that are too rare to come in a run would add to an invader's rate.

No run can show that, but the environment's distribution is known. So one random number at a time is put far into each
tail, at the model's start, and the invader's growth is added up over that year and a few ordinary ones.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.structure import ParameterSpec
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.fold import Values, at_ends, in_cells
from jaxcoexist.engine.symbolic import audit, numeric
from jaxcoexist.engine.symbolic.graph import Entry, Graph
from jaxcoexist.engine.symbolic.tracing import TracedEquations, numbers
from jaxcoexist.engine.symbolic.unroll import unroll
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.numerics import captured, jaxprs
from jaxcoexist.numerics.arrays import Array

_NORMALS = np.linspace(-8, 8, 65)
_WEIGHTS = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()
#: Unseen years matter if they would move the rate by this share of its error.
MATTERS = 0.5
# A model that makes a larger array, or has more random numbers, is not examined in full.
_MOST_ENTRIES, _MOST_DRAWS = 400, 16
# A rare year can act later, through the residents or the other state, so it is followed for this long.
_YEARS = 4
_VALUES_AT_ONCE = 2**22
Leaves = dict[str, Float[np.ndarray, "cell entry"]]

#: One of them in a form that can key a cache.
Table = tuple[tuple[float, ...], ...]


class _Function(NamedTuple):
    """From named arrays to named arrays, in NumPy for many cells."""

    graph: Graph
    results: dict[str, np.ndarray]
    traced: ClosedJaxpr
    names: list[str]

    @classmethod
    def of(cls, function: Callable[[Arrays], Arrays], shapes: dict[str, tuple[int, ...]]) -> _Function:
        graph, names = Graph(), sorted(shapes)
        traced, results = captured.trace(
            function, {x: jax.ShapeDtypeStruct(shapes[x], jnp.result_type(float)) for x in names}
        )
        nodes = unroll(graph, traced, [graph.inputs(name, shapes[name]) for name in names])
        return cls(graph, dict(zip(sorted(results), nodes, strict=True)), traced, names)

    def __call__(self, inputs: Leaves, cells: int) -> Leaves:
        """It needs no compiling, unless the graph cannot see into some of it."""
        if not self.graph.has_opaque(self.graph.ancestors(numbers(self.results))):
            values = numeric.evaluate(self.graph, numbers(self.results), inputs)
            return {
                name: np.array([np.broadcast_to(values[node], cells) for node in nodes.flat]).reshape(-1, cells).T
                for name, nodes in self.results.items()
            }
        kinds = zip(self.names, map(jaxprs.type_of, self.traced.jaxpr.invars), strict=True)
        arrays = [inputs[name].reshape(cells, *x.shape).astype(x.dtype) for name, x in kinds]
        found = zip(self.results, _for_many(self.traced)(*arrays), strict=True)
        return {name: np.asarray(x).reshape(cells, -1) for name, x in found}


@functools.lru_cache(maxsize=64)
def _for_many(traced: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
    return jax.jit(jax.vmap(jaxpr_as_fun(traced)))


class _Probe(NamedTuple):
    """As in a graph, the name of a variable has a dot in front."""

    start: _Function
    #: It gives the invader's log ``growth`` and, in discrete time, the next variables.
    year: _Function
    years: int
    draws: list[Entry]


def _dotted(N: jax.Array, state: Arrays) -> Arrays:
    return {"." + name: x for name, x in (state | {"N": N}).items()}


@functools.lru_cache(maxsize=64)
def _probe(equations: TracedEquations, present: tuple[bool, ...], invader: int) -> _Probe:
    structure, here = equations.structure, np.array(present, np.float32)
    parameters, years = {spec.name: spec.shape for spec in structure.specs}, 1 if structure.continuous else _YEARS

    def start(values: Arrays) -> Arrays:
        state = model_calls.initial(structure.build(values))
        return _dotted(state.pop("N"), state)

    def year(given: Arrays) -> Arrays:
        model, N = structure.build({name: given[name] for name in parameters}), given[".N"] * here
        state = {name: given["." + name] for name in equations.state}
        limiting = model_calls.factors(model, N, state)
        growth = model_calls.growth(model, limiting, log=True)
        grown = jnp.where(here > 0, N * jnp.exp(growth), 0)
        after = _dotted(grown, model_calls.other_state(model, N, state, limiting)) if years > 1 else {}
        return after | {"growth": growth[invader]}

    variables = {"." + name: shape for name, shape in (equations.state | {"N": (structure.count,)}).items()}
    step, random = _Function.of(year, parameters | variables), {spec.name for spec in _random(equations)}
    direct, every = (sorted(step.graph.entries(numbers(x))) for x in (step.results["growth"], step.results))
    draws = [entry for entry in dict.fromkeys([*direct, *every]) if entry[0] in random]
    return _Probe(_Function.of(start, parameters), step, years, draws[:_MOST_DRAWS])


def _random(equations: TracedEquations) -> list[ParameterSpec]:
    return [spec for spec in equations.structure.specs if spec.varies_as(Distribution)]


def _quantiles(spec: ParameterSpec, leaves: Leaves) -> Float[np.ndarray, "normal cell entry"]:
    """Each distribution is worked out once, since a table is costly."""
    assert spec.environment is not None
    kind, normals = spec.environment, cast(Array, _NORMALS[:, None])
    fields = np.stack([leaves[f"{spec.name}.{field}"] for field in kind._entrywise], axis=-1)
    distinct, places = np.unique(fields.reshape(-1, fields.shape[-1]), axis=0, return_inverse=True)
    values = kind._value(kind._prepare(dict(zip(kind._entrywise, distinct.T, strict=True))), normals)
    return np.asarray(values)[:, places.reshape(fields.shape[:-1])]


def _responses(equations: TracedEquations, probe: _Probe, leaves: Leaves) -> Float[np.ndarray, "normal draw cell"]:
    """The invader's log growth summed over the years, where the first year has one draw at each of the normals."""
    shape = len(_NORMALS), len(probe.draws), max(map(len, leaves.values()))
    quantiles = {spec.name: _quantiles(spec, leaves) for spec in _random(equations)}
    usual = {spec.name: audit.points(equations)[spec.name][:1] for spec in equations.structure.varying} | leaves
    usual |= {name: x[len(x) // 2] for name, x in quantiles.items()}
    rare = {name: np.tile(usual[name], (*shape[:2], 1, 1)) for name in quantiles}
    for number, (name, entry) in enumerate(probe.draws):
        rare[name][:, number, :, entry] = quantiles[name][..., entry]

    def flat(arrays: Leaves) -> Leaves:
        return {name: np.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]) for name, x in arrays.items()}

    ordinary, count = flat(usual), math.prod(shape)
    now = probe.year(ordinary | probe.start(ordinary, count) | flat(rare), count)
    total = now["growth"]
    for _ in range(1, probe.years):
        now = probe.year(ordinary | now, count)
        # These plain floats may lose a resident, which the engine would not.
        total = total + np.where(np.isfinite(now["growth"]), now["growth"], 0)
    return total.reshape(shape)


def _unseen(equations: TracedEquations, probe: _Probe, leaves: Leaves, steps: int) -> Float[np.ndarray, " cell"]:
    """It is zero where it is small beside the error that the other years give."""
    beyond = np.minimum(_WEIGHTS.cumsum(), _WEIGHTS[::-1].cumsum()[::-1])
    seen = np.flatnonzero(beyond >= min(1 / steps, beyond.max()))
    whole = _responses(equations, probe, leaves)
    cut = whole[np.clip(np.arange(len(_NORMALS)), seen[0], seen[-1])]
    mean = functools.partial(np.tensordot, _WEIGHTS, axes=1)
    missing = np.nan_to_num(mean(abs(whole - cut)), posinf=np.inf).sum(axis=0)
    variance = np.nan_to_num(mean((cut - mean(cut)) ** 2)).sum(axis=0)
    return np.where(missing > MATTERS * np.sqrt(variance / steps), missing, 0)


@functools.lru_cache(maxsize=256)
def _is_suspect(
    equations: TracedEquations, species: tuple[tuple[bool, ...], int], ends: tuple[tuple[str, Table], ...], steps: int
) -> bool:
    probe, leaves = _probe(equations, *species), {name: np.array(x) for name, x in ends}
    return bool(probe.draws and _unseen(equations, probe, leaves, steps).any())


def unseen_years(community: Community, values: Values, steps: int) -> Float[np.ndarray, "*grid"]:
    """For each cell, or 0 for all if it matters neither in the model itself nor at the ends of the values."""
    equations, place = community.equations.local or community.equations, np.argsort(community.order)
    if community.invader is None or not _random(equations) or equations.bulk > _MOST_ENTRIES:
        return np.zeros(())
    species = tuple(community.present[j] for j in place), int(community.order[community.invader])
    ends = tuple((name, tuple(map(tuple, x.tolist()))) for name, x in at_ends(community.model, values).items())
    with np.errstate(all="ignore"):
        if not _is_suspect(equations, species, ends, steps):
            return np.zeros(())
        probe, shape = _probe(equations, *species), np.broadcast_shapes(*(x.shape for x in values.values()))
        size = math.ceil(_VALUES_AT_ONCE / (len(_NORMALS) * len(probe.draws) * len(probe.year.graph.nodes)))
        flat, parts = {key: np.broadcast_to(x, shape).ravel() for key, x in values.items()}, []
        for first in range(0, math.prod(shape), size):
            part = {key: x[first : first + size] for key, x in flat.items()}
            parts.append(_unseen(equations, probe, in_cells(community.model, part), steps))
    return np.concatenate(parts).reshape(shape)
