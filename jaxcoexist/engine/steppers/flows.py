"""Models in continuous time.

A block is solved in pieces. What is measured is integrated along with the equations, under the same control of error,
so nothing falls between samples. A "year" is one unit of time if the environment changes with each, and otherwise a
tick whose length each cell chooses. ``ode/`` holds the solver.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import equations
from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.backends.layout import during, join, years_onto_time_axis
from jaxcoexist.engine.forcing.drivers import Drivers
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.steppers.base import Moment, Passage, State, Stepper, Year, density
from jaxcoexist.engine.steppers.measure import Measure
from jaxcoexist.engine.steppers.ode import control, ticks
from jaxcoexist.engine.steppers.ode.march import march, spread
from jaxcoexist.engine.steppers.ode.system import Given, Scalar, System
from jaxcoexist.numerics.wide import safe_log

#: Moments in a unit of time at which a trajectory is shown.
SAMPLES = 8
# How many unrelated environments a tick meets.
_SAMPLES_A_TICK = 64
# Below this share of its starting size, a variable's error is absolute and not relative.
_LEAST_SHARE = {"float64": 1e-6, "float32": 1e-2}


class _Scales(NamedTuple):
    burn_in_tick: Scalar
    tick: Scalar
    least: Float[jax.Array, " variable"]


class _Crossing(NamedTuple):
    """What a piece of time comes to."""

    y: Any
    integrals: Any
    pace: control.Pace
    tally: control.Tally


def reversible(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Let ``jax.grad`` through an adaptive loop, by forming its Jacobian for the first argument in forward mode."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        x, unravel = ravel_pytree(primals[0])

        def both(x: jax.Array) -> Any:
            result = function(unravel(x), primals[1])
            return result, result

        jacobian, result = jax.jacfwd(both, has_aux=True)(x)
        direction = ravel_pytree(tangents[0])[0]
        return result, jax.tree.map(lambda rows: rows @ direction, jacobian)

    return wrapped


class FlowStepper(Stepper):
    # A cycle's hundreds of steps gather more rounding than a map's year.
    rounding = 1e-13

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.samples = SAMPLES if plan.regular else _SAMPLES_A_TICK if plan.blocking.free else 1
        # Only a density's slope is divided by the density, so only there do lost digits matter.
        self.uses = dataclasses.replace(self.uses, cancelling=tuple(filter(self.is_density, self.uses.cancelling)))

    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        plain = self.on_densities(density, variables)
        year, model = self.year(values, plain, log=True), self.plan.structure.build(values)
        return Moment(model, self.with_absent(plain["N"]), self.other_state(plain), year.factors, year.growth)

    def in_pulse(self, now: Moment, number: int) -> Moment:
        def growth(model: Model, factors: Arrays) -> jax.Array:
            return safe_log(equations.pulses(model, now.N, now.state, factors)[number].growth)

        return Moment(now.model, now.N, now.state, now.factors, growth(now.model, now.factors), growth)

    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        return equations.growth(model, factors, True)

    def change(self, values: Arrays, variables: Arrays) -> Arrays:
        plain = self.on_densities(density, variables)
        year = self.year(values, plain, log=True)
        per_capita = self.on_densities(lambda x, dx: dx / jnp.where(x == 0, 1, x), self.other_state(plain), year.other)
        return {**per_capita, "N": jnp.where((plain["N"] == 0) | self.plan.clamped, 0, self.of_residents(year.growth))}

    def as_written(self, values: Arrays, variables: Arrays) -> Year:
        """The model's equations on plain densities, with nothing added."""
        return self._equations(self.plan.structure.build(values), variables, True)

    def pulse_times(self, values: Arrays) -> list[tuple[Scalar, Scalar]]:
        """When each pulse falls in its cycle, and the cycle's length. Neither depends on the state."""
        if not self.plan.structure.pulsed:
            return []
        now = self.moment(values, {name: jnp.zeros(shape) for name, shape in self.shapes.items()})
        return [(pulse.at, pulse.every) for pulse in equations.pulses(now.model, now.N, now.state, now.factors)]

    def moment_drivers(self, forcing: Forcing, block: Block) -> Drivers:
        within = jnp.arange(self.samples, dtype=float)[None] / self.samples
        return forcing.source.at_times(block.drivers, block.years.astype(float)[:, None] + within)

    def _periods(self, values: Arrays, cycles: dict[str, Arrays]) -> list[Scalar]:
        return [*(fields["period"] for fields in cycles.values()), *(every for _, every in self.pulse_times(values))]

    def _scales(self, values: Arrays, cycles: dict[str, Arrays], asked: Any) -> _Scales:
        start = equations.initial(self.plan.structure.build(values))
        size = lax.stop_gradient(jnp.abs(System(self, None).vector(start | {"N": self.of_residents(start["N"])})))
        least = _LEAST_SHARE[size.dtype.name] * jnp.where(size > 0, size, 1)
        if asked is None:
            return _Scales(jnp.ones(()), jnp.ones(()), least)
        return _Scales(*ticks.lengths(self, values, asked, self._periods(values, cycles)), least)

    def _of_rows(self, cells: Cells, forcing: Forcing, function: Callable[..., Any], *more: jax.Array) -> Any:
        """A function of a row's first parameters, cycles and ticks, and of any more numbers."""
        values = forcing.parameters.whole(forcing.first_drivers(), residents_only=True)
        numbers = jax.tree.map(lambda x: jnp.asarray(x, float).reshape(1, 1, -1), (forcing.ticks, *more))
        arguments = cells.layout.split((values, {}, forcing.parameters.seasons(residents_only=True), *numbers))
        return cells.lift(lambda values, _, *rest: function(values, *rest))(*arguments)

    def repeats_after(self, cells: Cells, forcing: Forcing, steps: jax.Array) -> Bool[jax.Array, "1 row"]:
        def repeats(values: Arrays, cycles: dict[str, Arrays], asked: Any, steps: Scalar) -> Scalar:
            time = steps * self._scales(values, cycles, asked).tick
            return jnp.where(ticks.is_whole(time, self._periods(values, cycles)), 1.0, 0.0)

        whole = join(self._of_rows(cells, forcing, repeats, steps))[0] > 0
        return whole if self.plan.blocking.free else whole & forcing.repeats_after(steps)

    def advance(self, cells: Cells, forcing: Forcing, state: State, block: Block, measure: Measure | None) -> Passage:
        return cells.as_one_function(lambda: _Block(self, cells, forcing, block, measure).cross(state))


class _Block:
    """The pieces of one block, for every cell."""

    def __init__(self, stepper: FlowStepper, cells: Cells, forcing: Forcing, block: Block, measure: Measure | None):
        self.stepper, self.cells, self.block, self.measure = stepper, cells, block, measure
        self.per_year = stepper.samples if measure is None or measure.unrelated is not None else 1
        # Columns must not steer the steps of the trajectory that they share, so each solves a copy for its integrals.
        # In reverse mode that also keeps a chaotic trajectory's cotangent from the invader's own parameters.
        self.apart = measure is not None and (cells.columns > 1 or cells.reversible)
        parameters, split = forcing.parameters, cells.layout.split
        self.of_cells = parameters.values(block.drivers), split(parameters.seasons(residents_only=False))
        self.of_rows = split(
            (parameters.whole(block.drivers, residents_only=True), parameters.seasons(residents_only=True))
        )
        scales = stepper._of_rows(cells, forcing, stepper._scales)
        self.least = scales.least
        self.tick = jnp.where(block.number < forcing.burn_blocks, join(scales.burn_in_tick), join(scales.tick))

    def _march(self, measure: Measure | None, k: jax.Array, y: Any, pace: control.Pace, wanted: Any) -> _Crossing:
        cells, split, year = self.cells, self.cells.layout.split, lax.div(k, self.per_year)
        values, cycles = self.of_rows if measure is None else self.of_cells
        lanes = (1 if measure is None else cells.columns, cells.rows)
        active = during(self.block.active[:, None, None], year, 1) & wanted
        if self.block.resting is not None:
            active = active & ~self.block.resting[None]
        number = (self.block.years[0].astype(float) * self.per_year + k).reshape(1, 1, 1)
        extras, unrelated = (None, None) if measure is None else (measure.extras, during(measure.unrelated, k, 1))

        def work(moving: Any, fixed: Any) -> _Crossing:
            (values, cycles, span, y), (number, least, pace, active) = moving, fixed
            given = Given(cycles, number, span, least, extras, unrelated)
            end = march(System(self.stepper, measure), cells, lanes, values, given, y, pace, active)
            return _Crossing(end.y, end.integrals, end.pace, end.tally)

        moving = during(values, year, 1), cycles, split(self.tick / self.per_year), y
        fixed = split(number), self.least, pace, split(active.astype(float))
        return (reversible(work) if cells.reversible else work)(moving, fixed)

    def _piece(self, before: _Crossing, k: jax.Array) -> tuple[_Crossing, Any]:
        measure = self.measure
        path = found = self._march(None if self.apart else measure, k, before.y, before.pace, True)
        if measure is not None and self.apart:
            found = self._march(measure, k, before.y, before.pace, measure.wanted)
        weight: Any = 1.0
        if measure is not None and measure.weights is not None:
            weight = during(measure.weights[:: self.stepper.samples // self.per_year], k, 1)
        tally = before.tally._replace(
            high=jax.tree.map(jnp.fmax, before.tally.high, path.tally.high),
            low=jax.tree.map(jnp.fmin, before.tally.low, path.tally.low),
            error=jax.tree.map(jnp.add, before.tally.error, found.tally.error),
            failed=jax.tree.map(jnp.add, before.tally.failed, path.tally.failed),
        )

        def add(total: jax.Array, x: jax.Array) -> jax.Array:
            share = jnp.expand_dims(weight / self.tick, range(x.ndim - 3))
            return total + jnp.where(share > 0, share * x, 0)

        integrals = jax.tree.map(add, before.integrals, found.integrals)
        return _Crossing(path.y, integrals, path.pace, tally), before.y if measure is None else None

    def cross(self, state: State) -> Passage:
        stepper, cells, layout = self.stepper, self.cells, self.cells.layout
        rows, every = (1, cells.rows), (1 if self.measure is None else cells.columns, cells.rows)
        y, zero = spread(layout.split(stepper.levels(state)[:, None]), rows), layout.split(jnp.zeros((1, *rows)))
        pace = cells.lift(lambda _, __, *x: control.first_pace(*x))({}, {}, layout.split(self.tick), y)
        seen, sums = lax.stop_gradient(y), jnp.zeros((System(stepper, self.measure).term_count, 1, *every))
        tally = control.Tally(seen, seen, spread(zero, every), zero, zero, zero)
        start, count = (
            _Crossing(y, layout.split(sums), spread(pace, rows), tally),
            len(self.block.years) * self.per_year,
        )
        if count == 1 and self.measure is not None:
            end, moments = self._piece(start, jnp.zeros((), int))
        else:
            end, moments = lax.scan(self._piece, start, jnp.arange(count))
        after, high, low = (self._levels(x) for x in (end.y, end.tally.high, end.tally.low))
        if self.measure is None:
            moments = join(years_onto_time_axis(moments))
            moments = jnp.broadcast_to(moments, (len(moments), count, *rows))
            observed = layout.split(System(stepper, None).variables(moments))
        else:
            observed = jnp.broadcast_to(join(end.integrals)[:, 0], sums[:, 0].shape)
        error = lax.stop_gradient(join(end.tally.error) / (len(self.block.years) * self.tick))[0]
        high, low = lax.stop_gradient((high, low))
        return Passage(stepper.by_variable(after), high, low, join(end.tally.failed)[0] > 0, observed, error)

    def _levels(self, y: Any) -> jax.Array:
        whole = join(y)[:, 0]
        return jnp.broadcast_to(whole, (len(whole), 1, self.cells.rows))
