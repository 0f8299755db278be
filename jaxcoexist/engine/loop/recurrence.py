"""Notice residents that have returned to an earlier state, after which more years add nothing.

Each row remembers one state and compares with it after every block. It takes a new one at ever longer
intervals (Brent's method), so a cycle of any length is found soon after the row has reached it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcoexist.engine.forcing.years import Block
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.steppers.base import Levels, State, floor
from jaxcoexist.engine.steppers.measure import Sums

# The choice is made when one part in this many of the run is over, and needs one row in this many to have returned.
_TRIAL, _WORTHWHILE = 5, 3
# A cycle of p years comes back at the end of a block after at most p blocks, and most cycles are this short.
_FIRST_WINDOW = 20


class Recurrence(NamedTuple):
    returned: Bool[jax.Array, "1 row"]
    # Whether to leave the loop.
    done: Bool[jax.Array, ""]
    remembered: Levels
    # Since the remembered state and, in a row that has returned, until it did.
    peak: Levels
    steps: Float[jax.Array, "1 row"]
    sums: Sums
    # What the remembered levels do not show.
    detail: State
    # Rows that the last block of the burn-in so far brought back to where they were.
    still: Bool[jax.Array, "1 row"]

    @classmethod
    def start(cls, levels: Levels, sums: Sums, detail: State) -> Recurrence:
        rows = levels.shape[1:]
        none = jnp.zeros(rows, bool)
        return cls(none, jnp.zeros((), bool), levels, levels, jnp.zeros(rows), sums, detail, none)

    def resting(self, run: Run, block: Block) -> Bool[jax.Array, "1 row"]:
        """The rows to which this block would add nothing."""
        return self.returned | (self.still & (block.number < run.schedule.burn_blocks))

    def after(self, run: Run, block: Block, states: tuple[State, State], high: Levels, sums: Sums) -> Recurrence:
        """The same a block later, from the states at its ends. The burn-in sums nothing, so is not searched."""
        before, levels = (run.stepper.levels(lax.stop_gradient(state)) for state in states)
        count = block.number - run.schedule.burn_blocks
        windows = lax.div(count - 1, _FIRST_WINDOW)
        forget = (
            (count <= 1) | ((count - 1 == windows * _FIRST_WINDOW) & (windows & (windows - 1) == 0))
        ) & ~self.returned
        remembered = jnp.where(forget, before, self.remembered)
        peak = jnp.where(forget, high, jnp.maximum(self.peak, high))
        steps = jnp.where(self.returned, self.steps, jnp.where(forget, 0, self.steps) + run.schedule.count(block.years))
        sums = jnp.where(self.returned, self.sums, jnp.where(forget, 0, self.sums) + sums)
        same = _same(run, remembered, levels, peak) & run.stepper.repeats_after(run.cells, run.forcing, steps)
        back = (count >= 0) & same
        earlier, latest = (run.stepper.detail(lax.stop_gradient(state)) for state in states)
        detail = jax.tree.map(
            lambda new, old: lax.select(jnp.broadcast_to(forget[0], new.shape), new, old), earlier, self.detail
        )
        returned = self.returned | (back & run.stepper.has_returned(detail, latest))
        done = returned.all() | _hands_back(run, count, returned)
        return Recurrence(returned, done, remembered, peak, steps, sums, detail, same)


def _hands_back(run: Run, count: jax.Array, returned: jax.Array) -> jax.Array:
    """Whether so many rows have returned that the rest had better start again, in a call that they fill."""
    blocks = run.schedule.blocks - run.schedule.burn_blocks
    # Counted in a loop, since a sum would keep the kernel from being one function.
    how_many = lax.fori_loop(0, returned.size, lambda k, n: n + returned[0, k], 0)
    return run.inputs.may_hand_back & (count == blocks // _TRIAL) & (how_many * _WORTHWHILE >= returned.size)


def applies(run: Run) -> bool:
    # In float32, chaos comes back to within rounding by chance.
    exact = jnp.result_type(float) == np.float64
    repeats = not (run.plan.structure.random or run.plan.blocking.tapered)
    return run.plan.loops.stop_early and exact and repeats


def _same(run: Run, then: Levels, now: Levels, peak: Levels) -> Bool[jax.Array, "1 row"]:
    dense = run.stepper.densities[:, None, None]
    close = jnp.abs(now - then) <= run.stepper.rounding * (jnp.abs(now) + dense)
    # A population that was too rare to matter throughout, and has fallen, will never matter again.
    gone = dense & (peak < floor(peak)) & (now <= then)
    return (close | gone).all(axis=0)
