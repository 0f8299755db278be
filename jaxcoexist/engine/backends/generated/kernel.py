"""The two programs of a process, ``start`` and ``advance``, and the way to call them on NumPy arrays."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcoexist.engine.backends import threads
from jaxcoexist.engine.backends.generated import machine, printer
from jaxcoexist.engine.backends.generated.llvm import INT64
from jaxcoexist.engine.backends.generated.program import Buffer, Program
from jaxcoexist.engine.backends.interface import Advanced, Carry, Request, Span, Traced
from jaxcoexist.engine.symbolic.unroll import Nodes
from jaxcoexist.numerics import interpreter
from jaxcoexist.numerics.arrays import Tree

# A small step is a chain of operations that wait for each other, so the processor is given several chains at once.
# These are the most nodes for two chains, and for four.
_SMALL_PROGRAMS = (1500, 750)
_CACHE_LINE = 64
# A small step spends its time loading and storing each column, so a pass over the columns takes several years.
_SMALL_STEP, _YEARS_A_PASS = 400, 4


class ObjectCode(NamedTuple):
    """All that is needed to run a process, in a form that can be kept on disk."""

    code: bytes
    imports: frozenset[str]
    lanes: int
    #: The bytes of scratch memory that a column needs.
    scratch: int
    carry: Carry
    record: Tree
    summary: Carry


def build(request: Request, target: machine.Target | None = None) -> ObjectCode:
    """For any number of rows, columns and years."""
    target, traced, (fixed, year, block) = target or machine.host(), request.traced(), request.examples()
    programs = {"start": _start(traced, fixed), "advance": _advance(traced, fixed, year, block)}
    registers = 2 ** sum(len(programs["advance"].nodes) <= most for most in _SMALL_PROGRAMS)
    lanes = registers * target.register_bytes // np.dtype(request.precision).itemsize
    printed = {name: printer.print_function(f"{name}_cells", program, lanes) for name, program in programs.items()}
    return ObjectCode(
        code=machine.object_code(printed, target),
        imports=frozenset().union(*(function.imports for function in printed.values())),
        lanes=lanes,
        scratch=max(function.scratch for function in printed.values()),
        carry=traced.carry,
        record=traced.record,
        summary=traced.summary,
    )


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


def _advance(traced: Traced, fixed: Tree, a_year: Tree, a_block: Tree) -> Program:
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
        for later in range(_YEARS_A_PASS):
            carry = year(program.plus(time, later), carry)
        return carry

    def block(number: Nodes, carry: list[Nodes]) -> list[Nodes]:
        start, stop = program.read(edges, number), program.read(edges, program.plus(number, 1))
        changes = _changes(traced.step, count=len(carry))
        if _has_columns(fixed) and interpreter.operations(traced.step) <= _SMALL_STEP:
            middle = program.after_whole_strides(start, stop, _YEARS_A_PASS)
            start, carry = middle, program.count(start, middle, several_years, carry, changes, stride=_YEARS_A_PASS)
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


class Generated:
    """Object code, loaded. Its buffers come in the order in which the programs above declare them."""

    def __init__(self, built: ObjectCode) -> None:
        self._built, self.granule = built, built.lanes
        self._library = machine.Library(built.code, built.imports)
        self._start, self._advance = (self._library.function(name) for name in ("start", "advance"))
        self._carry_tree = jax.tree.structure(built.carry)
        self._shared, self._own = (jax.tree.leaves(part) for part in built.carry)

    def start(self, fixed: Tree, *, columns: int, rows: int) -> Carry:
        carry = self._blank_carry(columns, rows)
        self._call(self._start, [*jax.tree.leaves(fixed), *carry], columns=columns, rows=rows, years=0)
        return jax.tree.unflatten(self._carry_tree, carry)

    def advance(self, carry: Carry, fixed: Tree, span: Span) -> Advanced:
        given, years, batches = jax.tree.leaves((fixed, carry)), int(span.edges[-1]), int(span.batches[-1]) + 1
        columns, rows = (max(x.shape[axis] for x in given) for axis in (-2, -1))
        after = self._blank_carry(columns, rows)
        records = jax.tree.map(lambda x: np.empty((years, *x.shape, columns, rows), x.dtype), self._built.record)
        summaries = jax.tree.map(lambda k: np.empty((batches, *after[k].shape), after[k].dtype), self._built.summary)
        counters = [np.asarray(x, INT64) for x in (span.edges, span.batches, len(span.batches))]
        buffers = [*given, *jax.tree.leaves((span.years, span.blocks, counters, after, records, summaries))]
        self._call(self._advance, buffers, columns=columns, rows=rows, years=years)
        return Advanced(jax.tree.unflatten(self._carry_tree, after), records, summaries)

    def _blank_carry(self, columns: int, rows: int) -> list[np.ndarray]:
        shared = [np.empty((*x.shape, 1, rows), x.dtype) for x in self._shared]
        return shared + [np.empty((*x.shape, columns, rows), x.dtype) for x in self._own]

    def _call(
        self, function: machine.Function, arrays: list[np.ndarray], *, columns: int, rows: int, years: int
    ) -> None:
        if rows % self.granule:
            raise ValueError(f"The rows must be a multiple of {self.granule}, but there are {rows}.")
        buffers = [np.ascontiguousarray(x) for x in arrays]
        addresses = np.array([x.ctypes.data for x in buffers], np.uintp)

        # A thread that outlives a second Ctrl-C must keep the arrays that it writes to alive.
        def run(part: range, alive: list[np.ndarray] = buffers) -> None:
            scratch = np.empty(columns * self._built.scratch + _CACHE_LINE, np.uint8)
            aligned = scratch.ctypes.data + -scratch.ctypes.data % _CACHE_LINE
            function(addresses.ctypes.data, aligned, columns, rows, part.start, part.stop)

        threads.each(run, threads.shares(rows, self.granule) if years else [range(rows)])
