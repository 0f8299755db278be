"""The last years of a run, moment by moment."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcoexist.engine.averages import put
from jaxcoexist.engine.run import Block, Run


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
        first = (self._blocks * length - self._years - -run.schedule.steps % length) * run.samples

        def in_order(x: jax.Array) -> jax.Array:
            x = jnp.moveaxis(x, -3, 1)
            x = jnp.broadcast_to(x, (self._blocks, length * run.samples, *x.shape[2:]))
            x = x.reshape(self._blocks * length * run.samples, *x.shape[2:])
            return jax.lax.dynamic_slice_in_dim(x, first, self._years * run.samples)

        return jax.tree.map(in_order, kept)

    def first_block(self) -> Block:
        """A block to take shapes from."""
        run = self._run
        years = run.schedule.years(0, run.plan.blocking.years)
        return Block(jnp.asarray(0), years, run.schedule.active(years), run.draw(years, run.weather.start())[0])
