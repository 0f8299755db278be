"""Advance many cells through a run, in calls that are short enough for a progress bar and for Ctrl-C."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxcoexist.engine import backends, progress
from jaxcoexist.engine.backends.interface import Carry, Process
from jaxcoexist.engine.bookmarks import Bookmark
from jaxcoexist.engine.plan import Cell
from jaxcoexist.engine.settings import Settings
from jaxcoexist.engine.timeline import Timeline, in_precision
from jaxcoexist.numerics.arrays import Array, Tree, library, of_rows

_SECONDS_A_CALL = 0.25
# Most rows that finish early do so very early, so a call goes only this share further than the run has come.
_MOST_GROWTH = 0.3
# But Python's part of a call must stay small beside the rest.
_LEAST_SECONDS = 0.004
# A call's tables and records hold about this many numbers at most.
_VALUES_A_CALL, _VALUES_ON_A_CARD = 2**21, 2**26
# A GPU takes a run of this many years in so many calls.
_USUAL_YEARS, _CALLS_ON_A_CARD = 11_000, 6


class _Kept(NamedTuple):
    """The summaries of one call, from the ``first`` stretch that it reached into."""

    first: int
    rows: Int[np.ndarray, " row"]
    summaries: Carry


class Driver:
    """It holds the carry of the rows that are still ``going``. How a run is cut into calls never changes its result."""

    def __init__(
        self, process: Process, cells: Cell, timeline: Timeline, settings: Settings, *, bulk: int, is_audited: bool
    ) -> None:
        """``cells`` has arrays that end in (column, row). ``bulk`` is the size of the largest array in one cell."""
        self.timeline, self._meter = timeline, progress.begin_run()
        rows, example = max(x.shape[-1] for x in jax.tree.leaves(cells)), timeline.span(range(1))
        self._compiled = backends.prepare(process, cells, example, settings, bulk=bulk, is_audited=is_audited)
        self.going = np.arange(rows)
        #: The device on which the carry stays, if it does not come back from each call.
        self.home = self._compiled.home
        self._cells = self._placed(of_rows(cells, padded := self._padded(self.going)))
        columns = max(x.shape[-2] for x in jax.tree.leaves(cells))
        #: Of the rows that are going, and then of some copies that fill the back end's last group.
        self.carry = self._compiled.start(self._cells, columns=columns, rows=len(padded))
        self._kept: list[_Kept] = []
        self._first_block = timeline.blocks.start
        # A GPU would have to send its carry back.
        self._bookmarks = None if self.home else settings.bookmarks
        self._key: Hashable = None
        if not timeline.burn_in:
            self._keep(_Kept(0, self.going, jax.tree.map(lambda x: x[None], process.summary(self.carry))))
        self._blocks_a_call, self._values_a_block = 1, _size(example.years)

    def resume(self, key: Hashable) -> None:
        """Go on from where a shorter run of these cells stopped, if it left a bookmark under this key."""
        self._key, schedule = key, self.timeline.schedule
        if self._bookmarks and (found := self._bookmarks.find(key, schedule, self._cells.values, self.carry)):
            self.carry, self._first_block = found.carry, (found.schedule.years - schedule.burn_in) // schedule.block

    def leave_bookmark(self, carry: Carry) -> None:
        """For the rows that have run to the end, if the run is one that can ``resume``."""
        if self._bookmarks and self._key:
            self._bookmarks.keep(self._key, Bookmark(self.timeline.schedule, *self.read((self._cells.values, carry))))

    def read(self, part: Tree) -> Tree:
        """A part of the carry, without the copies. Later calls do not change its arrays."""
        return of_rows(self._fetched(part), slice(len(self.going)))

    def summaries(self) -> Carry:
        """Of the rows that are going, as (stretch, ..., column, row). The first stretch is the burn-in."""
        each = [of_rows(self._fetched(x.summaries), np.searchsorted(x.rows, self.going)) for x in self._kept]
        return joined(each, self.pieces()[1])

    def pieces(self) -> tuple[list[Carry], tuple[int, ...]]:
        """The summaries of each call as they came, and the stretch with which each begins."""
        return [kept.summaries for kept in self._kept], tuple(kept.first for kept in self._kept)

    def _placed(self, arrays: Tree) -> Tree:
        return jax.device_put(arrays, self.home) if self.home else arrays

    def _fetched(self, arrays: Tree) -> Tree:
        return jax.device_get(arrays) if self.home else arrays

    def change(self, extras: Mapping[str, np.ndarray]) -> None:
        """Give new extras, which are for all the rows."""
        new = of_rows(jax.tree.map(in_precision, dict(extras)), self._padded(self.going))
        # Generated code would read past the end of a smaller array.
        if _types(self._cells.extras) != _types(new):
            raise ValueError("The extras must keep the shapes and types for which the process was compiled.")
        self._cells = self._cells._replace(extras=self._placed(new))

    def drop(self, finished: Bool[np.ndarray, " row"]) -> None:
        """Of the rows that are going. The rest are packed together."""
        places, self.going = np.flatnonzero(~finished), self.going[~finished]
        if len(places):
            self._cells, self.carry = of_rows(self._fetched((self._cells, self.carry)), self._padded(places))

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, rows[-1:].repeat(-len(rows) % self._compiled.granule)])

    def advance(self, blocks: range) -> None:
        for _ in self.calls(blocks):
            pass

    def records(self) -> Iterator[Tree]:
        """Go through the whole run, and yield the records of each call after the burn-in."""
        self.advance(self.timeline.burn_in)
        return self.calls(range(self.timeline.blocks.stop))

    def calls(self, blocks: range) -> Iterator[Tree]:
        """Advance through the blocks, and yield the records of each call. Rows may be dropped in between."""
        blocks = range(max(blocks.start, self._first_block), blocks.stop)
        while blocks and len(self.going):
            now, blocks = blocks[: self._blocks_a_call], blocks[self._blocks_a_call :]
            span, began = self.timeline.span(now), time.perf_counter()
            self.carry, records, summaries = self._compiled.advance(self.carry, self._cells, span)
            self._pace(now, time.perf_counter() - began, _size(records))
            self._keep(_Kept(self.timeline.stretch_of(now.start), self.going, summaries))
            self._meter((now.stop - self.timeline.blocks.start) / len(self.timeline.blocks))
            yield self.read(records)

    def _keep(self, new: _Kept) -> None:
        self._kept = [*(kept for kept in self._kept if kept.first < new.first), new]

    def _pace(self, last: range, seconds: float, recorded: int) -> None:
        a_second, values = len(last) / max(seconds, 1e-6), self._values_a_block + recorded / len(last)
        if self.home:
            # Not by the clock, since each length of call is compiled.
            blocks = min(len(self.timeline.blocks), _USUAL_YEARS / self.timeline.schedule.block)
            limits = [math.ceil(blocks / _CALLS_ON_A_CARD), _VALUES_ON_A_CARD / values]
        else:
            wanted = max(_MOST_GROWTH * (last.stop - self.timeline.blocks.start), _LEAST_SECONDS * a_second)
            limits = [wanted, _SECONDS_A_CALL * a_second, _VALUES_A_CALL / values]
        self._blocks_a_call = max(1, math.floor(min(limits)))


def joined(pieces: list[Carry], firsts: tuple[int, ...]) -> Carry:
    """A call may have ended within a stretch, which the next one then went on with."""

    def whole(*parts: Array) -> Array:
        counts = [*np.diff(firsts), None]
        return library(parts[0]).concatenate([x[:count] for x, count in zip(parts, counts, strict=True)])

    return jax.tree.map(whole, *pieces)


def _types(arrays: Mapping[str, Array]) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    return {name: (x.shape, x.dtype) for name, x in arrays.items()}


def _size(tree: Tree) -> int:
    return sum(x.size for x in jax.tree.leaves(tree))
