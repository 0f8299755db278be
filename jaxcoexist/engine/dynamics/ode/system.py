"""A continuous model as the solver sees it: one vector of variables, its slopes at any time, and its events.

Every method is a function of one cell. Time is cut into equal *pieces*, and is counted from the start of a piece.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.dynamics.base import Moment, Terms, moment_of
from jaxcoexist.engine.dynamics.ode import events
from jaxcoexist.engine.dynamics.ode.laps import Origin
from jaxcoexist.engine.dynamics.ode.methods import Slopes, Vector
from jaxcoexist.engine.dynamics.space import Evaluation, Space, density, moved
from jaxcoexist.engine.symbolic.timing import steady_clocks
from jaxcoexist.env import Periodic, Steps
from jaxcoexist.numerics.wide import safe_log

Scalar = Float[jax.Array, ""]
Events = Float[jax.Array, " event"]
# A function whose argument reaches this size may rise and fall again between the stages of one step.
_STEEP_EXPONENT = 10
#: Where events cannot be seen, the solver stops this many times in each cycle.
BLIND_LEGS = 256
# A number of cycles that is this near to a whole number, in units of its own rounding, is whole.
_ROUNDINGS = 16


class Piece(NamedTuple):
    """What holds throughout a piece of time."""

    values: Arrays
    # The fields of each Periodic and Steps.
    cycles: dict[str, Arrays]
    # How many pieces came before, and the length of each.
    number: Scalar
    span: Scalar
    # The size below which a variable's error is absolute and not relative.
    least: Vector
    observe: Callable[[Moment], Terms]
    terms: int
    of_growth: bool
    origin: Origin | None


class Season(NamedTuple):
    """What holds from one event to the next."""

    start: Scalar
    # The value of each Steps, and the phase of each Periodic at the start.
    held: Arrays
    phases: Arrays
    # Each clock at the start, and its speed.
    clocks: dict[str, tuple[jax.Array, jax.Array]]


def joined(arrays: Iterable[jax.Array]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x) for x in arrays)])


def sine(cycles: jax.Array) -> jax.Array:
    """sin(2π cycles) to rounding. The usual sine calls the C library once for each cell."""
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


class System:
    def __init__(self, space: Space) -> None:
        self.space, self.plan = space, space.plan
        self.layout = space.layout
        #: Which of its entries are logs.
        self.densities = self.layout.by_name(space.is_density)
        self._waves = [spec.name for spec in self.plan.structure.specs if spec.varies_as(Periodic)]
        self._schedules = [spec.name for spec in self.plan.structure.specs if spec.varies_as(Steps)]

    def evaluate(self, values: Arrays, variables: Arrays) -> tuple[Arrays, Moment]:
        """How fast the variables change, with densities as logs, and what an observer sees."""
        space = self.space
        plain = space.on_densities(density, variables)
        found = space.evaluate(values, plain, log=True)
        change = space.on_densities(lambda x, dx: dx / jnp.where(x == 0, 1, x), plain, found.other)
        change["N"] = jnp.where((plain["N"] == 0) | self.plan.mode.clamped, 0, space.of_residents(found.growth))
        return change, moment_of(space, values, plain, found)

    def pulse_times(self, values: Arrays) -> list[tuple[Scalar, Scalar]]:
        """When each pulse falls in its cycle, and the cycle's length. Neither depends on the state."""
        if not self.plan.structure.pulsed:
            return []
        _, now = self.evaluate(values, {name: jnp.zeros(shape) for name, shape in self.layout.shapes.items()})
        return [(pulse.at, pulse.every) for pulse in model_calls.pulses(now.model, now.N, now.state, now.factors)]

    def _recurring(self, piece: Piece) -> list[tuple[Scalar, Scalar]]:
        """The first time and the period of each event: the pulses, and then the steps."""
        steps = [(t, piece.cycles[name]["period"]) for name in self._schedules for t in piece.cycles[name]["times"]]
        return [*self.pulse_times(piece.values), *steps]

    def calendar(self, piece: Piece) -> tuple[Events, Events]:
        """When each event next falls, and how often it does in this piece. One on the border is the earlier piece's."""
        due, counts = [], []
        for at, period in self._recurring(piece):
            whole, rest = spare(piece.span / period)
            # The next piece counts from the very number at which this one stops, so none is lost or met twice.
            fuzz = _ROUNDINGS * jnp.finfo(rest.dtype).eps
            now, then = ((piece.number + k) * rest - spare(at / period)[1] for k in (0, 1))
            passed, to_pass = (lax.stop_gradient(jnp.floor(x + fuzz * (1 + jnp.abs(x)))) for x in (now, then))
            due.append((passed + 1 - now) * period)
            counts.append(whole + to_pass - passed)
        return joined(due), joined(counts)

    def periods(self, piece: Piece) -> Events:
        return joined(period for _, period in self._recurring(piece))

    def season(self, piece: Piece, time: Scalar, y: Vector, due: Events) -> Season:
        held, first = {}, len(self.pulse_times(piece.values))
        for name in self._schedules:
            fields = piece.cycles[name]
            # The step that is due last is the one that came last.
            last = [lax.stop_gradient(x) for x in due[first : first + len(fields["times"])]]
            held[name], first = Steps._latest(list(fields["values"]), last, list(fields["times"])), first + len(last)
        phases = {}
        for name in self._waves:
            fields = piece.cycles[name]
            before = piece.number * spare(piece.span / fields["period"])[1]
            phases[name] = fields["phase"] + time / fields["period"] + (before - lax.stop_gradient(jnp.floor(before)))
        clocks, variables = {}, self.layout.unpacked(y)
        if names := steady_clocks(self.plan.equations):
            speeds = self.evaluate(piece.values | held, variables)[0]
            clocks = {name: (variables[name], speeds[name]) for name in names}
        return Season(time, held, phases, clocks)

    def _moving(self, piece: Piece, season: Season, elapsed: Scalar) -> tuple[Arrays, Arrays]:
        """The waves and the clocks."""
        waves = {}
        for name, phase in season.phases.items():
            fields = piece.cycles[name]
            waves[name] = fields["centre"] + fields["amplitude"] * sine(phase + elapsed * (1 / fields["period"]))
        return waves, {name: start + speed * elapsed for name, (start, speed) in season.clocks.items()}

    def slopes(self, piece: Piece, season: Season, elapsed: Scalar, y: Vector) -> Slopes:
        waves, clocks = self._moving(piece, season, elapsed)
        change, now = self.evaluate(piece.values | season.held | waves, self.layout.unpacked(y) | clocks)
        return self.layout.packed(change), piece.observe(now)

    def next_turn(self, piece: Piece, season: Season, margin: Scalar) -> Scalar:
        """How long until a wave next peaks or bottoms out. In between, it passes any threshold at most once."""
        turn, parts = jnp.full((), np.inf), BLIND_LEGS if self.is_blind else 2
        for name, phase in season.phases.items():
            period = piece.cycles[name]["period"]
            passed = parts * (phase - 0.25)
            turn = jnp.minimum(turn, (jnp.floor(passed + parts * margin / period) + 1 - passed).min() * period / parts)
        return lax.stop_gradient(turn)

    def _equations(self, moving: tuple[Arrays, Arrays], fixed: Arrays, variables: Arrays) -> Evaluation:
        model = self.plan.structure.build(fixed | moving[0])
        return self.space.as_written(model, variables | moving[1], log=True)

    def _signs(self, piece: Piece, season: Season, elapsed: Scalar) -> events.Signs:
        shapes = {name: jax.ShapeDtypeStruct(s, elapsed.dtype) for name, s in self.layout.shapes.items()}
        return events.find(self._equations, self._moving(piece, season, elapsed), piece.values | season.held, shapes)

    @functools.cached_property
    def _found(self) -> events.Signs:
        plan, zero = self.plan, jax.ShapeDtypeStruct((), jnp.result_type(float))
        values = {spec.name: zero.update(shape=spec.shape) for spec in plan.structure.specs}
        variables = {name: zero.update(shape=shape) for name, shape in self.layout.shapes.items()}
        moving = {name: values[name] for name in self._waves}, {n: variables[n] for n in steady_clocks(plan.equations)}
        return jax.eval_shape(functools.partial(events.find, self._equations), moving, values, variables)

    @property
    def is_blind(self) -> bool:
        """Whether time goes into code in which events cannot be looked for."""
        return bool(self._found.unseen)

    @property
    def has_switches(self) -> bool:
        return bool(self._found.marks)

    @property
    def has_events(self) -> bool:
        return bool(self._found.marks or self._found.exponents or self._found.divisors)

    def is_steep(self, piece: Piece, season: Season, elapsed: Scalar) -> jax.Array:
        exponents = joined([jnp.zeros(1), *self._signs(piece, season, elapsed).exponents])
        return (jnp.abs(exponents).max() > _STEEP_EXPONENT) | bool(self._found.divisors)

    def marks(self, piece: Piece, season: Season, elapsed: Scalar, steep: Scalar) -> jax.Array:
        """Numbers that are the same at two times only if nothing sudden happens between them."""
        at = functools.partial(self._signs, piece, season)
        if sum(x.size for x in jax.tree.leaves((season.phases, [x for x, _ in season.clocks.values()]))) > 1:
            # A sum of waves peaks where none of them does.
            found, rising = jax.jvp(at, (elapsed,), (jnp.ones_like(elapsed),))
            marks = [*found.marks, *((x > 0).astype(float) for x in rising.gaps)]
            sums = [*found.sums, *rising.exponents, *rising.divisors]
        else:
            found = at(elapsed)
            marks, sums = found.marks, found.sums
        return joined([*marks, *(jnp.where(x > 0, steep, 0) for x in sums if found.exponents or found.divisors)])

    def thresholds(self, piece: Piece, season: Season, elapsed: Scalar, y: Vector) -> jax.Array:
        """Numbers that change sign where the slopes may jump, whether time or the state moves them."""

        def equations(moving: tuple[Arrays, Arrays], fixed: Arrays, _: None) -> Evaluation:
            return self._equations(moving, fixed, {})

        waves, clocks = self._moving(piece, season, elapsed)
        variables = self.space.on_densities(density, self.layout.unpacked(y)) | clocks
        return joined(events.find(equations, (waves, variables), piece.values | season.held, None).thresholds)

    def pulse(self, piece: Piece, season: Season, elapsed: Scalar, y: Vector, number: int) -> tuple[Vector, Terms]:
        """The variables after a pulse, and what it adds to the integrals."""
        space, logs = self.space, self.layout.unpacked(y)
        _, now = self.evaluate(piece.values | season.held | self._moving(piece, season, elapsed)[0], logs)

        def growth(model: Model, factors: Arrays) -> jax.Array:
            return safe_log(model_calls.pulses(model, now.N, now.state, factors)[number].growth)

        pulse = model_calls.pulses(now.model, now.N, now.state, now.factors)[number]
        after = logs | space.on_densities(moved, logs, space.followed(dict(pulse.state or {})))
        if not self.plan.mode.clamped:
            grown = logs["N"] + safe_log(space.of_residents(pulse.growth))
            after["N"] = jnp.where(density(logs["N"]) == 0, logs["N"], grown)
        terms = piece.observe(dataclasses.replace(now, growth=safe_log(pulse.growth), pulse=growth))
        return self.layout.packed(after), terms if piece.of_growth else jnp.zeros_like(terms)
