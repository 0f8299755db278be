"""Take every cell through a piece of time, from one event to the next.

A leg ends at a pulse, at a step of a schedule, at the turn of a wave, or at a switch that bisection has found. The
cells take their own steps within a leg, and wait for each other at its end.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.steppers.ode import control
from jaxcoexist.engine.steppers.ode.control import GAVE_UP, STUCK, Leg, Pace, Stride, Tally, choose, largest
from jaxcoexist.engine.steppers.ode.methods import Vector
from jaxcoexist.engine.steppers.ode.system import Events, Given, Scalar, System, joined

# As a share of the piece, how closely a switch is located. It is some hundred times the rounding of the time.
_RESOLUTION = {"float64": 2.0**-43, "float32": 2.0**-20}
# A cell is given up if the doubt about when its switches fall could move a variable by this share in one leg.
_MOST_DOUBT = 1e-3
# A log density that has risen this far in the piece in which the solver sticks was on its way to infinity.
_BLOWN_UP = {"float64": 10, "float32": 5}
# So was one that has all but overflowed in single precision.
_HUGE = 80


class Progress(NamedTuple):
    going: Scalar
    time: Scalar
    y: Vector
    integrals: Float[jax.Array, " term"]
    pace: Pace
    tally: Tally
    # When each event is next due, and how many more times in this piece.
    due: Events
    counts: Events
    # Whether the last leg ended at a switch.
    switched: Scalar


class _Route(NamedTuple):
    leg: Leg
    # One for the event that ends the leg, if any does.
    fires: Events
    is_last: Scalar
    switches: Scalar


class _Bracket(NamedTuple):
    going: Scalar
    # The marks are as at the start of the leg at one time, and not at the other.
    same: Scalar
    changed: Scalar
    found: Scalar
    marks: jax.Array
    steep: Scalar


def _start(system: System, values: Arrays, y: Vector, given: Given, pace: Pace, active: Scalar) -> Progress:
    zero, seen = jnp.zeros(()), lax.stop_gradient(y)
    due, counts = system.calendar(values, given)
    # A period that is not above zero has no calendar.
    sound = (largest(jnp.where(seen == -np.inf, 0, seen), due) < np.inf) & (largest(jnp.minimum(due, 0)) == 0)
    tally = Tally(seen, seen, zero, zero, zero, jnp.where(sound, 0, active))
    integrals = jnp.zeros(system.term_count)
    return Progress(jnp.where(sound, active, 0), zero, y, integrals, pace, tally, due, counts, zero)


def _route(system: System, values: Arrays, given: Given, now: Progress) -> _Route:
    """The next leg, as far as the calendar and the waves tell. Events that coincide take a leg each, of no length."""
    season = system.season(values, given, now.time, now.y, now.due)
    margin = lax.stop_gradient(_RESOLUTION[now.y.dtype.name] * given.span)
    end, which = given.span, jnp.full((), -1.0)
    for k in range(len(now.due)):
        sooner = (now.counts[k] > 0) & ((which < 0) | (now.due[k] < end))
        end, which = jnp.where(sooner, now.due[k], end), jnp.where(sooner, k, which)
    turn = system.next_turn(given, season, margin)
    turns = turn < end - now.time - margin
    fires = joined(jnp.where((which == k) & ~turns, 1.0, 0.0) for k in range(len(now.due)))
    leg = Leg(season, jnp.where(turns, turn, end - now.time), jnp.zeros(()))
    return _Route(leg, fires, jnp.where((which < 0) & ~turns, 1.0, 0.0), jnp.zeros(()))


def _bracket(system: System, values: Arrays, given: Given, leg: Leg, going: Scalar) -> _Bracket:
    margin = _RESOLUTION[going.dtype.name] * given.span
    ends = margin, leg.length - margin
    first, last = (system.is_steep(values, given, leg.season, time) for time in ends)
    steep = jnp.where(first | last, 1.0, 0.0)
    before, after = (system.marks(values, given, leg.season, time, steep) for time in ends)
    found = jnp.where((largest(after - before) > 0) & (ends[1] > ends[0]), going, 0)
    return _Bracket(found, *ends, found, before, steep)


def _halve(system: System, values: Arrays, given: Given, leg: Leg, now: _Bracket) -> _Bracket:
    middle = (now.same + now.changed) / 2
    differs = largest(system.marks(values, given, leg.season, middle, now.steep) - now.marks) > 0
    same, changed = jnp.where(differs, now.same, middle), jnp.where(differs, middle, now.changed)
    wide = changed - same > _RESOLUTION[middle.dtype.name] * given.span / 4
    return choose(now.going > 0, now._replace(going=jnp.where(wide, 1.0, 0.0), same=same, changed=changed), now)


def _cut(system: System, values: Arrays, given: Given, route: _Route, bracket: _Bracket) -> _Route:
    """The same leg, up to its first switch. That falls at a fixed share of the piece, if the period is changed."""
    start = route.leg.season.start
    end = given.span * lax.stop_gradient((start + bracket.changed) / given.span)
    length = bracket.changed + (end - start - lax.stop_gradient(end - start))
    shorter = _Route(route.leg._replace(length=length), 0 * route.fires, jnp.zeros(()), jnp.ones(()))
    route = choose(bracket.found > 0, shorter, route)
    margin = jnp.minimum(_RESOLUTION[end.dtype.name] * given.span, jnp.maximum(route.leg.length, 0) / 2)
    return route._replace(leg=route.leg._replace(margin=lax.stop_gradient(margin)))


def _set_out(system: System, values: Arrays, given: Given, leg: Leg, now: Progress) -> Stride:
    stride = Stride(now.going, jnp.zeros(()), now.y, now.integrals, (now.y, now.integrals), now.pace, now.tally)
    return control.begin(system, values, given, leg, stride)


def _doubt(system: System, given: Given, leg: Leg, before: Progress, after: Stride) -> Scalar:
    """What the rounding of a leg's ends may have done, if both are switches or one is the turn of a wave."""
    eps, length = jnp.finfo(leg.length.dtype).eps, jnp.maximum(leg.length, leg.margin)
    share = _RESOLUTION[length.dtype.name] * given.span / (4 * length)
    for name in leg.season.phases:
        # A wave is flat at its top, so the time at which it passes a threshold there is ill determined.
        share += eps * (given.cycles[name]["period"] / (2 * np.pi * length)) ** 2
    change = jnp.where(before.y == -np.inf, 0, after.y - before.y) / control.sizes(system, given, before.y, after.y)
    gained = after.integrals - before.integrals if system.measure and system.measure.of_growth else jnp.zeros(0)
    moved = largest(change, jnp.where(jnp.abs(gained) < np.inf, gained, 0))
    return lax.stop_gradient(jnp.where(moved > 0, jnp.minimum(share, 1) * moved, 0))


def _arrive(system: System, values: Arrays, given: Given, route: _Route, before: Progress, end: Stride) -> Progress:
    y, integrals, tally = end.y, end.integrals, end.tally
    doubt = jnp.where(route.switches + before.switched > 0, _doubt(system, given, route.leg, before, end), 0)
    failed = (tally.failed > 0) | (doubt > _MOST_DOUBT) | (tally.steps > control.MOST_STEPS[system.stepper.plan.stiff])
    for k in range(len(system.stepper.pulse_times(values))):
        pulsed, gained = system.pulse(values, given, route.leg.season, route.leg.length, y, k)
        y, integrals = choose((route.fires[k] > 0) & ~failed, (pulsed, integrals + gained), (y, integrals))
    after = Progress(
        jnp.where(failed | (route.is_last > 0), 0.0, 1.0),
        before.time + route.leg.length,
        y,
        integrals,
        end.pace,
        tally.seeing(y)._replace(error=tally.error + doubt, failed=jnp.maximum(tally.failed, failed * GAVE_UP)),
        before.due + route.fires * system.periods(values, given),
        before.counts - route.fires,
        route.switches,
    )
    return choose(before.going > 0, after, before)


def _finish(system: System, values: Arrays, first: Vector, last: Progress) -> Progress:
    """A density that reaches infinity in finite time is unbounded; any other failure is not a number."""
    soared = (last.tally.failed == STUCK) & (last.y > first + _BLOWN_UP[first.dtype.name])
    blown_up = system.stepper.densities & (soared | (last.y > _HUGE))
    # A product spoils the derivatives too.
    failed = last.tally.failed > 0
    spoilt = jnp.where(failed, np.nan, 1)
    y = jnp.where(failed & blown_up, np.inf, spoilt * last.y)
    return last._replace(y=y, integrals=spoilt * last.integrals, tally=last.tally.seeing(y))


def spread(tree: Any, lanes: tuple[int, ...]) -> Any:
    """With a place for every cell, as what a loop carries must have."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-3], 1, *lanes)), tree)


def _while_any(body: Callable[[Any], Any], start: Any, lanes: tuple[int, ...]) -> Any:
    def any_going(now: Any) -> jax.Array:
        return (jax.tree.leaves(now.going)[0] > 0).any()

    return lax.while_loop(any_going, lambda now: spread(body(now), lanes), spread(start, lanes))


def march(
    system: System, cells: Cells, lanes: tuple[int, ...], values: Any, given: Given, y: Any, pace: Pace, active: Any
) -> Progress:
    """Cells that are not ``active`` stay as they are. The arrays are in the layout of ``cells``."""

    def each(function: Callable[..., Any], *arguments: Any) -> Any:
        # The second argument of a lifted function is for named variables, and these have none.
        return cells.lift(lambda values, _, *rest: function(system, values, *rest))(values, {}, *arguments)

    def leg(now: Progress) -> Progress:
        route = each(_route, given, now)
        if system.has_landmarks:
            fixed = lax.stop_gradient((given, route.leg))
            first = lax.stop_gradient(each(_bracket, *fixed, now.going))
            bracket = _while_any(lambda x: lax.stop_gradient(each(_halve, *fixed, x)), first, lanes)
            route = each(_cut, given, route, bracket)
        step = functools.partial(each, control.attempt, given, route.leg)
        return each(_arrive, given, route, now, _while_any(step, each(_set_out, given, route.leg, now), lanes))

    return each(_finish, y, _while_any(leg, each(_start, y, given, pace, active), lanes))
