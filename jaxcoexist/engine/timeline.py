"""The tables of years and blocks that a back end is given for any part of a run."""

from __future__ import annotations

import bisect
import functools
import itertools
from dataclasses import dataclass

import jax
import numpy as np

from jaxcoexist.engine.backends.interface import Span
from jaxcoexist.engine.forcing.parameters import Year
from jaxcoexist.engine.forcing.years import Years
from jaxcoexist.engine.observers import Block
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.numerics.arrays import Array

# A cycle of p years comes back at the end of a block after at most p blocks, and most cycles are this short.
_FIRST_WINDOW = 20
# The numbers in its tables of years.
_SHORT_RUN = 2**17


@dataclass(frozen=True)
class Timeline:
    schedule: Schedule
    years: Years
    steps_a_year: int = 1
    #: Cut the averaged years into this many tapered windows instead of batches.
    windows: int = 0
    unrelated: bool = False

    @property
    def parts(self) -> int:
        return self.windows or self.schedule.batches

    @property
    def burn_in(self) -> range:
        """Its blocks."""
        return range(self.schedule.first_block, 0)

    @functools.cached_property
    def batches(self) -> list[range]:
        edges = self.schedule.first_blocks(self.parts).tolist()
        return list(map(range, edges[:-1], edges[1:]))

    @property
    def blocks(self) -> range:
        return range(self.burn_in.start, self.batches[-1].stop)

    def stretch_of(self, block: int) -> int:
        """0 in the burn-in, 1 in the first batch, and so on."""
        return bisect.bisect_right(self.batches, block, key=lambda batch: batch.start)

    def weights(self, years: np.ndarray) -> np.ndarray:
        if self.windows:
            return self.schedule.taper(years, self.windows)
        return self.schedule.bell(years) if self.schedule.belled else np.ones(len(years))

    def totals(self) -> np.ndarray:
        """What the years of each part count for in all."""
        edges = self.schedule.first_year(self.schedule.first_blocks(self.parts))
        if not self.windows:
            return in_precision(np.diff(edges).astype(float))
        return in_precision(np.array([self.weights(np.arange(*ends)).sum() for ends in itertools.pairwise(edges)]))

    def span(self, blocks: range) -> Span:
        """A short run's tables are made once, and cut as they are needed."""
        if self.schedule.years * self.steps_a_year * self.years.width > _SHORT_RUN:
            return self._make(blocks)
        return self._whole.part(blocks.start - self.burn_in.start, len(blocks))

    @functools.cached_property
    def _whole(self) -> Span:
        return self._make(self.blocks)

    def _make(self, blocks: range) -> Span:
        numbers, each = np.arange(blocks.start, blocks.stop), self.steps_a_year
        edges = self.schedule.first_year(np.arange(blocks.start, blocks.stop + 1))
        first, stop = int(edges[0]), int(edges[-1])
        steps = np.arange(first * each, stop * each)
        years = Year(
            number=steps.astype(float),
            is_new=steps % each == 0,
            in_burn_in=steps < self.schedule.burn_in * each,
            weight=self.weights(np.arange(first, stop)).repeat(each),
            drivers=self.years.drivers(first, stop, each),
            unrelated=self.years.unrelated(first, stop, each) if self.unrelated else {},
        )
        windows, starts = numbers // _FIRST_WINDOW, [batch.start for batch in self.batches]
        stretches = np.searchsorted(starts, numbers, side="right")
        ends = Block(
            years=np.diff(edges).astype(float),
            opens_batch=np.isin(numbers, starts),
            in_burn_in=numbers < 0,
            is_reference=(numbers < 0) | ((numbers % _FIRST_WINDOW == 0) & (windows & (windows - 1) == 0)),
        )
        years, ends = jax.tree.map(in_precision, (years, ends))
        return Span(years, ends, edges=(edges - first) * each, batches=stretches - stretches[0])


def in_precision(x: Array) -> Array:
    return x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)
