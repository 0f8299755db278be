"""Take one cell through a piece of time, from one event to the next.

A leg ends at a pulse, at a step of a schedule, at the turn of a wave, or at a switch that bisection has found.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcoexist.engine.dynamics.ode import control
from jaxcoexist.engine.dynamics.ode.control import GAVE_UP, STUCK, Leg, Pace, Stride, Tally, largest
from jaxcoexist.engine.dynamics.ode.laps import Passage
from jaxcoexist.engine.dynamics.ode.methods import Vector
from jaxcoexist.engine.dynamics.ode.system import Events, Piece, Scalar, System, joined
from jaxcoexist.numerics.arrays import choose

Truth = Bool[jax.Array, ""]
# As a share of the piece, how closely a switch is located. It is some hundred times the rounding of the time.
_RESOLUTION = {"float64": 2.0**-43, "float32": 2.0**-20}
# A cell is given up if the doubt about when its switches fall could move a variable by this share in one leg.
_MOST_DOUBT = 1e-3
# A log density that has risen this far in the piece in which the solver sticks was on its way to infinity.
_BLOWN_UP = {"float64": 10, "float32": 5}
# So was one that has all but overflowed in single precision.
_HUGE = 80


class Progress(NamedTuple):
    going: Truth
    time: Scalar
    y: Vector
    integrals: Float[jax.Array, " term"]
    pace: Pace
    tally: Tally
    # When each event is next due, and how many more times in this piece.
    due: Events
    counts: Events
    # Whether the last leg ended at a switch.
    switched: Truth
    passage: Passage | None


class _Route(NamedTuple):
    leg: Leg
    # One for the event that ends the leg, if any does.
    fires: Events
    is_last: Truth
    switches: Truth


def _start(system: System, piece: Piece, y: Vector, pace: Pace) -> Progress:
    zero, seen = jnp.zeros(()), lax.stop_gradient(y)
    due, counts = system.calendar(piece)
    # A period that is not above zero has no calendar.
    sound = (largest(jnp.where(seen == -np.inf, 0, seen), due) < np.inf) & (largest(jnp.minimum(due, 0)) == 0)
    tally = Tally(seen, seen, zero, zero, zero, jnp.where(sound, zero, GAVE_UP))
    integrals = jnp.zeros(piece.terms)
    passage = piece.origin and Passage(zero, zero, zero, integrals)
    return Progress(sound, zero, y, integrals, pace, tally, due, counts, jnp.zeros((), bool), passage)


def _route(system: System, piece: Piece, now: Progress) -> _Route:
    """The next leg, as far as the calendar and the waves tell. Events that coincide take a leg each, of no length."""
    season = system.season(piece, now.time, now.y, now.due)
    margin = lax.stop_gradient(_RESOLUTION[now.y.dtype.name] * piece.span)
    end, which = piece.span, jnp.full((), -1.0)
    for k in range(len(now.due)):
        sooner = (now.counts[k] > 0) & ((which < 0) | (now.due[k] < end))
        end, which = jnp.where(sooner, now.due[k], end), jnp.where(sooner, k, which)
    turn = system.next_turn(piece, season, margin)
    turns = turn < end - now.time - margin
    fires = joined(jnp.where((which == k) & ~turns, 1.0, 0.0) for k in range(len(now.due)))
    leg = Leg(season, jnp.where(turns, turn, end - now.time), jnp.zeros(()))
    return _Route(leg, fires, is_last=(which < 0) & ~turns, switches=jnp.zeros((), bool))


def _first_switch(system: System, piece: Piece, leg: Leg) -> tuple[Truth, Scalar]:
    """Whether anything switches within a leg, and the time just after it does."""
    margin = _RESOLUTION[leg.length.dtype.name] * piece.span
    first, last = margin, leg.length - margin
    is_steep = system.is_steep(piece, leg.season, first) | system.is_steep(piece, leg.season, last)
    # Its calls share one trace.
    marks = jax.jit(lambda time: system.marks(piece, leg.season, time, is_steep.astype(float)))
    before = marks(first)
    found = (largest(marks(last) - before) > 0) & (last > first)

    def halve(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        same, changed = bracket
        middle = (same + changed) / 2
        return choose(largest(marks(middle) - before) > 0, (same, middle), (middle, changed))

    _, changed = lax.while_loop(lambda ends: found & (ends[1] - ends[0] > margin / 4), halve, (first, last))
    return found, changed


def _cut(system: System, piece: Piece, route: _Route) -> _Route:
    """The same leg, up to its first switch. That falls at a fixed share of the piece, if the period is changed."""
    values, cycles, span, leg = lax.stop_gradient((piece.values, piece.cycles, piece.span, route.leg))
    found, changed = _first_switch(system, piece._replace(values=values, cycles=cycles, span=span), leg)
    start = route.leg.season.start
    end = piece.span * lax.stop_gradient((start + changed) / piece.span)
    length = changed + (end - start - lax.stop_gradient(end - start))
    shorter = _Route(route.leg._replace(length=length), 0 * route.fires, is_last=~found, switches=found)
    route = choose(found, shorter, route)
    margin = jnp.minimum(_RESOLUTION[end.dtype.name] * piece.span, jnp.maximum(route.leg.length, 0) / 2)
    return route._replace(leg=route.leg._replace(margin=lax.stop_gradient(margin)))


def _doubt(system: System, piece: Piece, leg: Leg, before: Progress, after: Stride) -> Scalar:
    """What the rounding of a leg's ends may have done, if both are switches or one is the turn of a wave."""
    eps, length = jnp.finfo(leg.length.dtype).eps, jnp.maximum(leg.length, leg.margin)
    share = _RESOLUTION[length.dtype.name] * piece.span / (4 * length)
    for name in leg.season.phases:
        # A wave is flat at its top, so the time at which it passes a threshold there is ill determined.
        share += eps * (piece.cycles[name]["period"] / (2 * np.pi * length)) ** 2
    change = jnp.where(before.y == -np.inf, 0, after.y - before.y) / control.sizes(system, piece, before.y, after.y)
    gained = after.integrals - before.integrals if piece.of_growth else jnp.zeros(0)
    moved = largest(change, jnp.where(jnp.abs(gained) < np.inf, gained, 0))
    return lax.stop_gradient(jnp.where(moved > 0, jnp.minimum(share, 1) * moved, 0))


def _arrive(system: System, piece: Piece, route: _Route, before: Progress, end: Stride) -> Progress:
    y, integrals, tally = end.y, end.integrals, end.tally
    doubt = jnp.where(route.switches | before.switched, _doubt(system, piece, route.leg, before, end), 0)
    failed = (tally.failed > 0) | (doubt > _MOST_DOUBT) | (tally.steps > control.MOST_STEPS[system.plan.mode.stiff])
    for k in range(len(system.pulse_times(piece.values))):
        pulsed, gained = system.pulse(piece, route.leg.season, route.leg.length, y, k)
        y, integrals = choose((route.fires[k] > 0) & ~failed, (pulsed, integrals + gained), (y, integrals))
    return Progress(
        ~failed & ~route.is_last,
        before.time + route.leg.length,
        y,
        integrals,
        end.pace,
        tally.seeing(y)._replace(error=tally.error + doubt, failed=jnp.maximum(tally.failed, failed * GAVE_UP)),
        before.due + route.fires * system.periods(piece),
        before.counts - route.fires,
        route.switches,
        end.passage,
    )


def _finish(system: System, first: Vector, last: Progress) -> Progress:
    """A density that reaches infinity in finite time is unbounded; any other failure is not a number."""
    soared = (last.tally.failed == STUCK) & (last.y > first + _BLOWN_UP[first.dtype.name])
    blown_up = system.densities & (soared | (last.y > _HUGE))
    # A product spoils the derivatives too.
    failed = last.tally.failed > 0
    spoilt = jnp.where(failed, np.nan, 1)
    y = jnp.where(failed & blown_up, np.inf, spoilt * last.y)
    return last._replace(y=y, integrals=spoilt * last.integrals, tally=last.tally.seeing(y))


def _leg(system: System, piece: Piece, now: Progress) -> Progress:
    route = _route(system, piece, now)
    if system.has_events:
        route = _cut(system, piece, route)
    slopes, pace = control.begin(system, piece, route.leg, now.y, now.pace)
    first = Stride(jnp.ones((), bool), jnp.zeros(()), now.y, now.integrals, slopes, pace, now.tally, now.passage)
    last = lax.while_loop(lambda x: x.going, functools.partial(control.attempt, system, piece, route.leg), first)
    return _arrive(system, piece, route, now, last)


def integrate(system: System, piece: Piece, y: Vector, pace: Pace) -> Progress:
    last = lax.while_loop(lambda x: x.going, functools.partial(_leg, system, piece), _start(system, piece, y, pace))
    return _finish(system, y, last)
