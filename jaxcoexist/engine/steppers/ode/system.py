"""A continuous model as the solver sees it: one vector of variables, its slopes at any time, and its events.

Every method is a function of one cell. Time is cut into equal *pieces*, and is counted from the start of a piece.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine import equations
from jaxcoexist.engine.steppers.base import density, floor
from jaxcoexist.engine.steppers.measure import Measure
from jaxcoexist.engine.steppers.ode import landmarks
from jaxcoexist.engine.steppers.ode.methods import Slopes, Vector
from jaxcoexist.engine.symbolic.timing import steady_clocks
from jaxcoexist.env import Periodic, Steps
from jaxcoexist.numerics.wide import safe_log

if TYPE_CHECKING:
    from jaxcoexist.engine.steppers.flows import FlowStepper

Scalar = Float[jax.Array, ""]
Events = Float[jax.Array, " event"]
# A function whose argument reaches this size may rise and fall again between the stages of one step.
_STEEP_EXPONENT = 10
# A number of cycles that is this near to a whole number, in units of its own rounding, is whole.
_ROUNDINGS = 16


class Given(NamedTuple):
    """What holds throughout a piece, besides the parameters that are constant in it."""

    # The fields of each Periodic and Steps.
    cycles: dict[str, Arrays]
    # How many pieces came before, and the length of each.
    number: Scalar
    span: Scalar
    # The size below which a variable's error is absolute and not relative.
    least: Vector
    extras: Any
    unrelated: Arrays | None


class Season(NamedTuple):
    """What holds from one event to the next."""

    start: Scalar
    # The value of each Steps, and the phase of each Periodic at the start.
    held: Arrays
    phases: Arrays
    # Each clock at the start, and its speed.
    clocks: dict[str, tuple[jax.Array, jax.Array]]


def joined(arrays: Any) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x) for x in arrays)])


def sine(cycles: jax.Array) -> jax.Array:
    """sin(2π cycles) to rounding. On a CPU, XLA's own calls the C library once for each element."""
    nearest = cycles - lax.stop_gradient(jnp.floor(cycles + 0.5))
    x = 2 * math.pi * jnp.where(nearest > 0.25, 0.5 - nearest, jnp.where(nearest < -0.25, -0.5 - nearest, nearest))
    series: jax.Array | float = 0.0
    for power in range(21, 0, -2):
        series = series * (x * x) + (-1) ** (power // 2) / math.factorial(power)
    return jnp.clip(x * series, -1, 1)


def spare(cycles: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A number of cycles as the nearest whole number and the rest, which is zero if only rounding made it."""
    whole = lax.stop_gradient(jnp.floor(cycles + 0.5))
    rest = cycles - whole
    is_whole = jnp.abs(rest) <= _ROUNDINGS * jnp.finfo(rest.dtype).eps * jnp.abs(whole)
    return whole, rest - lax.stop_gradient(jnp.where(is_whole, rest, 0))


@dataclass(frozen=True)
class System:
    stepper: FlowStepper
    measure: Measure | None

    @property
    def term_count(self) -> int:
        return 0 if self.measure is None else self.measure.count

    @functools.cached_property
    def _waves(self) -> list[str]:
        return [form.name for form in self.stepper.plan.structure.forms if form.varies_as(Periodic)]

    @functools.cached_property
    def _schedules(self) -> list[str]:
        return [form.name for form in self.stepper.plan.structure.forms if form.varies_as(Steps)]

    def variables(self, y: Float[jax.Array, "variable ..."]) -> Arrays:
        found, first = {}, 0
        for name, shape in self.stepper.shapes.items():
            last = first + math.prod(shape)
            found[name], first = y[first:last].reshape(shape + y.shape[1:]), last
        return found

    def vector(self, variables: Arrays) -> Vector:
        return joined(variables[name] for name in self.stepper.shapes)

    def _recurring(self, values: Arrays, given: Given) -> list[tuple[Scalar, Scalar]]:
        """The first time and the period of each event: the pulses, and then the steps."""
        steps = [(t, given.cycles[name]["period"]) for name in self._schedules for t in given.cycles[name]["times"]]
        return [*self.stepper.pulse_times(values), *steps]

    def calendar(self, values: Arrays, given: Given) -> tuple[Events, Events]:
        """When each event next falls, and how often it does in this piece. One on the border is the earlier piece's."""
        due, counts = [], []
        for at, period in self._recurring(values, given):
            whole, rest = spare(given.span / period)
            # The next piece counts from the very number at which this one stops, so none is lost or met twice.
            fuzz = _ROUNDINGS * jnp.finfo(rest.dtype).eps
            now, then = ((given.number + k) * rest - spare(at / period)[1] for k in (0, 1))
            passed, to_pass = (lax.stop_gradient(jnp.floor(x + fuzz * (1 + jnp.abs(x)))) for x in (now, then))
            due.append((passed + 1 - now) * period)
            counts.append(whole + to_pass - passed)
        return joined(due), joined(counts)

    def periods(self, values: Arrays, given: Given) -> Events:
        return joined(period for _, period in self._recurring(values, given))

    def season(self, values: Arrays, given: Given, time: Scalar, y: Vector, due: Events) -> Season:
        held, first = {}, len(self.stepper.pulse_times(values))
        for name in self._schedules:
            fields = given.cycles[name]
            # The step that is due last is the one that came last.
            last = [lax.stop_gradient(x) for x in due[first : first + len(fields["times"])]]
            held[name], first = Steps._latest(list(fields["values"]), last, list(fields["times"])), first + len(last)
        phases = {}
        for name in self._waves:
            fields = given.cycles[name]
            before = given.number * spare(given.span / fields["period"])[1]
            phases[name] = fields["phase"] + time / fields["period"] + (before - lax.stop_gradient(jnp.floor(before)))
        clocks, variables = {}, self.variables(y)
        if names := steady_clocks(self.stepper.plan.outline):
            speeds = self.stepper.change(values | held, variables)
            clocks = {name: (variables[name], speeds[name]) for name in names}
        return Season(time, held, phases, clocks)

    def _moving(self, given: Given, season: Season, elapsed: Scalar) -> tuple[Arrays, Arrays]:
        """The waves and the clocks."""
        waves = {}
        for name, phase in season.phases.items():
            fields = given.cycles[name]
            waves[name] = fields["centre"] + fields["amplitude"] * sine(phase + elapsed * (1 / fields["period"]))
        return waves, {name: start + speed * elapsed for name, (start, speed) in season.clocks.items()}

    def slopes(self, values: Arrays, given: Given, season: Season, elapsed: Scalar, y: Vector) -> Slopes:
        waves, clocks = self._moving(given, season, elapsed)
        values, variables = values | season.held | waves, self.variables(y) | clocks
        terms = jnp.zeros(0)
        if self.measure is not None:
            terms = self.measure.terms(values, variables, given.extras, given.unrelated)
        return self.vector(self.stepper.change(values, variables)), terms

    def next_turn(self, given: Given, season: Season, margin: Scalar) -> Scalar:
        """How long until a wave next peaks or bottoms out. In between, it passes any threshold at most once."""
        turn = jnp.full((), np.inf)
        for name, phase in season.phases.items():
            period = given.cycles[name]["period"]
            halves = 2 * phase - 0.5
            turn = jnp.minimum(turn, (jnp.floor(halves + 2 * margin / period) + 1 - halves).min() * period / 2)
        return lax.stop_gradient(turn)

    def _equations(self, moving: tuple[Arrays, Arrays], fixed: Arrays, variables: Arrays) -> Any:
        return self.stepper.as_written(fixed | moving[0], variables | moving[1])

    def _landmarks(self, values: Arrays, given: Given, season: Season, elapsed: Scalar) -> landmarks.Landmarks:
        shapes = {name: jax.ShapeDtypeStruct(s, elapsed.dtype) for name, s in self.stepper.shapes.items()}
        return landmarks.find(self._equations, self._moving(given, season, elapsed), values | season.held, shapes)

    @functools.cached_property
    def _found(self) -> landmarks.Landmarks:
        plan, zero = self.stepper.plan, jax.ShapeDtypeStruct((), jnp.result_type(float))
        values = {form.name: zero.update(shape=form.shape) for form in plan.structure.forms}
        variables = {name: zero.update(shape=shape) for name, shape in self.stepper.shapes.items()}
        moving = {name: values[name] for name in self._waves}, {n: variables[n] for n in steady_clocks(plan.outline)}
        return jax.eval_shape(functools.partial(landmarks.find, self._equations), moving, values, variables)

    @property
    def has_switches(self) -> bool:
        return bool(self._found.marks)

    @property
    def has_landmarks(self) -> bool:
        return bool(self._found.marks or self._found.exponents or self._found.divisors)

    def is_steep(self, values: Arrays, given: Given, season: Season, elapsed: Scalar) -> jax.Array:
        exponents = joined([jnp.zeros(1), *self._landmarks(values, given, season, elapsed).exponents])
        return (jnp.abs(exponents).max() > _STEEP_EXPONENT) | bool(self._found.divisors)

    def marks(self, values: Arrays, given: Given, season: Season, elapsed: Scalar, steep: Scalar) -> jax.Array:
        """Numbers that are the same at two times only if nothing sudden happens between them."""
        at = functools.partial(self._landmarks, values, given, season)
        if sum(x.size for x in jax.tree.leaves((season.phases, [x for x, _ in season.clocks.values()]))) > 1:
            # A sum of waves peaks where none of them does.
            found, rising = jax.jvp(at, (elapsed,), (jnp.ones_like(elapsed),))
            marks = [*found.marks, *((x > 0).astype(float) for x in rising.gaps)]
            sums = [*found.sums, *rising.exponents, *rising.divisors]
        else:
            found = at(elapsed)
            marks, sums = found.marks, found.sums
        return joined([*marks, *(jnp.where(x > 0, steep, 0) for x in sums if found.exponents or found.divisors)])

    def pulse(
        self, values: Arrays, given: Given, season: Season, elapsed: Scalar, y: Vector, number: int
    ) -> tuple[Vector, jax.Array]:
        """The variables after a pulse, and what it adds to the integrals."""
        stepper, logs = self.stepper, self.variables(y)
        values = values | season.held | self._moving(given, season, elapsed)[0]
        now = stepper.moment(values, logs)
        pulse = equations.pulses(now.model, now.N, now.state, now.factors)[number]
        after = dict(logs)
        for name, x in (pulse.state or {}).items():
            # A population that took part at the floor goes back down by as much.
            depth = jnp.where(logs[name] == -np.inf, 0, jnp.minimum(logs[name] - floor(y), 0))
            after[name] = safe_log(x) + depth if stepper.is_density(name) else x
        if not stepper.plan.clamped:
            grown = logs["N"] + safe_log(stepper.of_residents(pulse.growth))
            after["N"] = jnp.where(density(logs["N"]) == 0, logs["N"], grown)
        if self.measure is None or self.measure.in_pulse is None:
            return self.vector(after), jnp.zeros(self.term_count)
        return self.vector(after), self.measure.in_pulse(values, logs, given.extras, given.unrelated, number)
