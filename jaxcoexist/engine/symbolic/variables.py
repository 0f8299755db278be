"""What part each state variable plays in the equations, read from the graph."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from jaxcoexist.contract.subdivided import without_mix
from jaxcoexist.engine.symbolic import audit, numeric
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.tracing import TracedEquations, numbers
from jaxcoexist.env._distributions import Distribution

# At this share of its usual size a variable is all but lost in a difference.
_RARE = 1e-14
# And at this share it is below any threshold that has a meaning, and still not zero in float32.
_NEARLY_ZERO = 1e-33
_ROUNDINGS = 4


@dataclass(frozen=True)
class Uses:
    """Names of variables. "N" stands for the species."""

    # Those whose effect is lost to rounding when they are rare, as P's is in 1 - exp(-P).
    cancelling: tuple[str, ...]
    # Those that are compared or rounded, such as a counter of years. Their exact value may matter.
    switches: frozenset[str]
    # Those that cross a threshold as they become rare, and so may be set to zero on purpose. Zero itself is none.
    thresholded: frozenset[str]
    # Other state that stays at zero once it is there, like a population, but was not declared as one.
    undeclared: frozenset[str]
    # Those among them that stay at 1 too, like a frequency.
    saturating: frozenset[str]
    # The populations, declared or not, that nothing brings back from zero.
    losable: frozenset[str]
    # Those that a threshold on a random number moves, which may never be crossed in a run.
    by_chance: frozenset[str]
    # Those that move by a fixed amount, and so never settle.
    clocks: frozenset[str]
    # Those that only keep a record, and never act on the species.
    idle: frozenset[str]


@functools.lru_cache(maxsize=64)
def uses(equations: TracedEquations) -> Uses:
    if equations.local is not None:
        return uses(equations.local)
    graph = Graph()
    inputs = equations.inputs(graph)
    results = equations.unroll(graph, inputs)
    growth = numbers([results.growth, results.log_growth, *(pulse.growth for pulse in results.pulses)])
    changes = [results.other, *(pulse.state or {} for pulse in results.pulses)]
    stepping = [*growth, *numbers(changes)]

    def variables(outputs: list[int]) -> frozenset[str]:
        return frozenset(name[1:] for name, _ in graph.entries(outputs) if name.startswith("."))

    def is_clock(name: str) -> bool:
        if any(name in change for change in changes[1:]):
            return False
        pairs = zip(results.other[name].ravel(), inputs.state[name].ravel(), strict=True)
        return not any(variables(_increment(graph, new, old, equations.structure.continuous)) for new, old in pairs)

    acting = variables(growth)
    for _ in equations.state:
        acting |= variables(numbers([change.get(name) for change in changes for name in acting - {"N"}]))
    own = without_mix(equations.state) if equations.structure.subdivided else equations.state
    jumps = list(graph.jumps.intersection(graph.ancestors(stepping)))
    thresholded = frozenset(name for name in variables(jumps) if _crosses(equations, graph, jumps, name))
    logged, rest = set(equations.structure.kind._logged()), 0 if equations.structure.continuous else 1

    def stays(name: str, at: float, result: float) -> bool:
        return _stays(equations, graph, numbers(results.other[name]), {name: at}, result)

    losable = frozenset(name for name in own.keys() - equations.structure.kind._frequencies() if stays(name, 0, 0))
    undeclared = losable - logged - thresholded
    random = {spec.name for spec in equations.structure.specs if spec.varies_as(Distribution)}
    gambles = {jump for jump in jumps if random and any(name in random for name, _ in graph.entries([jump]))}
    updates = {"N": growth} | {name: numbers([change.get(name) for change in changes]) for name in own}
    return Uses(
        cancelling=tuple(name for name in ("N", *own) if _cancels(equations, graph, stepping, name)),
        switches=variables(jumps),
        thresholded=thresholded,
        undeclared=undeclared,
        saturating=frozenset(name for name in undeclared if stays(name, 1, rest)),
        losable=losable - (thresholded - logged),
        by_chance=frozenset(name for name, x in updates.items() if gambles and gambles & set(graph.ancestors(x))),
        clocks=frozenset(filter(is_clock, equations.state)),
        idle=frozenset(equations.state) - acting,
    )


def _increment(graph: Graph, new: int, old: int, continuous: bool) -> list[int]:
    """The terms that are added to a variable, or its whole new value if it is not a sum with the old."""
    operation, arguments, _ = graph.nodes[new]
    if not continuous and operation == "add" and arguments.count(old) == 1:
        return [argument for argument in arguments if argument != old]
    return [new]


def _scaled(
    equations: TracedEquations, graph: Graph, outputs: list[int], name: str, factor: float
) -> dict[int, np.ndarray]:
    """The nodes' values at some unremarkable points, with one variable multiplied by a factor."""
    inputs = audit.points(equations)
    return numeric.evaluate(graph, outputs, inputs | {"." + name: factor * inputs["." + name]})


def _crosses(equations: TracedEquations, graph: Graph, jumps: list[int], name: str) -> bool:
    usual, rare = (_scaled(equations, graph, jumps, name, factor) for factor in (1, _NEARLY_ZERO))
    return any(np.any(usual[number] != rare[number]) for number in jumps if usual[number].dtype.kind != "f")


def _stays(equations: TracedEquations, graph: Graph, outputs: list[int], at: dict[str, float], result: float) -> bool:
    """Whether the outputs all have this result at some variable's value, and not just anywhere."""
    inputs = audit.points(equations)
    fixed = inputs | {"." + name: np.full_like(inputs["." + name], x) for name, x in at.items()}
    usual, there = (numeric.evaluate(graph, outputs, points) for points in (inputs, fixed))
    slack = _ROUNDINGS * result * np.finfo(inputs[".N"].dtype).eps
    return all(np.all(abs(there[x] - result) <= slack) and np.any(abs(usual[x] - result) > slack) for x in outputs)


def _cancels(equations: TracedEquations, graph: Graph, outputs: list[int], name: str) -> bool:
    """Whether some difference of numbers that are not zero becomes zero when this variable does."""
    usual, rare, gone = (_scaled(equations, graph, outputs, name, factor) for factor in (1, _RARE, 0))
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
            arguments = (arguments[0], *(arguments[1 + int(taken)] for taken in np.unique(rare[arguments[0]])))
        live.update(arguments)
    return False
