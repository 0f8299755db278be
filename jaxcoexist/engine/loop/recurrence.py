"""Notice residents that have returned to an earlier state, after which more years add nothing.

Each row remembers one state and compares with it after every block. It takes a new one after 1, 2, 4, ...
blocks (Brent's method), so a cycle of any length is found soon after the row has reached it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcoexist.engine.forcing.years import Block
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.steppers.base import Levels, floor
from jaxcoexist.engine.steppers.measure import Sums


class Recurrence(NamedTuple):
    returned: Bool[jax.Array, "1 row"]
    remembered: Levels
    # Since the remembered state and, in a row that has returned, until it did.
    peak: Levels
    steps: Float[jax.Array, "1 row"]
    sums: Sums

    @classmethod
    def start(cls, levels: Levels, sums: Sums) -> Recurrence:
        return cls(jnp.zeros(levels.shape[1:], bool), levels, levels, jnp.zeros(levels.shape[1:]), sums)

    def after(self, run: Run, block: Block, before: Levels, levels: Levels, high: Levels, sums: Sums) -> Recurrence:
        """The same a block later. The burn-in is not searched, as nothing is summed in it."""
        count = block.number - run.schedule.burn_blocks
        forget = ((count <= 0) | (count & (count - 1) == 0)) & ~self.returned
        remembered = jnp.where(forget, before, self.remembered)
        peak = jnp.where(forget, high, jnp.maximum(self.peak, high))
        steps = jnp.where(self.returned, self.steps, jnp.where(forget, 0, self.steps) + run.schedule.count(block.years))
        sums = jnp.where(self.returned, self.sums, jnp.where(forget, 0, self.sums) + sums)
        back = (count >= 0) & _same(run, remembered, levels, peak) & run.forcing.repeats_after(steps)
        return Recurrence(self.returned | back, remembered, peak, steps, sums)


def applies(run: Run) -> bool:
    # In float32, chaos comes back to within rounding by chance.
    exact = jnp.result_type(float) == np.float64
    structure = run.plan.structure
    # A forced flow is sampled at other times in each period, so one period's sum is not the mean.
    repeats = not (structure.varying if structure.continuous else structure.random)
    return run.plan.loops.stop_early and exact and repeats


def _same(run: Run, then: Levels, now: Levels, peak: Levels) -> Bool[jax.Array, "1 row"]:
    dense = run.stepper.densities[:, None, None]
    close = jnp.abs(now - then) <= run.stepper.rounding * (jnp.abs(now) + dense)
    # A population that was too rare to matter throughout, and has fallen, will never matter again.
    gone = dense & (peak < floor(peak)) & (now <= then)
    return (close | gone).all(axis=0)
