"""What part each state variable plays in the equations, read from the graph."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from jaxcoexist.contract.subdivided import without_mix
from jaxcoexist.engine.symbolic import audit, numeric
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.outline import Outline, numbers


@dataclass(frozen=True)
class Uses:
    """Names of variables. "N" stands for the species."""

    # Those whose effect is lost to rounding when they are rare, as P's is in 1 - exp(-P).
    cancelling: tuple[str, ...]
    # Those that are compared or rounded, such as a counter of years. Their exact value may matter.
    switches: frozenset[str]
    # Those that move by a fixed amount, and so never settle.
    clocks: frozenset[str]
    # Those that only keep a record, and never act on the species.
    idle: frozenset[str]


@functools.lru_cache(maxsize=256)
def uses(outline: Outline) -> Uses:
    if outline.local is not None:
        return uses(outline.local)
    graph = Graph()
    inputs = outline.inputs(graph)
    results = outline.unroll(graph, inputs)
    growth = numbers([results.growth, results.log_growth, *(pulse.growth for pulse in results.pulses)])
    changes = [results.other, *(pulse.state or {} for pulse in results.pulses)]
    stepping = [*growth, *numbers(changes)]

    def variables(outputs: list[int]) -> frozenset[str]:
        return frozenset(name[1:] for name, _ in graph.entries(outputs) if name.startswith("."))

    def is_clock(name: str) -> bool:
        if any(name in change for change in changes[1:]):
            return False
        pairs = zip(results.other[name].ravel(), inputs.state[name].ravel(), strict=True)
        return not any(variables(_increment(graph, new, old, outline.structure.continuous)) for new, old in pairs)

    acting = variables(growth)
    for _ in outline.state:
        acting |= variables(numbers([change.get(name) for change in changes for name in acting - {"N"}]))
    own = without_mix(outline.state) if outline.structure.subdivided else outline.state
    return Uses(
        cancelling=tuple(name for name in ("N", *own) if _cancels(outline, graph, stepping, name)),
        switches=variables(list(graph.jumps.intersection(graph.ancestors(stepping)))),
        clocks=frozenset(filter(is_clock, outline.state)),
        idle=frozenset(outline.state) - acting,
    )


def _increment(graph: Graph, new: int, old: int, continuous: bool) -> list[int]:
    """The terms that are added to a variable, or its whole new value if it is not a sum with the old."""
    operation, arguments, _ = graph.nodes[new]
    if not continuous and operation == "add" and arguments.count(old) == 1:
        return [argument for argument in arguments if argument != old]
    return [new]


def _cancels(outline: Outline, graph: Graph, outputs: list[int], name: str) -> bool:
    """Whether some difference of numbers that are not zero becomes zero when this variable does."""
    inputs = audit.points(outline)
    usual = numeric.evaluate(graph, outputs, inputs)
    gone = numeric.evaluate(graph, outputs, inputs | {"." + name: 0 * inputs["." + name]})
    live = set(outputs)
    for number in reversed(usual):
        operation, arguments, _ = graph.nodes[number]
        if number not in live:
            continue
        vanishes = usual[number].dtype.kind == "f" and np.all(gone[number] == 0) and np.any(usual[number] != 0)
        if operation in ("add", "sub", "log") and vanishes and np.all(gone[arguments[0]] != 0):
            return True
        if operation == "select_n" and gone[arguments[0]].dtype == bool:
            # A careful author avoids the difference where it is small, so only the branch taken there counts.
            arguments = (arguments[0], *(arguments[1 + int(taken)] for taken in np.unique(gone[arguments[0]])))
        live.update(arguments)
    return False
