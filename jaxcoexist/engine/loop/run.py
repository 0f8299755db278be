"""Trajectories of many cells at once, a block of years at a time. Everything here is traced."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.backends.layout import Whole
from jaxcoexist.engine.forcing.drivers import Drivers
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.plan import START, START_OTHER, Inputs, Plan
from jaxcoexist.engine.steppers import stepper_for
from jaxcoexist.engine.steppers.base import Passage, State
from jaxcoexist.engine.steppers.measure import Measure

Carry = TypeVar("Carry")


class _Position(NamedTuple, Generic[Carry]):
    block: jax.Array
    memory: Drivers
    carry: Carry


class Run:
    """What a kernel works with: the stepper, the back end's cells and the forcing, joined by one loop."""

    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self.plan, self.inputs, self.schedule = plan, inputs, inputs.schedule
        self.stepper, self.cells, self.forcing = stepper_for(plan), Cells(plan, inputs), Forcing(plan, inputs)

    def of_invader(self, x: jax.Array) -> jax.Array:
        return x[self.inputs.invader if self.plan.invader is None else self.plan.invader]

    @functools.cached_property
    def start(self) -> State:
        parameters = self.forcing.parameters
        values = parameters.whole(self.forcing.first_drivers(), residents_only=True)
        scales = [parameters.leaf(name)[..., None, :, :] for name in (START, START_OTHER)]
        given = {name: jnp.asarray(x, float)[..., None, None, None] for name, x in self.inputs.initial.items()}
        state = Whole.lift(self.stepper.start)(values, *scales, given)
        columns = dict.fromkeys(self.stepper.by_column, self.cells.columns)
        return {
            name: jnp.broadcast_to(x, (*x.shape[:-3], 1, columns.get(name, 1), self.cells.rows))
            for name, x in state.items()
        }

    def first_block(self) -> Block:
        """A block to take shapes from."""
        return self.forcing.block(0, self.forcing.source.start())[0]

    def advance(self, state: State, block: Block, measure: Measure | None = None) -> Passage:
        return self.stepper.advance(self.cells, self.forcing, state, block, measure)

    def fold(
        self, visit: Callable[[Carry, Block], Carry], carry: Carry, done: Callable[[Carry], jax.Array] | None = None
    ) -> Carry:
        """Call ``visit`` on every block in turn, or until ``done``."""

        def body(now: _Position[Carry]) -> _Position[Carry]:
            block, memory = self.forcing.block(now.block, now.memory)
            return _Position(now.block + 1, memory, visit(now.carry, block))

        def goes_on(now: _Position[Carry]) -> jax.Array:
            unfinished = now.block < self.schedule.blocks
            return unfinished if done is None else unfinished & ~done(now.carry)

        start = _Position(jnp.zeros((), int), self.forcing.source.start(), carry)
        if not self.cells.reversible:
            return lax.while_loop(goes_on, body, start).carry
        # Reverse mode then keeps one state a block, not every year's intermediate values.
        remembered = jax.checkpoint(body, prevent_cse=False)
        return lax.fori_loop(0, self.schedule.blocks, lambda _, now: remembered(now), start).carry


def put(array: jax.Array, update: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, update, index, 0, allow_negative_indices=False)


def get(array: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, 0, keepdims=False, allow_negative_indices=False)
