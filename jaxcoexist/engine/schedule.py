"""How a run's years are cut into blocks and batches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

# Enough batches for a steady error estimate, and few enough that each outlasts the autocorrelation.
BATCHES = 25


@dataclass(frozen=True)
class Blocking:
    """The part of a schedule that is compiled in. Growth is multiplied over a block, with one log at its end."""

    years: int
    # Years fused into one pass over the cells.
    group: int
    batches: int
    # Whether the first or the last block has idle years.
    padded: bool

    @classmethod
    def choose(cls, burn_in: int, steps: int, longest: int) -> Blocking:
        longest = max(1, min(longest, steps // BATCHES))
        common = math.gcd(burn_in, steps)
        years = max(k for k in range(1, longest + 1) if common % k == 0)
        padded = years * 3 < longest
        if padded:
            years = longest if longest <= 10 else longest // 10 * 10
        group = max(k for k in range(1, 13) if years % k == 0)
        return cls(years, group, min(BATCHES, steps), padded)


class Schedule(NamedTuple):
    """Its fields may be traced, so that one compiled kernel serves runs of any length."""

    burn_in: Any
    steps: Any
    burn_blocks: Any
    blocks: Any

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
        """Which of ``parts`` nearly equal stretches of the averaged years a block lies in; 0 in burn-in."""
        return lax.div(jnp.maximum(block - self.burn_blocks, 0) * parts, jnp.asarray(self.blocks - self.burn_blocks))

    def edges(self, parts: int, length: int) -> Any:
        """The year at which each stretch starts, and the year after the last."""
        library = np if isinstance(self.steps, int) else jnp
        first_blocks = -(-library.arange(parts + 1) * (self.blocks - self.burn_blocks) // parts)
        return self.burn_in + library.minimum(first_blocks * length, self.steps)

    def taper(self, block: Any, parts: int, length: int) -> Any:
        """Weights that fall smoothly to zero at both ends of each stretch.

        A mean weighted so (a weighted Birkhoff average) converges faster than any power of its length on a
        cycle or a torus, and so does its derivative, which a plain mean's never does.
        """
        part, edges = self.part(block, parts), jnp.asarray(self.edges(parts, length))
        u = (self.years(block, length) - edges[part] + 0.5) / jnp.maximum(edges[part + 1] - edges[part], 1)
        inside = (u > 0) & (u < 1)
        return jnp.where(inside, jnp.exp(4 - 1 / jnp.where(inside, u * (1 - u), 1)), 0)
