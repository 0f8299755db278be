"""How a run's years are cut into blocks and batches."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

# Enough batches for a steady error estimate, and few enough that each outlasts the autocorrelation.
BATCHES = 25
# A bell is a Gaussian that is cut off at this many standard deviations, where it has fallen to 2e-11.
_BELL_WIDTH = 7
#: Under such a bell, this many cycles of any length leave less than 1e-11 of their amplitude in the mean.
CYCLES_A_BELL = 16
# An uneven stretch has one of this many delays, which a multiplier puts in no order.
_DELAYS, _SCATTER = 11, 7
#: Stretches are whole blocks, so shorter ones than this can hardly differ in length.
BLOCKS_AN_UNEVEN_BATCH = 4
# JAX's ``//`` and ``%`` allow for negative numbers, at a cost that a loop should not pay.
Divide = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Blocking:
    """The part of a schedule that is compiled in. Growth is multiplied over a block, with one log at its end."""

    years: int
    # Years fused into one pass over the cells.
    group: int
    batches: int
    # Whether the first or the last block has idle years.
    padded: bool
    # Each batch weights its years by a bell, for a period that no whole number of years holds exactly.
    tapered: bool = False
    # A "year" is a tick of a differential equation, whose length each cell chooses for itself.
    free: bool = False

    @classmethod
    def choose(cls, burn_in: int, steps: int, longest: int, *, padded: bool = False) -> Blocking:
        """``padded`` blocks do not depend on the exact lengths, so runs of many lengths share a kernel."""
        longest = max(1, min(longest, steps // BATCHES))
        common = math.gcd(burn_in, steps)
        years = max(k for k in range(1, longest + 1) if common % k == 0)
        padded = padded or years * 3 < longest
        if padded:
            years = longest if longest <= 10 else longest // 10 * 10
        group = max(k for k in range(1, 13) if years % k == 0)
        return cls(years, group, min(BATCHES, steps), padded)


class Ticks(NamedTuple):
    """How long a free schedule's ticks are, in the model's time, before a cell fits them to its own pace and period."""

    burn_in: Any
    steps: Any
    # The length of a default run if a cell may lengthen it, or shorten it, to suit its rates; otherwise 0.
    may_lengthen: Any
    may_shorten: Any


class Schedule(NamedTuple):
    """Its fields may be traced, so that one compiled kernel serves runs of any length."""

    burn_in: Any
    steps: Any
    burn_blocks: Any
    blocks: Any
    ticks: Ticks | None = None
    # 1 if the stretches differ in length. Equal ones could all end at the same point of a cycle, and so all be
    # wrong by the same amount, which their scatter would not show.
    uneven: Any = 0

    @classmethod
    def of(cls, blocking: Blocking, burn_in: int, steps: int) -> Schedule:
        burn_blocks = -(-burn_in // blocking.years)
        return cls(burn_in, steps, burn_blocks, burn_blocks - (-steps // blocking.years))

    def years(self, block: Any, length: int) -> Any:
        """A block's years, counted from the first year of burn-in. The burn-in ends with a block."""
        return self.burn_in + (block - self.burn_blocks) * length + jnp.arange(length)

    def active(self, years: Any) -> Any:
        return (years >= 0) & (years < self.burn_in + self.steps)

    def count(self, years: Any) -> Any:
        """How many of a block's years are active, once the burn-in is over."""
        return jnp.minimum(self.burn_in + self.steps - years[0], len(years))

    def part(self, block: Any, parts: int) -> Any:
        """Which of ``parts`` stretches of the averaged years a block lies in; 0 in burn-in."""
        block = jnp.maximum(block - self.burn_blocks, 0)
        even = lax.div(block * parts, jnp.asarray(self.blocks - self.burn_blocks))
        first, beyond = (self._first_block(part, parts, lax.div, lax.rem) for part in (even, even + 1))
        return jnp.where(block < first, even - 1, jnp.where(block < beyond, even, even + 1))

    def edges(self, parts: int, length: int) -> Any:
        """The year at which each stretch starts, and the year after the last."""
        library = np if isinstance(self.steps, int) else jnp
        first_blocks = self._first_block(library.arange(parts + 1), parts, library.floor_divide, library.remainder)
        return self.burn_in + library.minimum(first_blocks * length, self.steps)

    def _first_block(self, part: Any, parts: int, divide: Divide, remainder: Divide) -> Any:
        """Counted from the end of the burn-in. An uneven stretch starts late, by up to half of an even one."""
        count = self.blocks - self.burn_blocks
        # Scattered, and zero at both ends of the run.
        delay = remainder(part * (parts - part) * _SCATTER, _DELAYS) * self.uneven
        return divide(part * count + parts - 1, parts) + divide(delay * count, 2 * _DELAYS * parts)

    def bell(self, block: Any, parts: int, length: int) -> Any:
        """Weights that add up to the length of each stretch, and make a mean over whole cycles of any period."""
        u = self._place(block, parts, length)
        height = 2 * _BELL_WIDTH / math.sqrt(2 * math.pi) / math.erf(_BELL_WIDTH / math.sqrt(2))
        return jnp.where((u > 0) & (u < 1), height * jnp.exp(-2 * (_BELL_WIDTH * (u - 0.5)) ** 2), 0)

    def _place(self, block: Any, parts: int, length: int) -> Any:
        """How far through its stretch each year of a block is."""
        part, edges = self.part(block, parts), jnp.asarray(self.edges(parts, length))
        return (self.years(block, length) - edges[part] + 0.5) / jnp.maximum(edges[part + 1] - edges[part], 1)

    def taper(self, block: Any, parts: int, length: int) -> Any:
        """Weights that fall smoothly to zero at both ends of each stretch.

        A mean weighted so (a weighted Birkhoff average) converges faster than any power of its length on a
        cycle or a torus, and so does its derivative, which a plain mean's never does.
        """
        u = self._place(block, parts, length)
        inside = (u > 0) & (u < 1)
        return jnp.where(inside, jnp.exp(4 - 1 / jnp.where(inside, u * (1 - u), 1)), 0)
