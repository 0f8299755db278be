"""What the engine asks of a back end.

The engine describes one cell, as a ``Process`` of pure JAX functions. A back end runs it for many cells and many
years. Outside a process, every array of the cells ends in the axes (column, row), each of length 1 if the value
does not change along it. The columns of a row have the same residents, which are computed once.
"""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Int

from jaxcoexist.numerics.arrays import Tree

Shared = TypeVar("Shared")
Own = TypeVar("Own")


class Carry(NamedTuple, Generic[Shared, Own]):
    #: The same for all the columns of a row, so it must not depend on what differs between them.
    shared: Shared
    own: Own


class Process(Protocol):
    """``fixed`` is what stays the same in a cell. ``year`` and ``block`` are the same for all cells."""

    def start(self, fixed: Tree) -> Carry: ...

    def step(self, carry: Carry, fixed: Tree, year: Tree) -> tuple[Carry, Tree]:
        """The carry a year later, and whatever is to be recorded of the year."""

    def close(self, carry: Carry, fixed: Tree, block: Tree) -> Carry:
        """The work that is done only at the end of each block of years."""

    def summary(self, carry: Carry) -> Carry:
        """The arrays that are kept of each batch. It only picks them out of the carry."""


class Span(NamedTuple):
    """Some consecutive blocks of years."""

    #: Arrays as (year, ...).
    years: Tree
    #: Arrays as (block, ...).
    blocks: Tree
    #: The place in ``years`` at which each block starts, and the place after the last.
    edges: Int[np.ndarray, " block+1"]
    #: The batch of each block, counted from the span's first.
    batches: Int[np.ndarray, " block"]

    def part(self, first: int, count: int) -> Span:
        """Some of its blocks."""
        edges = self.edges[first : first + count + 1]
        years = jax.tree.map(operator.itemgetter(slice(edges[0], edges[-1])), self.years)
        blocks, batches = jax.tree.map(operator.itemgetter(slice(first, first + count)), (self.blocks, self.batches))
        return Span(years, blocks, edges - edges[0], batches - batches[0])

    def by_batch(self) -> list[Span]:
        _, firsts, counts = np.unique(self.batches, return_index=True, return_counts=True)
        return list(map(self.part, firsts, counts))


class Advanced(NamedTuple):
    #: From which another call can go on.
    carry: Carry
    #: As (year, ..., column, row).
    records: Tree
    #: After the span's last block of each batch, as (batch, ..., column, row).
    summaries: Carry


class Compiled(Protocol):
    """A process that is ready to run. The number of rows must be a multiple of ``granule``."""

    @property
    def granule(self) -> int: ...

    @property
    def home(self) -> jax.Device | None:
        """The device on which its results stay, or None if they are NumPy's."""

    def start(self, fixed: Tree, *, columns: int, rows: int) -> Carry: ...

    def advance(self, carry: Carry, fixed: Tree, span: Span) -> Advanced: ...


class UnsupportedError(Exception):
    """A back end cannot take a process. The message says why."""


class Traced(NamedTuple):
    """A process's functions, from and to flat lists of arrays, and the shapes of one cell's results."""

    start: ClosedJaxpr
    step: ClosedJaxpr
    close: ClosedJaxpr
    carry: Carry
    record: Tree
    #: The places of the summary's arrays among the carry's.
    summary: Carry


@dataclass(frozen=True)
class Request:
    """A process, and all about its arrays that is compiled in. It is the key of the compiled code."""

    process: Process
    tree: PyTreeDef
    #: Of the fixed arrays, a year and a block. An axis of cells has the length 2 if the array varies along it.
    types: tuple[tuple[tuple[int, ...], str], ...]
    precision: str

    @classmethod
    def of(cls, process: Process, fixed: Tree, span: Span) -> Request:
        types = [((*x.shape[:-2], *(min(n, 2) for n in x.shape[-2:])), x.dtype.name) for x in jax.tree.leaves(fixed)]
        types += [(x.shape[1:], x.dtype.name) for x in jax.tree.leaves((span.years, span.blocks))]
        tree = jax.tree.structure((fixed, span.years, span.blocks))
        return cls(process, tree, tuple(types), jax.dtypes.canonicalize_dtype(float).name)

    def examples(self) -> tuple[Tree, Tree, Tree]:
        """The shapes of the fixed arrays, of a year and of a block."""
        return self.tree.unflatten(jax.ShapeDtypeStruct(*kind) for kind in self.types)

    def traced(self) -> Traced:
        return _trace(self)


def _shapes(tree: Tree, axes: slice = slice(None)) -> Tree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes], x.dtype), tree)


@functools.lru_cache(maxsize=2)
def _trace(request: Request) -> Traced:
    process, (fixed, year, block) = request.process, request.examples()
    cell = _shapes(fixed, slice(-2))
    # A GPU would otherwise multiply float32 matrices in TF32, which keeps three digits.
    with jax.default_matmul_precision("highest"), jax.disable_jit(False):
        start, carry = jax.make_jaxpr(process.start, return_shape=True)(cell)
        carry = _shapes(carry)
        step, (stepped, record) = jax.make_jaxpr(process.step, return_shape=True)(carry, cell, year)
        close, closed = jax.make_jaxpr(process.close, return_shape=True)(carry, cell, block)
    if not carry == _shapes(stepped) == _shapes(closed):
        raise TypeError(f"A carry must keep its shapes and types: {carry}, {stepped} and {closed} differ.")
    leaves, tree = jax.tree.flatten(carry)
    places = process.summary(jax.tree.unflatten(tree, range(len(leaves))))
    return Traced(start, step, close, carry, _shapes(record), places)
