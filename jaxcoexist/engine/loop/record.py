"""The last years of a run, moment by moment."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcoexist.engine.forcing.years import Block
from jaxcoexist.engine.loop.run import Run, put


class Recorder:
    """Keeps the last ``years`` of arrays that end in (time, column, row) and arrive a block at a time."""

    def __init__(self, run: Run, years: int) -> None:
        self._run, self._years = run, years
        # The last block may be partly idle.
        self._blocks = -(-years // run.plan.blocking.years) + run.plan.blocking.padded

    def blank(self, shapes: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((self._blocks, *x.shape), x.dtype), shapes)

    def write(self, kept: Any, block: Block, arrays: Any) -> Any:
        place = jnp.maximum(block.number - (self._run.schedule.blocks - self._blocks), 0)
        return jax.tree.map(lambda old, new: put(old, new, place), kept, arrays)

    def read(self, kept: Any) -> Any:
        """Arrays as (time, ..., column, row)."""
        run, length = self._run, self._run.plan.blocking.years
        first = (self._blocks * length - self._years - -run.schedule.steps % length) * run.stepper.samples

        def in_order(x: jax.Array) -> jax.Array:
            x = jnp.moveaxis(x, -3, 1)
            x = jnp.broadcast_to(x, (self._blocks, length * run.stepper.samples, *x.shape[2:]))
            x = x.reshape(self._blocks * length * run.stepper.samples, *x.shape[2:])
            return jax.lax.dynamic_slice_in_dim(x, first, self._years * run.stepper.samples)

        return jax.tree.map(in_order, kept)
