"""The choice of each step's length, for one cell."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcoexist.engine.dynamics.ode import laps, methods, saltation
from jaxcoexist.engine.dynamics.ode.methods import Slopes, Step, Vector
from jaxcoexist.engine.dynamics.ode.system import Piece, Scalar, Season, System, joined
from jaxcoexist.numerics.arrays import choose

#: The relative error that a step is allowed.
TOLERANCE = {"float64": 1e-7, "float32": 1e-5}
# A step is this share of the longest that its error would allow, and changes within these factors.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.1, 5
# Tsit5 damps a mode of rate λ while hλ is below 3.5, and keeps the amplitude of an oscillation while it is below 1.2.
_DAMPED, _OSCILLATING = 3.0, 1.2
# A cell is stiff once stability has set this many of its steps, if the rest of the piece would take this many more.
_STIFF_SEEN, _STIFF_AHEAD = 200, 4000
# Steps in one piece, after which a cell is given up. An implicit step costs as much as hundreds of explicit ones.
MOST_STEPS = {False: 200_000, True: 20_000}
# As a share of the piece. No smooth equations need a step this short.
_SHORTEST = 1e-30
# A term that is smaller than this needs no more digits.
_LEAST_TERM = 1e-4
# A step that took a variable through zero is tried again for this share of the way there.
_TOWARDS_ZERO = 0.98
#: The work was too much, or no step was short enough.
GAVE_UP, STUCK = 1.0, 2.0


class Leg(NamedTuple):
    """A stretch of time in which the equations are smooth."""

    season: Season
    length: Scalar
    # Forcing is taken no nearer to either end than this, so that it is on the right side of a switch.
    margin: Scalar


class Pace(NamedTuple):
    """What one step tells the next. Nothing is differentiated through it."""

    h: Scalar
    # A power iteration, of one turn a step, follows the Jacobian's fastest mode and how far it stretches it.
    direction: Vector
    stretch: Scalar


class Tally(NamedTuple):
    """Since the start of the piece. Nothing is differentiated through it."""

    high: Vector
    low: Vector
    # A bound on the error of the integral of growth.
    error: Scalar
    steps: Scalar
    stiff_steps: Scalar
    # 0, GAVE_UP or STUCK.
    failed: Scalar

    def seeing(self, y: Vector) -> Tally:
        y = lax.stop_gradient(y)
        return self._replace(high=jnp.where(y > self.high, y, self.high), low=jnp.where(y < self.low, y, self.low))


class Stride(NamedTuple):
    going: Bool[jax.Array, ""]
    elapsed: Scalar
    y: Vector
    integrals: Float[jax.Array, " term"]
    slopes: Slopes
    pace: Pace
    tally: Tally
    passage: laps.Passage | None

    def point(self, leg: Leg) -> laps.Point:
        return laps.Point(leg.season.start + self.elapsed, self.y, self.integrals, self.slopes)


def largest(*arrays: jax.Array) -> Scalar:
    return jnp.abs(joined([jnp.zeros(1), *arrays])).max()


def no_pace(y: Vector) -> Pace:
    return Pace(jnp.zeros(()), _irregular(y), jnp.zeros(()))


def first_pace(pace: Pace, year: Scalar) -> Pace:
    """A block's first steps are short, so that the power iteration is under way before stability is at stake."""
    return lax.stop_gradient(pace._replace(h=jnp.where(pace.h > 0, pace.h, year / 32)))


def _irregular(y: Vector) -> Vector:
    return jnp.asarray(np.cos(1.0 + 2 * np.arange(len(y)) ** 2), y.dtype)


def _field(system: System, piece: Piece, leg: Leg, elapsed: Scalar) -> methods.Field:
    # The stages share one trace.
    @jax.jit
    def field(time: Scalar, y: Vector) -> Slopes:
        time = elapsed + time
        if system.has_switches:
            inside = jnp.maximum(jnp.minimum(time, leg.length - leg.margin), leg.margin)
            time += lax.stop_gradient(inside - time)
        return system.slopes(piece, leg.season, time, y)

    return field


def sizes(system: System, piece: Piece, *ys: Vector) -> Vector:
    """What an error in each variable is relative to. A log's error is relative as it is."""
    size = piece.least
    for y in ys:
        size = jnp.maximum(size, jnp.abs(y))
    return lax.stop_gradient(jnp.where(system.densities, 1, size))


def _term_sizes(piece: Piece, terms: jax.Array, h: Scalar) -> jax.Array:
    # The integral of growth is a log.
    size = 1 + jnp.abs(h * terms) if piece.of_growth else piece.span * (_LEAST_TERM + jnp.abs(terms))
    return lax.stop_gradient(jnp.where(size < np.inf, size, 1))


def _stable(pace: Pace, image: Vector) -> tuple[Pace, Scalar]:
    """The power iteration a turn later, and the longest stable step.

    At an equilibrium the error is zero, and would allow a step at which perturbations, and so derivatives, explode.
    """
    stretch = jnp.sqrt(joined([jnp.zeros(1), image * image]).sum())
    usable = (stretch > 0) & (stretch < np.inf)
    direction = jnp.where(usable, image * (1 / stretch), _irregular(image))
    stretch = jnp.where(usable, stretch, 0)
    # A damped mode turns the direction right round, and an oscillation does not.
    reversal = jnp.clip(-joined([jnp.zeros(1), direction * pace.direction]).sum(), 0, 1)
    reach = _OSCILLATING + (_DAMPED - _OSCILLATING) * reversal**8
    # Over two turns, an oscillation's stretch is its rate, however unequal the variables' scales.
    rate = jnp.where(pace.stretch > 0, jnp.sqrt(stretch * pace.stretch), stretch)
    return Pace(pace.h, direction, stretch), reach / rate


def begin(system: System, piece: Piece, leg: Leg, y: Vector, pace: Pace) -> tuple[Slopes, Pace]:
    """The slopes at the start of a leg, and the pace with which to set out."""
    field, zero = _field(system, piece, leg, jnp.zeros(())), jnp.zeros(())
    if system.plan.mode.stiff:
        return field(zero, y), pace
    size = sizes(system, piece, y)
    slopes, image = methods.slopes_and_image(field, zero, y, pace.direction * size)
    pace, stable = _stable(pace, image / size)
    return slopes, pace._replace(h=jnp.minimum(pace.h, stable))


def _step(system: System, piece: Piece, field: methods.Field, now: Stride, h: Scalar) -> Step:
    size = sizes(system, piece, now.y)
    if not system.plan.mode.stiff:
        return methods.explicit(field, now.y, now.slopes, h, now.pace.direction * size)
    from jaxcoexist.engine.dynamics.ode import implicit

    scales = size, _term_sizes(piece, now.slopes[1], h)
    return implicit.step(field, now.y, now.slopes, h, scales, TOLERANCE[now.y.dtype.name])


def _errors(system: System, piece: Piece, now: Stride, step: Step, h: Scalar) -> tuple[Scalar, Scalar]:
    """A step's error as a multiple of what is allowed, and a bound on what it does to the integral of growth."""
    errors, (_, terms) = lax.stop_gradient((step.errors, step.slopes))
    of_state = largest(errors[0] / sizes(system, piece, now.y, step.y))
    # A term that is not a number spoils its own integral, and does not hold up the rest.
    of_terms, terms = (jnp.where(jnp.abs(x) < np.inf, x, 0) for x in (errors[1], terms))
    excess = jnp.maximum(of_state, largest(of_terms / _term_sizes(piece, terms, h)))
    # An error in the state reaches growth once in full, or for as long as the step lasts.
    return excess / TOLERANCE[h.dtype.name], largest(of_terms) + of_state * (1 + h * largest(terms))


def _reach(system: System, piece: Piece, before: Vector, after: Vector) -> Scalar:
    """The share of a step that may be taken. A variable must come near to zero before it passes through.

    S/(K + S) is near 1 on both sides of zero, so with a tiny K a resource could run out and no error show.
    """
    before, after = lax.stop_gradient((before, after))
    leaps = jnp.where(system.densities, False, (before * after < 0) & (jnp.abs(before) > piece.least))
    return joined([jnp.ones(1), jnp.where(leaps, _TOWARDS_ZERO * before / (before - after), 1)]).min()


def _next_pace(system: System, piece: Piece, now: Stride, step: Step, wanted: Scalar) -> tuple[Pace, jax.Array]:
    """After a step that was accepted, and whether stability rather than error sets it."""
    if system.plan.mode.stiff:
        return now.pace._replace(h=wanted), jnp.zeros((), bool)
    pace, stable = _stable(now.pace, step.image / sizes(system, piece, now.y))
    return pace._replace(h=jnp.minimum(wanted, stable)), stable < wanted


def attempt(system: System, piece: Piece, leg: Leg, now: Stride) -> Stride:
    """Try one step. The last ends exactly with the leg, and so carries the derivative of the leg's length."""
    is_last = now.pace.h >= leg.length - now.elapsed
    h = jnp.where(is_last, leg.length - now.elapsed, now.pace.h)
    field = _field(system, piece, leg, now.elapsed)
    step = _step(system, piece, field, now, h)
    if system.plan.mode.saltation and system.space.uses.switches:
        jump = saltation.jump(
            field, lambda t, y: system.thresholds(piece, leg.season, now.elapsed + t, y), now.y, step.y, h
        )
        step = step._replace(y=step.y + jump, slopes=field(h, step.y + jump))
    taken = lax.stop_gradient(h)
    excess, error = _errors(system, piece, now, step, jnp.abs(taken))
    reach = _reach(system, piece, now.y, step.y)
    accepted = (excess <= 1) & (reach >= 1)

    factor = jnp.clip(_SAFETY * jnp.exp(-0.2 * jnp.log(excess + 1e-20)), _MOST_SHRINKING, _MOST_GROWTH)
    wanted = taken * jnp.where(excess < np.inf, factor, _MOST_SHRINKING)
    wanted = jnp.where((excess <= 1) & (reach < 1), taken * reach, wanted)
    pace, capped = _next_pace(system, piece, now, step, jnp.where(is_last, jnp.maximum(wanted, now.pace.h), wanted))
    tally = now.tally.seeing(step.y)._replace(error=now.tally.error + error, stiff_steps=now.tally.stiff_steps + capped)
    integrals = now.integrals + step.integrals
    moved = Stride(now.going, now.elapsed + taken, step.y, integrals, step.slopes, pace, tally, now.passage)
    if piece.origin and now.passage:
        moved = moved._replace(passage=laps.passage(piece.origin, now.point(leg), moved.point(leg), now.passage))
    after = choose(accepted, moved, now._replace(pace=now.pace._replace(h=wanted)))

    finished = accepted & is_last
    failed = jnp.where(finished, 0, _failure(piece, leg, after, system.plan.mode.stiff))
    tally = after.tally._replace(steps=now.tally.steps + 1, failed=failed)
    return after._replace(going=~finished & (failed == 0), tally=tally)


def _failure(piece: Piece, leg: Leg, now: Stride, stiff: bool) -> Scalar:
    h, ahead = now.pace.h, piece.span - leg.season.start - now.elapsed
    moves = (now.elapsed + h > now.elapsed) & (h > _SHORTEST * piece.span)
    too_stiff = (now.tally.stiff_steps > _STIFF_SEEN) & (ahead > _STIFF_AHEAD * h) & (now.pace.stretch * h > 1)
    return jnp.where(moves, jnp.where(too_stiff | (now.tally.steps > MOST_STEPS[stiff]), GAVE_UP, 0), STUCK)
