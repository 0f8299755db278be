"""How a run's years are cut into blocks and batches.

Growth is multiplied over a *block*, with one log at its end. The years after the burn-in are cut into *batches* of
whole blocks, whose scatter gives the error of a mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcoexist.numerics.arrays import Array

# Enough batches for a steady error estimate, and few enough that each outlasts the autocorrelation.
BATCHES = 25
# A bell is a Gaussian that is cut off at this many standard deviations, where it has fallen to 2e-11.
_BELL_WIDTH = 7
#: Under such a bell, this many cycles of any length leave less than 1e-11 of their amplitude in the mean.
CYCLES_A_BELL = 16
# An uneven batch has one of this many delays, which a multiplier puts in no order.
_DELAYS, _SCATTER = 11, 7
#: Batches are whole blocks, so shorter ones than this can hardly differ in length.
BLOCKS_AN_UNEVEN_BATCH = 4


class Ticks(NamedTuple):
    """How long a differential equation's "years" are, before a cell fits them to its own pace and period."""

    burn_in: Array
    steps: Array
    # The length of a default run if a cell may lengthen it, or shorten it, to suit its rates; otherwise 0.
    may_lengthen: Array
    may_shorten: Array


def round_block(steps: int, longest: int) -> int:
    """A length of block that depends little on the run's, and so need not divide it."""
    longest = max(1, min(longest, steps // BATCHES))
    return longest if longest <= 10 else longest // 10 * 10


def dividing_block(burn_in: int, steps: int, longest: int) -> int:
    """One that divides both lengths, unless it would be far shorter."""
    longest, common = max(1, min(longest, steps // BATCHES)), math.gcd(burn_in, steps)
    years = max(k for k in range(1, longest + 1) if common % k == 0)
    return years if years * 3 >= longest else round_block(steps, longest)


@dataclass(frozen=True)
class Schedule:
    """Years are counted from the first of the burn-in, and blocks from the first after it."""

    burn_in: int
    steps: int
    #: The years in a block. The first and the last block may have fewer.
    block: int
    #: Batches of equal length could all end at the same point of a cycle, and so all be wrong by the same amount,
    #: which their scatter would not show.
    uneven: bool = False
    #: Each batch weights its years by a bell, for a period that no whole number of years holds exactly.
    belled: bool = False
    #: Given if each cell chooses the length of its own "years".
    ticks: Ticks | None = None

    @property
    def batches(self) -> int:
        return min(BATCHES, self.steps)

    @property
    def years(self) -> int:
        return self.burn_in + self.steps

    def leads_into(self, longer: Schedule) -> bool:
        """Whether all of this run lies in the other's burn-in, with the same blocks. Ticks differ between runs."""
        same_blocks = self.block == longer.block and not (self.ticks or longer.ticks)
        in_step = self.steps % self.block == 0 and (longer.burn_in - self.years) % self.block == 0
        return same_blocks and in_step and self.years < longer.burn_in

    @property
    def first_block(self) -> int:
        return -self.burn_in // self.block

    def first_year(self, block: Int[np.ndarray, " block"]) -> Int[np.ndarray, " block"]:
        return np.clip(self.burn_in + block * self.block, 0, self.years)

    def first_blocks(self, parts: int) -> Int[np.ndarray, " part+1"]:
        """Where each part of the averaged years starts, and the end. An uneven one is late by up to half a part."""
        count, part = -(-self.steps // self.block), np.arange(parts + 1)
        # Scattered, and zero at both ends of the run.
        delay = part * (parts - part) * _SCATTER % _DELAYS * self.uneven
        return (part * count + parts - 1) // parts + delay * count // (2 * _DELAYS * parts)

    def lengths(self, parts: int) -> Int[np.ndarray, " part"]:
        return np.diff(self.first_year(self.first_blocks(parts)))

    def _place(self, years: Int[np.ndarray, " year"], parts: int) -> Float[np.ndarray, " year"]:
        """How far through its part each year is. It is negative in the burn-in."""
        edges = self.first_year(self.first_blocks(parts))
        part = np.clip(np.searchsorted(edges, years, side="right") - 1, 0, parts - 1)
        return (years - edges[part] + 0.5) / np.maximum(edges[part + 1] - edges[part], 1)

    def bell(self, years: Int[np.ndarray, " year"]) -> Float[np.ndarray, " year"]:
        """Weights that add up to the length of each batch, and make a mean over whole cycles of any period."""
        u = self._place(years, self.batches)
        height = 2 * _BELL_WIDTH / math.sqrt(2 * math.pi) / math.erf(_BELL_WIDTH / math.sqrt(2))
        return np.where(u > 0, height * np.exp(-2 * (_BELL_WIDTH * (u - 0.5)) ** 2), 0)

    def taper(self, years: Int[np.ndarray, " year"], windows: int) -> Float[np.ndarray, " year"]:
        """Weights that fall smoothly to zero at both ends of each window.

        A mean weighted so (a weighted Birkhoff average) converges faster than any power of its length on a
        cycle or a torus, and so does its derivative, which a plain mean's never does.
        """
        u = self._place(years, windows)
        return np.where(u > 0, np.exp(4 - 1 / np.where(u > 0, u * (1 - u), 1)), 0)
