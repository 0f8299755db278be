"""Find a weighted sum of the variables that the equations never change.

The engine starts the species a little apart and takes the invader out, and so changes any such total.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from jaxcoexist.contract.subdivided import MIX
from jaxcoexist.declared import is_traced
from jaxcoexist.engine.community import TracedModel
from jaxcoexist.engine.fold import Values, at_ends
from jaxcoexist.engine.symbolic import numeric
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.tracing import Outputs, TracedEquations, numbers

# A larger model is not searched.
_MOST_VARIABLES = 40
_SPARE_POINTS = 8
# The share of its terms' size below which a sum is zero.
_ZERO = {"float64": 1e-10, "float32": 1e-5}


def conserved_total(model: TracedModel, values: Values) -> str:
    """What to tell the author if the species are part of such a total, and otherwise nothing.

    It may be conserved only at an end of a range, as when there is no dilution, so the ends of ``values`` are tried.
    """
    equations = model.equations.local or model.equations
    size = equations.structure.count + sum(map(math.prod, equations.state.values()))
    if size > _MOST_VARIABLES or is_traced((model.leaves, equations.jaxpr.consts)):
        return ""
    ends = at_ends(model, values)
    cells = [
        tuple((name, tuple(x[k].tolist())) for name, x in ends.items())
        for k in range(max(map(len, ends.values()), default=1))
    ]
    return next(filter(None, (_described(equations, parameters) for parameters in dict.fromkeys(cells))), "")


@functools.lru_cache(maxsize=64)
def _graph(equations: TracedEquations) -> tuple[Graph, Outputs[np.ndarray]]:
    graph = Graph()
    return graph, equations.unroll(graph, equations.inputs(graph))


def _changes(equations: TracedEquations, parameters: dict[str, tuple[float, ...]]) -> dict[str, np.ndarray]:
    """How much each entry of each variable changes at some random points, by a name that the author knows."""
    (graph, outputs), structure, rng = _graph(equations), equations.structure, np.random.default_rng(0)
    shapes = {"N": (structure.count,), **equations.state}
    count = sum(map(math.prod, shapes.values())) * structure.count + _SPARE_POINTS
    now = {name: rng.uniform(0.05, 0.95, (count, *shape)) for name, shape in shapes.items()}
    if structure.subdivided:
        now[MIX] /= now[MIX].sum(axis=-1, keepdims=True)
    inputs = {spec.name: np.clip(rng.uniform(0.1, 0.9, (count, spec.size)), *spec.bounds) for spec in structure.specs}
    inputs |= {name: np.array([x]) for name, x in parameters.items()}
    inputs |= {"." + name: x.reshape(count, -1) for name, x in now.items()}
    values = numeric.evaluate(graph, numbers([outputs.growth, outputs.other]), inputs)

    def at_points(nodes: np.ndarray) -> np.ndarray:
        return np.stack([np.broadcast_to(values[x], count) for x in nodes.flat], -1).reshape(count, *nodes.shape)

    new = {"N": now["N"] * at_points(outputs.growth)} | {name: at_points(x) for name, x in outputs.other.items()}
    if structure.subdivided:
        total, mix = now["N"][..., None], now.pop(MIX)
        grown, moved = new["N"][..., None], new.pop(MIX)
        now["N"], new["N"] = total * mix, grown * mix + total * moved if structure.continuous else grown * moved
    return {
        name + ("[" + ",".join(str(k + 1) for k in place) + "]") * bool(place): change[(slice(None), *place)]
        for name in now
        for change in [new[name] if structure.continuous else new[name] - now[name]]
        for place in np.ndindex(change.shape[1:])
    }


@functools.lru_cache(maxsize=256)
def _described(equations: TracedEquations, parameters: tuple[tuple[str, tuple[float, ...]], ...]) -> str:
    with np.errstate(all="ignore"):
        changes = {name: x for name, x in _changes(equations, dict(parameters)).items() if x.any()}
        matrix = np.array(list(changes.values())).T
        matrix = matrix[np.isfinite(matrix).all(axis=-1)] if changes else matrix
    if not changes or len(matrix) <= len(changes):
        return ""
    zero, sizes = _ZERO[equations.jaxpr.in_avals[-1].dtype.name], abs(matrix).max(axis=0) + 1e-300  # type: ignore[attr-defined]
    # Each point counts alike, however large its changes are.
    scaled = matrix / sizes
    _, strengths, directions = np.linalg.svd(scaled / (abs(scaled).max(axis=1, keepdims=True) + 1e-300), False)
    unchanged, is_species = directions[strengths < zero * strengths[0]], [x.startswith("N[") for x in changes]
    weights = unchanged.T @ (unchanged @ is_species)
    kept = abs(weights) > zero**0.5
    if not (kept & is_species).any():
        return ""
    weights = (weights / sizes)[kept]
    return _advice(
        equations.structure.kind.__name__, dict(zip(np.array(list(changes))[kept], weights / weights[0], strict=True))
    )


def _advice(model: str, weights: dict[str, float]) -> str:
    def written(terms: dict[str, float]) -> str:
        text = " + ".join(f"{weight:.4g} {name}".removeprefix("1 ") for name, weight in terms.items())
        return text.replace("+ -", "- ").replace("- 1 ", "- ")

    last = list(weights)[-1]
    rest = {name: weight / weights[last] for name, weight in weights.items() if name != last}
    cure = (
        "Add a term that draws the sum to its proper value, or write growth in terms of the shares N / N.sum()."
        if last.startswith("N[")
        else f"Make the total a parameter, take {last} out of the state, and work it out as total - ({written(rest)})."
    )
    return (
        f"In {model}, the sum {written(weights)} never changes, so the start decides it, and an invasion analysis "
        f"changes the start. Rates that depend on it are wrong, and have the status alternative_attractors. {cure}"
    )
