"""The plain back end: the step under ``vmap``, in a loop that XLA compiles. It takes any model, on any device."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxcoexist.engine import compiling, devices
from jaxcoexist.engine.backends import scalars, threads
from jaxcoexist.engine.backends.interface import Advanced, Carry, Request, Span, Traced
from jaxcoexist.numerics import jaxprs
from jaxcoexist.numerics.arrays import Tree, of_rows
from jaxcoexist.numerics.hoisting import hoisted
from jaxcoexist.numerics.interpreter import operations

# An accelerator pays for each launch, so its compiler is given this many years at once to fuse.
# They divide the 99 that follow the first of a block.
_YEARS_FUSED = 11
# Past this many operations in the years that are fused, scalars take longer to compile than they save.
_MOST_SCALARS = 16_500
# On a CPU, a year's largest array should stay in the second cache.
_ENTRIES_IN_CACHE, _MOST_ROWS = 2**16, 512
# But each call costs time, so it has a few rows if the memory allows.
_FEWEST_ROWS, _MOST_ENTRIES = 16, 2**24
# The rows of a call's tables. It has the shorter length if the longer would hold too many numbers to copy each time.
_TABLE_LENGTHS, _MOST_IN_TABLES = (128, 512), 2**16
#: The carry and the records so far.
_State = tuple[Carry, list[jax.Array]]
#: From a step's number to what all cells have in common then.
_Table = Callable[[jax.Array], Tree]


def over_cells(function: ClosedJaxpr, shared: int) -> Callable[..., Sequence[jax.Array]]:
    """A function of one cell, for arrays that end in (column, row). Its first ``shared`` results have one column."""

    def along_last(
        inner: Callable[..., Sequence[jax.Array]], mapped: Callable[[int], bool]
    ) -> Callable[..., list[jax.Array]]:
        def outer(*arrays: jax.Array) -> list[jax.Array]:
            axes = [-1 if x.shape[-1] > 1 else None for x in arrays]
            given = [x if x.shape[-1] > 1 else x[..., 0] for x in arrays]
            if not any(axes):
                return [x[..., None] for x in inner(*given)]
            results = [-1 if mapped(k) else None for k in range(len(function.out_avals))]
            found = jax.vmap(lambda *x: list(inner(*x)), axes, results)(*given)
            return [x if axis else x[..., None] for x, axis in zip(found, results, strict=True)]

        return outer

    return along_last(along_last(jaxpr_as_fun(function), lambda k: k >= shared), lambda _: True)


def _call(function: ClosedJaxpr, carry: Carry, fixed: Tree, now: Tree) -> tuple[Carry, list[jax.Array]]:
    """The next carry, and any further results."""
    leaves, tree = jax.tree.flatten(carry)
    for_all = [x[..., None, None] for x in jax.tree.leaves(now)]
    results = over_cells(function, shared=len(jax.tree.leaves(carry.shared)))(
        *leaves, *jax.tree.leaves(fixed), *for_all
    )
    after = [jnp.broadcast_to(new, old.shape) for new, old in zip(results, leaves, strict=False)]
    return jax.tree.unflatten(tree, after), list(results[len(leaves) :])


def _start(static: tuple[Request, int, int], fixed: Tree) -> Carry:
    request, columns, rows = static
    traced = request.traced()
    results = over_cells(traced.start, shared=len(jax.tree.leaves(traced.carry.shared)))(*jax.tree.leaves(fixed))
    shared, own = jax.tree.unflatten(jax.tree.structure(traced.carry), results)
    return Carry(
        jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-2], 1, rows)), shared),
        jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-2], columns, rows)), own),
    )


def _advance(request: Request, arrays: tuple[Carry, Tree, Span, int]) -> tuple[Carry, Tree]:
    """Through the first ``count`` blocks of a span."""
    traced, (carry, fixed, span, count) = request.traced(), arrays
    first = carry, _blank_records(traced, carry, fixed, span)
    table = functools.partial(_at, span.years)
    year = hoisted(functools.partial(_year, traced.step, fixed, table), jnp.zeros((), int), first)

    def block(number: jax.Array, state: _State) -> _State:
        carry, records = lax.fori_loop(span.edges[number], span.edges[number + 1], year, state)
        return _call(traced.close, carry, fixed, _at(span.blocks, number))[0], records

    carry, records = lax.fori_loop(0, count, block, first)
    return carry, jax.tree.unflatten(jax.tree.structure(traced.record), records)


class _Block(NamedTuple):
    """What is compiled into an accelerator's call."""

    request: Request
    steps: int
    may_take_apart: bool

    def takes_apart(self) -> bool:
        traced = self.request.traced()
        is_small = operations(traced.step) * min(self.steps, _YEARS_FUSED) <= _MOST_SCALARS
        # Taken apart, every branch of a condition is run, even one that only raises an error.
        calls_back = any("callback" in x.primitive.name for top in traced.step.eqns for x in jaxprs.nested(top))
        return self.may_take_apart and is_small and not calls_back and not jax.tree.leaves(traced.record)


def _constants(block: _Block, fixed: Tree) -> Tree:
    """The fixed arrays as a block takes them. The host cuts them, since each entry would cost a launch."""
    return scalars.split(fixed, kept_axes=2) if block.takes_apart() else fixed


def _advance_one_block(block: _Block, arrays: tuple[Carry, Tree, Span]) -> tuple[Carry, Tree]:
    """For an accelerator, whose host would have to ask after every year about a loop of unknown length."""
    traced, (packed, constants, span) = block.request.traced(), arrays
    carry = Carry(*map(scalars.unpacked, packed, traced.carry))
    year, end = functools.partial(_at, span.years), _at(span.blocks, 0)
    records = _blank_records(traced, carry, constants, span)
    if block.takes_apart():
        step, close = scalars.of_scalars(traced.step), scalars.of_scalars(traced.close)
        first = scalars.split(carry, kept_axes=2), records
        entries, _ = _years(step, constants, lambda time: scalars.split(year(time), kept_axes=0), first, block.steps)
        entries, _ = _call(close, entries, constants, scalars.split(end, kept_axes=0))
        carry = scalars.joined(carry, entries)
    else:
        carry, records = _years(traced.step, constants, year, (carry, records), block.steps)
        carry, _ = _call(traced.close, carry, constants, end)
    packed = Carry(*(scalars.packed(part, jnp.concatenate) for part in carry))
    return packed, jax.tree.unflatten(jax.tree.structure(traced.record), records)


def _years(step: ClosedJaxpr, fixed: Tree, table: _Table, first: _State, count: int) -> _State:
    zero = jnp.zeros((), int)
    year = hoisted(functools.partial(_year, step, fixed, table), zero, first)
    # A loop needs a launch to copy each array that it starts from, unless that array has just been computed.
    return lax.fori_loop(1, count, year, year(zero, first), unroll=_YEARS_FUSED)


def _year(step: ClosedJaxpr, fixed: Tree, table: _Table, time: jax.Array, state: _State) -> _State:
    after, record = _call(step, state[0], fixed, table(time))
    return after, [lax.dynamic_update_index_in_dim(x, new, time, 0) for x, new in zip(state[1], record, strict=True)]


def _blank_records(traced: Traced, carry: Carry, fixed: Tree, span: Span) -> list[jax.Array]:
    steps = len(jax.tree.leaves(span.years)[0])
    cells = np.broadcast_shapes(*(x.shape[-2:] for x in jax.tree.leaves((carry, fixed))))
    return [jnp.zeros((steps, *x.shape, *cells), x.dtype) for x in jax.tree.leaves(traced.record)]


def _at(tables: Tree, place: jax.Array | int) -> Tree:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, place, keepdims=False, allow_negative_indices=False), tables
    )


def rows_a_call(fixed: Tree, bulk: int, device: jax.Device) -> int:
    """A power of two, so that grids of many sizes share the compiled code."""
    columns, rows = np.broadcast_shapes((1, 1), *(x.shape[-2:] for x in jax.tree.leaves(fixed)))
    if devices.is_accelerator(device):
        return _power_of_two(rows)
    fitting = max(_ENTRIES_IN_CACHE / (bulk * columns), min(_FEWEST_ROWS, _MOST_ENTRIES / (bulk * columns)))
    return _power_of_two(min(rows / threads.cores(), fitting, _MOST_ROWS))


def _power_of_two(least: float) -> int:
    return 2 ** max(math.ceil(math.log2(least)), 0)


class Plain:
    home = None

    def __init__(self, request: Request, device: jax.Device, *, rows_a_call: int, may_take_apart: bool = True) -> None:
        self._may_take_apart = may_take_apart
        self._request, self._device, self.granule = request, device, rows_a_call

    def start(self, fixed: Tree, *, columns: int, rows: int) -> Carry:
        static = self._request, columns, self.granule
        return self._by_rows(lambda part: compiling.run(_start, static, part, self._device), fixed, rows)

    def advance(self, carry: Carry, fixed: Tree, span: Span) -> Advanced:
        records, summaries = [], []
        for batch in span.by_batch():
            carry, record = self._through(carry, fixed, batch)
            records.append(record)
            summaries.append(self._request.process.summary(carry))
        stacked = jax.tree.map(lambda *x: np.stack(x), *summaries)
        return Advanced(carry, jax.tree.map(lambda *x: np.concatenate(x), *records), stacked)

    def _through(self, carry: Carry, fixed: Tree, span: Span) -> tuple[Carry, Tree]:
        def advance(arrays: tuple[Carry, Tree]) -> tuple[Carry, Tree]:
            through = self._on_accelerator if devices.is_accelerator(self._device) else self._on_cpu
            carry, records = through(*arrays, span, self._device)
            return carry, jax.tree.map(lambda *parts: np.concatenate(parts), *records)

        return self._by_rows(advance, (carry, fixed), max(x.shape[-1] for x in jax.tree.leaves(carry)))

    def _on_cpu(self, carry: Carry, fixed: Tree, span: Span, device: jax.Device) -> tuple[Carry, list[Tree]]:
        records, length = [], _table_length(span)
        for part in _parts(span, blocks=length // np.diff(span.edges).max()):
            arrays = carry, fixed, _padded(part, length), len(part.edges) - 1
            carry, record = compiling.start(_advance, self._request, arrays, device)
            records.append(jax.tree.map(lambda x, steps=part.edges[-1]: np.asarray(x)[:steps], record))
        return jax.tree.map(np.asarray, carry), records

    def _on_accelerator(self, carry: Carry, fixed: Tree, span: Span, device: jax.Device) -> tuple[Carry, list[Tree]]:
        packed = jax.device_put(Carry(*(scalars.packed(part, np.concatenate) for part in carry)), device)
        constants = functools.cache(lambda block: jax.device_put(compiling.run_once(_constants, block, fixed), device))
        records = []
        for part in _parts(span, blocks=1):
            block = _Block(self._request, int(part.edges[-1]), self._may_take_apart)
            packed, record = compiling.start(_advance_one_block, block, (packed, constants(block), part), device)
            records.append(jax.tree.map(np.asarray, record))
        cell = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-2], x.dtype), carry)
        return Carry(*map(scalars.unpacked, jax.device_get(packed), cell)), records

    def _by_rows(self, work: Callable[[Tree], Tree], arrays: Tree, rows: int) -> Tree:
        def part(first: int) -> Tree:
            with jax.enable_x64(self._request.precision == "float64"):
                return work(of_rows(arrays, slice(first, first + self.granule)))

        parts = threads.each(part, range(0, rows, self.granule))
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *parts)


def _parts(span: Span, *, blocks: int) -> Iterator[Span]:
    return (span.part(first, blocks) for first in range(0, len(span.edges) - 1, blocks))


def _table_length(span: Span) -> int:
    (short, long), width = _TABLE_LENGTHS, sum(x[0].size for x in jax.tree.leaves(span.years))
    return short if long * width > _MOST_IN_TABLES and np.diff(span.edges).max() <= short else long


def _padded(span: Span, length: int) -> Span:
    """With tables of one length, so that runs of any length share the compiled code."""
    return jax.tree.map(lambda x: np.concatenate([x, np.zeros((length + 1 - len(x), *x.shape[1:]), x.dtype)]), span)
