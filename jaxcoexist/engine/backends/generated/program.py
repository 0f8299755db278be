"""A graph of scalars that also has loops, and reads and writes arrays."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxcoexist.engine.backends.generated.llvm import BOOL, INT64
from jaxcoexist.engine.backends.interface import UnsupportedError
from jaxcoexist.engine.symbolic import numeric
from jaxcoexist.engine.symbolic.graph import ANY, Graph, Node
from jaxcoexist.engine.symbolic.numeric import Detail
from jaxcoexist.engine.symbolic.unroll import Nodes, unroll
from jaxcoexist.numerics import interpreter, jaxprs

#: From the variables of a loop to their next values.
Turn = Callable[[list[Nodes]], list[Nodes]]


class Buffer(NamedTuple):
    """An array that the program is given, as ([time], *shape, column, row)."""

    number: int
    shape: tuple[int, ...]
    dtype: np.dtype
    by_column: bool
    by_row: bool


class Loop(NamedTuple):
    """It turns for as long as its first variable is true. Each variable's one argument is its first value."""

    number: int
    variables: tuple[int, ...]
    next_values: tuple[int, ...]


class Program(Graph):
    """Its further operations are "read", "write", "variable", "loop" and "result"."""

    def __init__(self) -> None:
        super().__init__()
        self.buffers: list[Buffer] = []
        #: The writes, and the loops that hold any, of the loop that is being made or else of the whole program.
        self.effects: list[int] = []
        self.dtypes: list[np.dtype] = []
        self._loop_numbers = itertools.count(1)
        # The nodes that are known so far to differ between columns, and to lie in a loop.
        self._by_column: set[int] = set()
        self._in_loop: set[int] = set()
        # The products that have been regrouped, or None while none may be.
        self._regrouped: set[int] | None = None

    def add(self, node: Node, bounds: tuple[float, float] = ANY) -> int:
        number = super().add(node, bounds)
        if number == len(self.dtypes):
            self.dtypes.append(self._dtype(node))
            if not self._by_column.isdisjoint(self._sources(node)) or (
                node.operation == "read" and node.detail[0].by_column
            ):
                self._by_column.add(number)
            if not self._in_loop.isdisjoint(self._sources(node)) or node.operation == "variable":
                self._in_loop.add(number)
        return number

    @staticmethod
    def _sources(node: Node) -> tuple[int, ...]:
        return (node.detail,) if node.operation == "result" else node.arguments

    def _dtype(self, node: Node) -> np.dtype:
        operation, _, detail = node
        if operation == "constant":
            return np.dtype(detail[1])
        if operation in ("read", "write"):
            return detail[0].dtype
        if operation == "convert_element_type":
            return np.dtype(numeric.settings(detail)["new_dtype"])
        if operation in jaxprs.COMPARISONS or operation in ("is_finite", "opaque"):
            return BOOL
        return self.dtypes[self._sources(node)[1 if operation == "select_n" else 0]]

    def apply(self, operation: str, arguments: Iterable[int], detail: Detail | None = None) -> int:
        arguments = tuple(map(int, arguments))
        if self._regrouped is None or operation not in ("mul", "div") or self._by_column.isdisjoint(arguments):
            return super().apply(operation, arguments, detail)
        if operation == "div":
            top, bottom = arguments
            if bottom in self._by_column or self.dtypes[bottom].kind != "f":
                return super().apply(operation, arguments, detail)
            arguments = top, super().apply("div", [int(self.constants(np.ones((), self.dtypes[bottom]))), bottom])
        product = self._product([factor for argument in arguments for factor in self._factors(argument)])
        # An absent species makes many a product zero, which no rounding touches.
        if not self.is_zero(product):
            self._regrouped.add(product)
        return product

    def _factors(self, number: int) -> list[int]:
        """Of a product that every column would compute in every year."""
        operation, arguments, _ = self.nodes[number]
        is_repeated = operation == "mul" and number in self._by_column and number in self._in_loop
        return list(arguments) if is_repeated else [number]

    def _product(self, factors: list[int]) -> int:
        constant = [x for x in factors if x not in self._in_loop]
        of_the_row = [x for x in factors if x in self._in_loop and x not in self._by_column]
        rest = [x for x in factors if x in self._in_loop and x in self._by_column]
        multiply = functools.partial(super().apply, "mul")
        return multiply(multiply(group) for group in (constant, of_the_row, rest) if group)

    def call_regrouped(self, traced: ClosedJaxpr, arguments: Sequence[Nodes]) -> list[Nodes]:
        """``call``, with products regrouped so that less is left for every column in every year.

        In G Y/(1 + C), G Y is then worked out once, and 1/(1 + C) once a row. That changes the rounding, which a
        threshold would magnify: 49 (1/49) is below 1. So nothing is regrouped if any of it would reach one.
        """
        self._regrouped, self.jumps, self.kinks = set(), set(), set()
        results = self.call(traced, arguments)
        regrouped, self._regrouped = self._regrouped, None
        thresholds = self.jumps.intersection(self.ancestors(_flat(results)))
        return results if regrouped.isdisjoint(self.ancestors(thresholds)) else self.call(traced, arguments)

    def buffer(self, shape: tuple[int, ...], dtype: np.dtype, *, by_column: bool, by_row: bool) -> Buffer:
        self.buffers.append(Buffer(len(self.buffers), shape, np.dtype(dtype), by_column, by_row))
        return self.buffers[-1]

    def buffer_like(self, other: Buffer) -> Buffer:
        return self.buffer(other.shape, other.dtype, by_column=other.by_column, by_row=other.by_row)

    def read(self, buffer: Buffer, time: Nodes | None = None) -> Nodes:
        when = () if time is None else (int(time),)
        nodes = [self.add(Node("read", when, (buffer, entry))) for entry in range(math.prod(buffer.shape))]
        return np.array(nodes, int).reshape(buffer.shape)

    def write(self, buffer: Buffer, values: Nodes, time: Nodes | None = None) -> None:
        when = () if time is None else (int(time),)
        for entry, value in enumerate(values.flat):
            self.effects.append(self.add(Node("write", (*when, int(value)), (buffer, entry))))

    def call(self, traced: ClosedJaxpr, arguments: Sequence[Nodes]) -> list[Nodes]:
        return unroll(self, traced, arguments, loop=self._jax_loop)

    def loop(self, test: Callable[[list[Nodes]], Nodes], turn: Turn, first: list[Nodes]) -> list[Nodes]:
        """The variables after turning for as long as they pass the test."""
        number, outer_effects, self.effects = next(self._loop_numbers), self.effects, []
        first = [test(first), *first]
        variables = [self.add(Node("variable", (x,), (number, k))) for k, x in enumerate(_flat(first))]
        after = turn(_shaped(variables, first)[1:])
        next_values = _flat([test(after), *after])
        loop = Loop(number, tuple(variables), tuple(next_values))
        node = self.add(Node("loop", (*variables, *next_values, *self.effects), loop))
        self.effects = [*outer_effects, node] if self.effects else outer_effects
        return _shaped([self.add(Node("result", (node,), variable)) for variable in variables], first)[1:]

    def count(
        self,
        start: Nodes,
        stop: Nodes,
        turn: Callable[[Nodes, list[Nodes]], list[Nodes]],
        first: list[Nodes],
        changes: Sequence[bool],
        stride: int = 1,
    ) -> list[Nodes]:
        """A loop with a counter. Work on the values that it never ``changes`` is done before it."""

        def whole(changing: list[Nodes]) -> list[Nodes]:
            remaining = iter(changing)
            return [next(remaining) if change else x for x, change in zip(first, changes, strict=True)]

        def counted(now: list[Nodes]) -> list[Nodes]:
            return [self.plus(now[0], stride), *itertools.compress(turn(now[0], whole(now[1:])), changes)]

        def test(now: list[Nodes]) -> Nodes:
            return np.array(self.apply("lt", [int(now[0]), int(stop)]))

        return whole(self.loop(test, counted, [start, *itertools.compress(first, changes)])[1:])

    def whole_number(self, value: int) -> Nodes:
        return self.constants(np.array(value, INT64))

    def plus(self, counter: Nodes, amount: int) -> Nodes:
        return np.array(self.apply("add", [int(counter), int(self.whole_number(amount))]))

    def after_whole_strides(self, start: Nodes, stop: Nodes, stride: int) -> Nodes:
        left_over = self.apply("rem", [self.apply("sub", [int(stop), int(start)]), int(self.whole_number(stride))])
        return np.array(self.apply("sub", [int(stop), left_over]))

    def _jax_loop(self, loop: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
        if loop.primitive.name == "while":
            for_test, for_body, first = interpreter.while_operands(loop, operands)
            return self.loop(
                lambda now: self.call(loop.params["cond_jaxpr"], [*for_test, *now])[0],
                lambda now: self.call(loop.params["body_jaxpr"], [*for_body, *now]),
                first,
            )
        constants, first, scanned = interpreter.scan_operands(loop, operands)
        if scanned or len(loop.outvars) > len(first):
            raise UnsupportedError("it has a long scan over arrays")
        return self.count(
            self.whole_number(0),
            self.whole_number(loop.params["length"]),
            lambda _, now: self.call(jaxprs.body(loop), [*constants, *now]),
            first,
            changes=[True] * len(first),
        )


def _flat(arrays: Sequence[Nodes]) -> list[int]:
    return [int(node) for array in arrays for node in array.flat]


def _shaped(nodes: list[int], like: Sequence[Nodes]) -> list[Nodes]:
    remaining = iter(nodes)
    return [np.fromiter(remaining, int, x.size).reshape(x.shape) for x in like]
