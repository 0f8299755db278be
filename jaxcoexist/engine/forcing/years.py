"""The forcing of a kernel: its parameters and their drivers, a block of years at a time."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxcoexist.engine.forcing.drivers import Drivers, DriverSource
from jaxcoexist.engine.forcing.parameters import Parameters
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.env import Series
from jaxcoexist.env._distributions import Distribution

# A run is too short below 300 memories, and so below four beats.
_MEMORY_A_BEAT = 4 / 300
# Periods that differ by no more than so many roundings are the same.
_ROUNDINGS = 100


class Block(NamedTuple):
    number: Int[jax.Array, ""]
    years: Int[jax.Array, " year"]
    # False for the idle years that pad the first or the last block.
    active: Bool[jax.Array, " year"]
    drivers: Drivers
    # Rows that would only repeat themselves, and that a stepper may leave as they are.
    resting: Bool[jax.Array, "1 row"] | None = None


class Forcing:
    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self._plan, self._inputs = plan, inputs
        self.parameters = Parameters(plan, inputs)
        self.ticks, self.burn_blocks = inputs.schedule.ticks, inputs.schedule.burn_blocks
        forms = [form for form in plan.structure.varying if form.name not in plan.drawn]
        self.source = DriverSource(forms, plan.structure.continuous, inputs.order, inputs.seed, self.parameters.leaf)

    def _draw(self, years: jax.Array, memory: Drivers) -> tuple[Drivers, Drivers]:
        drivers, memory = self.source.draw(years, memory)
        return drivers | dict.fromkeys(self._plan.drawn, jnp.maximum(years, 0)), memory

    def block(self, number: jax.Array | int, memory: Drivers) -> tuple[Block, Drivers]:
        """A block, and the memory of the environment that the next one needs."""
        schedule = self._inputs.schedule
        years = schedule.years(number, self._plan.blocking.years)
        drivers, memory = self._draw(years, memory)
        return Block(jnp.asarray(number), years, schedule.active(years), drivers), memory

    def first_drivers(self) -> Drivers:
        return self._draw(jnp.zeros(1, int), self.source.start())[0]

    def unrelated(self, years: jax.Array, samples: int) -> Drivers:
        """For each moment, drivers with the distribution of the real ones, but independent of them."""
        moments = (years[:, None] * samples + jnp.arange(samples)[None]).ravel()
        # They follow the real years in the tables that were drawn ahead.
        drawn = {name: len(x) // 2 + jnp.maximum(years, 0).repeat(samples) for name, x in self._inputs.drawn.items()}
        return self.source.unrelated(moments) | drawn

    def memory(self) -> Float[jax.Array, "1 row"]:
        """The steps over which the random environment's autocorrelation falls by a factor e, or a beat's worth."""
        forms = [form for form in self._plan.structure.forms if form.varies_as(Distribution)]
        phis = [self.parameters.leaf(f"{form.name}.autocorrelation") for form in forms]
        # A nonlinear response to alternating years remembers their square.
        longest = functools.reduce(jnp.maximum, (jnp.where(phi < 0, phi**2, phi) for phi in phis), jnp.zeros((1, 1)))
        return functools.reduce(jnp.maximum, self._beats(), 1 / jnp.abs(jnp.log(longest)))

    def _beats(self) -> Iterator[jax.Array]:
        """Two cycles whose periods are nearly equal, or nearly one to two, drift in and out of step very slowly."""
        rates = [1 / self.parameters.leaf(f"{form.name}.period") for form in self._plan.structure.periodic]
        step = self.ticks.steps if self.ticks is not None and self._plan.blocking.free else 1
        for one, other in itertools.combinations(rates, 2):
            for gap in (abs(one - other), abs(one - 2 * other), abs(2 * one - other)):
                in_step = gap <= _ROUNDINGS * jnp.finfo(gap.dtype).eps * one
                yield jnp.where(in_step, 0, _MEMORY_A_BEAT / (gap * step))

    def repeats_after(self, steps: jax.Array) -> Bool[jax.Array, "1 row"]:
        """Whether the forcing, which is not random, is the same again so many steps later."""
        structure = self._plan.structure
        periods: list[jax.Array | int] = [self.parameters.leaf(f"{form.name}.period") for form in structure.periodic]
        periods += [len(self._inputs.leaves[f"{f.name}.values"]) for f in structure.forms if f.varies_as(Series)]
        return functools.reduce(jnp.logical_and, (steps % period == 0 for period in periods), jnp.ones((1, 1), bool))
