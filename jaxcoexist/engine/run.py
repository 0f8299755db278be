"""Trajectories of many cells at once, a block of years at a time. Everything here is traced."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.engine import dynamics as rules
from jaxcoexist.engine import flow
from jaxcoexist.engine.dynamics import Dynamics
from jaxcoexist.engine.graph import ANY
from jaxcoexist.engine.layout import Unrolled, Whole, during, join
from jaxcoexist.engine.parameters import Parameters
from jaxcoexist.engine.plan import START, START_OTHER, Inputs, Plan
from jaxcoexist.engine.weather import Drivers, Weather

Variables = dict[str, Any]
# Called with (total, the year's place in the block, its parameters, its variables).
Tally = Callable[[Any, jax.Array, Any, Variables], Any]


class Block(NamedTuple):
    number: jax.Array
    years: jax.Array
    active: jax.Array
    drivers: Drivers


class Passage(NamedTuple):
    """What happened to the residents over a block."""

    logs: Variables
    # The highest log density of each resident, seen every year in log space and otherwise at the end.
    peak: Any
    left_range: jax.Array
    total: Any
    # The variables at every moment, if no tally was given. In log space, densities are logs.
    moments: Any


class Run:
    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self.plan, self.inputs = plan, inputs
        self.layout: Any = Unrolled if plan.unrolled else Whole
        self.dynamics = Dynamics(plan)
        self.schedule = inputs.schedule
        self.parameters = Parameters(plan, inputs)
        forms = [form for form in plan.structure.varying if form.name not in plan.drawn]
        self.weather = Weather(forms, plan.structure.continuous, inputs.order, inputs.seed, self.parameters.leaf)
        self.columns, self.rows = np.broadcast_shapes((1, 1), *(value.shape for value in inputs.values))
        #: With a fixed number of years, the run can be differentiated in reverse mode.
        self.reversible = isinstance(self.schedule.blocks, int)
        #: Moments a year at which growth is measured.
        self.samples = flow.SAMPLES if plan.structure.continuous else 1

    def lift(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Run ``function(parameters, variables, ...)`` of one cell on every cell."""
        return self.layout.lift(function, self.bounds)

    def bounds(self, path: tuple[Any, ...]) -> tuple[float, float]:
        if path[0].idx == 0:
            return (0, 0) if path[1].key in self.plan.zeros else self.plan.structure.form(path[1].key).bounds
        plain = path[0].idx == 1 and not self.plan.log_space and self.dynamics.is_density(path[1].key)
        return (0, np.inf) if plain else ANY

    def first_drivers(self) -> Drivers:
        return self.draw(jnp.zeros(1, int), self.weather.start())[0]

    def draw(self, years: jax.Array, memory: Drivers) -> tuple[Drivers, Drivers]:
        drivers, memory = self.weather.draw(years, memory)
        return drivers | dict.fromkeys(self.plan.drawn, jnp.maximum(years, 0)), memory

    @functools.cached_property
    def start(self) -> Variables:
        """The residents' first variables, with densities as logs."""
        values = self.parameters.whole(self.first_drivers(), residents_only=True)
        scales = [self.parameters.leaf(name)[..., None, :, :] for name in (START, START_OTHER)]
        given = {name: jnp.asarray(x, float)[..., None, None, None] for name, x in self.inputs.initial.items()}
        logs = Whole.lift(self.dynamics.start)(values, *scales, given)
        shape = (1, 1, self.rows)
        return self.layout.split(jax.tree.map(lambda x: jnp.broadcast_to(x, x.shape[:-3] + shape), logs))

    def fold(self, visit: Callable[[Any, Block], Any], carry: Any) -> Any:
        """Call ``visit`` on every block in turn."""

        def body(index: jax.Array, both: Any) -> Any:
            years = self.schedule.years(index, self.plan.blocking.years)
            drivers, memory = self.draw(years, both[1])
            return visit(both[0], Block(index, years, self.schedule.active(years), drivers)), memory

        if self.reversible:
            # Reverse mode then keeps one state a block, not every year's intermediate values.
            body = jax.checkpoint(body, prevent_cse=False)
        return lax.fori_loop(0, self.schedule.blocks, body, (carry, self.weather.start()))[0]

    def moment_drivers(self, block: Block) -> Drivers:
        """The drivers at each of a block's moments."""
        if self.samples == 1:
            return block.drivers
        times = block.years.astype(float)[:, None] + flow.sample_times(block.years, self.plan.regular)
        return self.weather.at_times(block.drivers, times)

    def advance(self, logs: Variables, block: Block, tally: Tally | None = None, total: Any = None) -> Passage:
        """Take the residents through a block, and either tally each year or return them all."""
        log_space = self.plan.log_space
        continuous = self.plan.structure.continuous
        if continuous:
            values, seasons = (self.parameters.whole(block.drivers, residents_only=True), self.parameters.seasons())
        else:
            values = self.parameters.values(block.drivers, residents_only=True)

        def year(carry: Any, k: jax.Array) -> Any:
            variables, peak, total = carry
            now = during(values, k, 1)
            if continuous:
                after, seen = self._flow(now, seasons, variables, block.years[k])
            else:
                after, seen = self.lift(self.dynamics.step)(now, variables), variables
            after = jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape), after, variables)
            if self.plan.blocking.padded:
                after = jax.tree.map(functools.partial(jnp.where, block.active[k]), after, variables)
            if log_space:
                peak = jax.tree.map(jnp.fmax, peak, after["N"])
            if tally is None:
                return (after, peak, total), seen
            return (after, peak, tally(total, k, now, variables)), None

        first = logs if log_space else self.dynamics.on_densities(rules.density, logs)
        carry = (first, logs["N"] if log_space else None, total)
        (last, peak, total), moments = lax.scan(year, carry, jnp.arange(len(block.years)), unroll=self.plan.fuse)
        moments = jax.tree.map(_years_onto_time_axis, moments)
        failed = jnp.zeros((1, self.rows), bool)
        if not log_space:
            for name in filter(self.dynamics.is_density, logs):
                for lost in jax.tree.leaves(jax.tree.map(rules.left_range, logs[name], last[name])):
                    failed |= lost.any(axis=range(lost.ndim - 2))
            last = self.dynamics.on_densities(rules.moved_log, logs, last)
            peak = last["N"]
        return Passage(last, peak, failed, total, moments)

    def _flow(self, values: Any, seasons: Any, variables: Variables, year: jax.Array) -> tuple[Any, Any]:
        def cell(values: Any, seasons: Any, variables: Variables) -> Any:
            times = flow.sample_times(year[None], self.plan.regular)[0]
            return self._integrator(values, seasons, variables, year.astype(float), times)

        after, samples = Whole.lift(cell)(values, seasons, join(variables))
        samples = jax.tree.map(lambda x: jnp.moveaxis(x[..., 0, :, :], 0, -3), samples)
        return self.layout.split((after, samples))

    @functools.cached_property
    def _integrator(self) -> Callable[..., Any]:
        integrate = functools.partial(flow.flow, self.dynamics)
        return flow.reversible(integrate) if self.reversible else integrate


def _years_onto_time_axis(x: jax.Array) -> jax.Array:
    x = jnp.moveaxis(x, 0, -4)
    return x.reshape(*x.shape[:-4], x.shape[-4] * x.shape[-3], *x.shape[-2:])
