"""A model's equations as a graph of scalars, in which zero times anything is zero.

With an absent species' density set to zero, the graph shows exactly which parameters the residents still
depend on. It is also what the generated back end compiles.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

#: The name of an input, and a flat position in it.
Entry = tuple[str, int]
ANY = (-math.inf, math.inf)
# The order of these operations' arguments carries no meaning.
COMMUTATIVE = frozenset({"add", "mul", "max", "min"})
_KEEPS_ZERO = frozenset({"neg", "abs", "sqrt", "square", "expm1", "log1p", "tanh", "sin", "stop_gradient"})


class Node(NamedTuple):
    """``operation`` is "input", "constant", "opaque" or the name of an elementwise JAX primitive."""

    operation: str
    arguments: tuple[int, ...]
    detail: Any


class Graph:
    """Nodes are numbered in the order of evaluation, and equal expressions get the same number."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        #: The lengths of arrays that were indexed past their end, with nothing to show that it was meant.
        self.overruns: list[int] = []
        #: Nodes whose value can jump as their arguments move.
        self.jumps: set[int] = set()
        #: Nodes whose slope can.
        self.kinks: set[int] = set()
        #: The type of each opaque result that is no float.
        self.opaque_types: dict[int, np.dtype] = {}
        self._bounds: list[tuple[float, float]] = []
        self._numbers: dict[Node, int] = {}

    def add(self, node: Node, bounds: tuple[float, float] = ANY) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self._bounds.append(bounds)
        return self._numbers[node]

    def inputs(self, name: Any, shape: tuple[int, ...], bounds: tuple[float, float] = ANY) -> np.ndarray:
        if bounds == (0, 0):
            return self.constants(np.zeros(shape, jnp.result_type(float)))
        numbers = [self.add(Node("input", (), (name, entry)), bounds) for entry in range(math.prod(shape))]
        return np.array(numbers, dtype=int).reshape(shape)

    def constants(self, values: Any) -> np.ndarray:
        values = np.asarray(values)
        numbers = [
            self.add(
                Node("constant", (), (value, values.dtype.name)), ANY if math.isnan(value) else (float(value),) * 2
            )
            for value in values.ravel().tolist()
        ]
        return np.array(numbers, dtype=int).reshape(values.shape)

    def opaque(self, description: str, arguments: Iterable[int], shape: tuple[int, ...]) -> np.ndarray:
        """Results of something that cannot be taken apart, each assumed to depend on every argument."""
        whole = self.add(Node("opaque", tuple(arguments), description))
        numbers = [self.add(Node("opaque", (whole,), entry)) for entry in range(math.prod(shape))]
        return np.array(numbers, dtype=int).reshape(shape)

    def is_zero(self, number: int) -> bool:
        node = self.nodes[number]
        return node.operation == "constant" and node.detail[0] == 0

    def apply(self, operation: str, arguments: Iterable[int], detail: Any = None) -> int:
        """The node for an elementwise operation. The commutative ones take any number of arguments."""
        arguments = tuple(map(int, arguments))
        zero = [self.is_zero(argument) for argument in arguments]
        if operation == "mul" and any(zero):
            return arguments[zero.index(True)]
        if operation == "mul":
            arguments = tuple(a for a in arguments if self._bounds[a] != (1, 1)) or arguments[:1]
        if zero[0] and (operation == "div" or operation in _KEEPS_ZERO or _positive_power(operation, detail)):
            return arguments[0]
        if operation == "pow" and zero[0] and self._bounds[arguments[1]][0] > 0:
            return arguments[0]
        if operation == "sub" and zero[1]:
            return arguments[0]
        if operation == "select_n" and self.nodes[arguments[0]].operation == "constant":
            return arguments[1 + int(self.nodes[arguments[0]].detail[0])]
        if operation == "select_n" and len(set(arguments[1:])) == 1:
            return arguments[1]
        if operation == "add" or (operation == "max" and all(self._bounds[a][0] >= 0 for a in arguments)):
            arguments = tuple(a for a, is_zero in zip(arguments, zero, strict=True) if not is_zero) or arguments[:1]
        if operation in COMMUTATIVE:
            if len(arguments) == 1:
                return arguments[0]
            arguments, detail = tuple(sorted(arguments)), None
        return self.add(Node(operation, arguments, detail), self._bound(operation, arguments))

    def _bound(self, operation: str, arguments: tuple[int, ...]) -> tuple[float, float]:
        """An interval that holds the result: just enough to see that a growth factor cannot be negative."""
        lows, highs = zip(*(self._bounds[argument] for argument in arguments), strict=True)
        if operation == "add":
            return sum(lows), sum(highs)
        if operation == "sub":
            return lows[0] - highs[1], highs[0] - lows[1]
        if operation == "max":
            return max(lows), max(highs)
        if operation == "select_n":
            return min(lows[1:]), max(highs[1:])
        if operation in ("exp", "abs", "square", "sqrt", "logistic"):
            return 0, math.inf
        if operation in ("mul", "div", "min") and all(low >= 0 for low in lows):
            return 0, math.inf
        return (0, math.inf) if operation in ("pow", "integer_pow") and lows[0] >= 0 else ANY

    def has_opaque(self, numbers: Iterable[int]) -> bool:
        return any(self.nodes[number].operation == "opaque" for number in numbers)

    def ancestors(self, outputs: Iterable[int]) -> list[int]:
        """The nodes needed for these outputs, in the order of evaluation."""
        needed: set[int] = set()
        pending = [int(output) for output in outputs]
        while pending:
            number = pending.pop()
            if number not in needed:
                needed.add(number)
                pending.extend(self.nodes[number].arguments)
        return sorted(needed)

    def entries(self, outputs: Iterable[int]) -> frozenset[Entry]:
        """The inputs that these outputs depend on."""
        nodes = (self.nodes[number] for number in self.ancestors(outputs))
        return frozenset(node.detail for node in nodes if node.operation == "input")

    def digest(self, outputs: Iterable[int]) -> str:
        """A hash of what the outputs compute, whatever the names, comments and layout of the source."""
        outputs = list(outputs)
        hashes: dict[int, str] = {}
        for number in self.ancestors(outputs):
            operation, arguments, detail = self.nodes[number]
            parts = [hashes[argument] for argument in arguments]
            if operation not in ("input", "constant", "opaque"):
                detail = detail and [(key, str(value)) for key, value in detail[1] if key in ("y", "new_dtype")]
            parts = sorted(parts) if operation in COMMUTATIVE else parts
            hashes[number] = hashlib.sha256(repr((operation, parts, detail)).encode()).hexdigest()
        return hashlib.sha256("".join(hashes[output] for output in outputs).encode()).hexdigest()[:16]


def _positive_power(operation: str, detail: Any) -> bool:
    return operation == "integer_pow" and dict(detail[1])["y"] > 0
