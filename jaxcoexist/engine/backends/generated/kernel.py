"""The two programs of a process, ``start`` and ``advance``, and the arrays on which they are called."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcoexist.engine.backends.generated.llvm import INT64
from jaxcoexist.engine.backends.generated.program import Buffer, Program
from jaxcoexist.engine.backends.interface import Advanced, Carry, Request, Span, Traced
from jaxcoexist.engine.symbolic.unroll import Nodes
from jaxcoexist.numerics import interpreter
from jaxcoexist.numerics.arrays import Array, Tree

# A small step spends its time loading and storing each column, so a pass over the columns takes several years.
_SMALL_STEP = 400


class Outputs(NamedTuple):
    """Of one cell, as ``Traced`` has them."""

    carry: Carry
    record: Tree
    summary: Carry

    @classmethod
    def of(cls, request: Request) -> Outputs:
        traced = request.traced()
        return cls(traced.carry, traced.record, traced.summary)


def programs(request: Request, *, years_a_pass: int) -> dict[str, Program]:
    """For any number of rows, columns and years."""
    traced, (fixed, year, block) = request.traced(), request.examples()
    return {"start": _start(traced, fixed), "advance": _advance(traced, fixed, year, block, years_a_pass)}


def _has_columns(fixed: Tree) -> bool:
    return any(x.shape[-2] > 1 for x in jax.tree.leaves(fixed))


def _fixed_buffers(program: Program, fixed: Tree) -> list[Buffer]:
    return [
        program.buffer(x.shape[:-2], x.dtype, by_column=x.shape[-2] > 1, by_row=x.shape[-1] > 1)
        for x in jax.tree.leaves(fixed)
    ]


def _cell_buffers(program: Program, shapes: Tree, *, by_column: bool) -> list[Buffer]:
    return [program.buffer(x.shape, x.dtype, by_column=by_column, by_row=True) for x in jax.tree.leaves(shapes)]


def _carry_buffers(program: Program, carry: Carry, fixed: Tree) -> list[Buffer]:
    shared = _cell_buffers(program, carry.shared, by_column=False)
    return shared + _cell_buffers(program, carry.own, by_column=_has_columns(fixed))


def _time_buffers(program: Program, shapes: Tree) -> list[Buffer]:
    return [program.buffer(x.shape, x.dtype, by_column=False, by_row=False) for x in jax.tree.leaves(shapes)]


def _start(traced: Traced, fixed: Tree) -> Program:
    program = Program()
    constants = [program.read(buffer) for buffer in _fixed_buffers(program, fixed)]
    outputs = _carry_buffers(program, traced.carry, fixed)
    for buffer, value in zip(outputs, program.call(traced.start, constants), strict=True):
        program.write(buffer, value)
    return program


def _changes(*functions: ClosedJaxpr, count: int) -> list[bool]:
    """Which of their first arguments any of the functions does more with than to hand back."""
    return [any(f.jaxpr.outvars[k] is not f.jaxpr.invars[k] for f in functions) for k in range(count)]


def _advance(traced: Traced, fixed: Tree, a_year: Tree, a_block: Tree, years_a_pass: int) -> Program:
    program = Program()
    constants = [program.read(buffer) for buffer in _fixed_buffers(program, fixed)]
    first = [program.read(buffer) for buffer in _carry_buffers(program, traced.carry, fixed)]
    years, blocks = _time_buffers(program, a_year), _time_buffers(program, a_block)
    edges, batches, count = (program.buffer((), INT64, by_column=False, by_row=False) for _ in range(3))
    outputs = _carry_buffers(program, traced.carry, fixed)
    records = _cell_buffers(program, traced.record, by_column=_has_columns(fixed))
    summaries = {place: program.buffer_like(outputs[place]) for place in jax.tree.leaves(traced.summary)}

    def year(time: Nodes, carry: list[Nodes]) -> list[Nodes]:
        results = program.call_regrouped(traced.step, [*carry, *constants, *(program.read(x, time) for x in years)])
        for buffer, value in zip(records, results[len(carry) :], strict=True):
            program.write(buffer, value, time)
        return results[: len(carry)]

    def several_years(time: Nodes, carry: list[Nodes]) -> list[Nodes]:
        for later in range(years_a_pass):
            carry = year(program.plus(time, later), carry)
        return carry

    def block(number: Nodes, carry: list[Nodes]) -> list[Nodes]:
        start, stop = program.read(edges, number), program.read(edges, program.plus(number, 1))
        changes = _changes(traced.step, count=len(carry))
        if _has_columns(fixed) and interpreter.operations(traced.step) <= _SMALL_STEP:
            middle = program.after_whole_strides(start, stop, years_a_pass)
            start, carry = middle, program.count(start, middle, several_years, carry, changes, stride=years_a_pass)
        carry = program.count(start, stop, year, carry, changes)
        carry = program.call(traced.close, [*carry, *constants, *(program.read(x, number) for x in blocks)])
        for place, buffer in summaries.items():
            program.write(buffer, carry[place], program.read(batches, number))
        return carry

    changes = _changes(traced.step, traced.close, count=len(first))
    last = program.count(program.whole_number(0), program.read(count), block, first, changes=changes)
    for buffer, value in zip(outputs, last, strict=True):
        program.write(buffer, value)
    return program


class Generated(ABC):
    """Its buffers come in the order in which the programs above declare them."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._carry_tree = outputs, jax.tree.structure(outputs.carry)
        self._shared, self._own = (jax.tree.leaves(part) for part in outputs.carry)

    @abstractmethod
    def _blank(self, shape: tuple[int, ...], dtype: np.dtype) -> Array: ...

    @abstractmethod
    def _call(self, name: str, inputs: list[Array], blanks: Tree, *, columns: int, rows: int) -> Tree:
        """The blanks, filled in by the program of this name."""

    def start(self, fixed: Tree, *, columns: int, rows: int) -> Carry:
        blanks = self._blank_carry(columns, rows)
        return jax.tree.unflatten(
            self._carry_tree, self._call("start", jax.tree.leaves(fixed), blanks, columns=columns, rows=rows)
        )

    def advance(self, carry: Carry, fixed: Tree, span: Span) -> Advanced:
        given, years, batches = jax.tree.leaves((fixed, carry)), int(span.edges[-1]), int(span.batches[-1]) + 1
        columns, rows = (max(x.shape[axis] for x in given) for axis in (-2, -1))
        after = self._blank_carry(columns, rows)
        records = jax.tree.map(lambda x: self._blank((years, *x.shape, columns, rows), x.dtype), self._outputs.record)
        kept = jax.tree.map(lambda k: self._blank((batches, *after[k].shape), after[k].dtype), self._outputs.summary)
        inputs = [*given, *jax.tree.leaves((span.years, span.blocks))]
        inputs += [whole_numbers(x) for x in (span.edges, span.batches, [len(span.batches)])]
        after, records, kept = self._call("advance", inputs, (after, records, kept), columns=columns, rows=rows)
        return Advanced(jax.tree.unflatten(self._carry_tree, after), records, kept)

    def _blank_carry(self, columns: int, rows: int) -> list[Array]:
        shared = [self._blank((*x.shape, 1, rows), x.dtype) for x in self._shared]
        return shared + [self._blank((*x.shape, columns, rows), x.dtype) for x in self._own]


def whole_numbers(numbers: np.ndarray | list[int]) -> np.ndarray:
    """The bytes of 64-bit integers, in a type that JAX does not narrow in single precision."""
    return np.ascontiguousarray(numbers, INT64).view(np.int32)
