"""The clocks and cycles of a model, read from the graph."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcoexist.contract.subdivided import MIX
from jaxcoexist.declared import is_traced
from jaxcoexist.engine.model_calls import ModelError
from jaxcoexist.engine.symbolic import numeric
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.tracing import TracedEquations, numbers
from jaxcoexist.env import Periodic


@functools.lru_cache(maxsize=64)
def steady_clocks(equations: TracedEquations) -> tuple[str, ...]:
    """The variables of a continuous model that move at a constant speed, and so are known beforehand."""
    if equations.local is not None:
        return steady_clocks(equations.local)
    graph = Graph()
    slopes = equations.unroll(graph, equations.inputs(graph)).other

    def is_steady(name: str) -> bool:
        sources = {source for source, _ in graph.entries(numbers(slopes[name]))}
        return not any(x.startswith(".") or equations.structure.spec(x).varies_as(Periodic) for x in sources)

    plain = (name for name in equations.state if name not in (MIX, *equations.structure.kind._logged()))
    return tuple(filter(is_steady, plain))


@functools.lru_cache(maxsize=64)
def _pulse_periods(equations: TracedEquations) -> tuple[Graph, list[int]]:
    graph, structure, one = Graph(), equations.structure, equations.local or equations
    pulses = one.in_full(graph, one.inputs(graph)).pulses
    timing = numbers([(pulse.every, pulse.at) for pulse in pulses])
    for name, _ in sorted(graph.entries(timing)):
        if name.startswith(".") or structure.spec(name).environment is not None:
            raise ModelError(
                f"In {structure.kind.__name__}.pulses, every and at depend on {name.lstrip('.')}, which changes in "
                "time. They must be numbers or constant parameters. For a pulse that happens only sometimes, give it "
                "a growth of 1 at the other times."
            )
        if structure.spec(name).patches:
            raise ModelError(f"Pulses must fall at the same times in every patch, but {name} sets them and differs.")
    if graph.has_opaque(graph.ancestors(timing)):
        raise ModelError(f"In {structure.kind.__name__}.pulses, every and at must be plain arithmetic on parameters.")
    return graph, numbers([pulse.every for pulse in pulses])


def periods(equations: TracedEquations, leaf: Callable[[str], Any]) -> list[np.ndarray] | None:
    """The period of each cycle and pulse in some cells, or None if one is being traced.

    ``leaf`` gives a parameter's values as (cell, entry), where there may be one cell for all.
    """
    found = [leaf(f"{spec.name}.period") for spec in equations.structure.periodic]
    graph, nodes = _pulse_periods(equations) if equations.structure.pulsed else (Graph(), [])
    inputs = {name: leaf(name) for name, _ in graph.entries(nodes)}
    if is_traced((found, inputs)):
        return None
    values = numeric.evaluate(graph, nodes, inputs)
    pulses = [np.atleast_1d(values[node]).astype(float) for node in nodes]
    if wrong := [x.min() for x in pulses if not np.all((x > 0) & (x < np.inf))]:
        raise ModelError(f"In {equations.structure.kind.__name__}.pulses, every must be above 0, but is {wrong[0]:g}.")
    return [*(np.asarray(x, float)[:, 0] for x in found), *pulses]


def setting_periods(equations: TracedEquations) -> frozenset[str]:
    """The leaves that set a period, if there is more than one. The rate jumps where two periods fall into step."""
    graph, nodes = _pulse_periods(equations) if equations.structure.pulsed else (Graph(), [])
    cycles = [f"{spec.name}.period" for spec in equations.structure.periodic]
    if len(cycles) + len(nodes) < 2:
        return frozenset()
    return frozenset([*cycles, *(name for name, _ in graph.entries(nodes))])
