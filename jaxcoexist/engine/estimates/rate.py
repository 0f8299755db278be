"""An invader's long-run rate, with its error and status."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.dynamics.space import Role
from jaxcoexist.engine.estimates import settling
from jaxcoexist.engine.estimates.batches import Batches, Spread, as_run, dot, rounding
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import BATCHES, Schedule
from jaxcoexist.engine.totals import RETRY, History, Totals
from jaxcoexist.numerics.arrays import Array, library

# Each half of a run needs this many batches to be compared with the other.
_LEAST_BATCHES = 4
# One half of a run is quiet if its variance is this many times smaller: twenty times in amplitude.
_QUIET = 400
# The second half is calmer than the first if its variance is this many times smaller.
_CALMER = 4
# A transient that changes the rate by less than this between the halves is allowed for in the error.
_SLIGHT_CHANGE = 2e-4
# A straight line puts 75% of the variance between the halves, and chance reaches this once in five million times.
_SLOPING = 0.7
# A fall as 1/t puts 42% there, and a slow beat of several cycles next to none.
_CURVING = 0.3
# Independent batches are this correlated by chance once in a thousand times.
_LONG_MEMORY = 0.65
# At this skewness one or two batches hold nearly all of the variance, and widening the error is not enough.
_LOPSIDED = 3
# The share of the variance between batches at which a slow variable counts as moving the rate.
_FOLLOWS = 0.1
# The share of the variance that the residents' growth must explain before it is taken out.
_EXPLAINED = 0.99
# A cycle is in step with the batches if each ends within this share of its swing from where the last did.
_IN_STEP = 0.25


class _Halves(NamedTuple):
    # The first half's mean less the second's.
    change: Array
    # The second half's mean less the whole run's, and a bound on how far its batches lie from it.
    late_shift: Array
    late_spread: Array
    calming: Array
    one_is_quiet: Array

    @classmethod
    def of(cls, batches: Batches) -> _Halves:
        xp, half = library(batches.mean), len(batches.lengths) // 2
        early, late = batches.halves
        first, second = float(batches.lengths[:half].sum()), float(batches.lengths[half:].sum())
        excess = batches.times(batches.lengths[:half] ** 0.5, slice(half))
        within = early - excess**2 / first, late - excess**2 / second
        quiet = xp.maximum(*within) > _QUIET * xp.minimum(*within)
        change = excess * (1 / first + 1 / second)
        return cls(
            change=change,
            late_shift=-excess / second,
            late_spread=xp.sqrt(xp.maximum(within[1], 0) / float(batches.lengths[-1])),
            calming=_CALMER * within[1] < within[0],
            one_is_quiet=quiet,
        )

    def is_sloping(self, batches: Batches, *, random: bool) -> Array:
        between = -self.late_shift * float(batches.lengths[len(batches.lengths) // 2 :].sum()) * self.change
        # A drift that flattens out, as 1/t does, also shows in neighbouring batches. So would noise with a memory.
        is_curving = not random and (batches.correlation > _LONG_MEMORY) & ~self.one_is_quiet
        least = library(between).where(is_curving, _CURVING, _SLOPING)
        return (between > least * batches.squares) & (abs(self.change) > rounding(batches.mean))


def _less_residents_growth(
    batches: Batches, history: History, usable: Array, plan: Plan, schedule: Schedule
) -> tuple[Array, Array]:
    """The rate and its squared departures, less what the residents' own growth explains.

    A persisting resident's mean growth is zero, so its value in a finite run is pure error. That can be nearly all
    of the invader's error, as in the ln(Y1/Y2) identity.
    """
    xp, squares = library(batches.mean), batches.squares
    residents = (dynamics_for(plan).space.roles == Role.SPECIES)[:, None, None] & (history.first > -np.inf)
    changes = xp.diff(xp.where(residents, history.end, 0).sum(axis=1), axis=0)
    control = Batches.of(xp.where(usable & xp.isfinite(changes).all(axis=0), changes, 0), schedule)
    variation, products = control.squares, batches.times(control.departures)
    explains = (products**2 > _EXPLAINED * variation * squares) & (variation > (100 * rounding(control.mean)) ** 2)
    # One outlying batch, left by a transient, would fit perfectly and prove nothing.
    explains = explains & (2 * (control.departures**2).max(axis=0) < variation)
    slope = xp.where(explains, products / xp.where(explains, variation, 1), 0)
    return batches.mean - slope * control.mean, squares - slope * products


def _open_cycle(history: History, plan: Plan, schedule: Schedule) -> Array:
    """What the unfinished part of a cycle may add to a mean, where the cycle is so nearly in step with the blocks
    that every batch holds the same share of it. The invader is taken to respond as much as the residents do.
    """
    xp, dense = library(history.end), dynamics_for(plan).space.densities[:, None, None]
    arc = history.end.max(axis=0) - history.end.min(axis=0)
    creep, swing = abs(xp.diff(history.end, axis=0)).max(axis=0), (history.high - history.low)[1:].min(axis=0)
    in_step = dense & (creep < _IN_STEP * swing) & ~history.returned
    return xp.where(in_step, arc, 0).max(axis=0, initial=0) * schedule.uneven / schedule.steps


def _follows(batches: Batches, history: History, wandering: Array) -> Array:
    """Whether the rate follows a variable that wanders."""
    xp = library(batches.mean)
    if xp is np and not wandering.any():
        return False
    middles = xp.where(wandering, history.high[1:] + history.low[1:], 0)
    middles = middles - middles.mean(axis=0)
    products = batches.spread(dot(batches.departures[:, None], middles))
    return (products**2 > _FOLLOWS * dot(middles, middles) * batches.squares).any(axis=0)


def _has_few_spells(batches: Batches, error: Array, totals: Totals, wandering: Array, schedule: Schedule) -> Array:
    """The community's own memory is not known beforehand, and nor is how rare the years that matter are."""
    in_the_rate = (batches.correlation > _LONG_MEMORY) | (batches.skewness > _LOPSIDED)
    if totals.squares is not None:
        # That test counts blocks as independent. A known memory that outlasts them has a rule of its own.
        are_independent = totals.history.memory <= schedule.block
        in_the_rate |= are_independent & batches.is_carried_by_few(totals.sums[:, 0], totals.squares[:, 0], schedule)
    in_the_state = _follows(batches, totals.history, wandering)
    return (in_the_rate & (error > _SLIGHT_CHANGE)) | (in_the_state & (error > 2 * rounding(batches.mean)))


def long_run_rate(totals: Totals, plan: Plan, schedule: Schedule, spread: Spread = as_run) -> dict[str, Array]:
    """The invader's growth is the first term of ``totals``."""
    xp, residents = library(totals.sums), settling.assess(totals.history, plan, schedule)
    batches = Batches.of(totals.sums[:, 0], schedule, spread)
    rate, moving = batches.mean, residents.moving
    if len(batches.lengths) < 2 * _LEAST_BATCHES:
        error = batches.error(plan)
    else:
        halves = _Halves.of(batches)
        # A transient that dies away within the run has left the second half all but untouched.
        over = residents.fading & halves.calming
        moving = moving | (halves.one_is_quiet & (abs(halves.change) > _SLIGHT_CHANGE) & ~over)
        if (space := dynamics_for(plan).space).has_detail or Role.CLOCK in space.roles:
            # A clock's own drift says nothing and a mix is not watched, so what they drive is judged by the rate.
            moving = moving | halves.is_sloping(batches, random=plan.structure.random)
        usable = ~(residents.died | residents.moving | residents.fading | totals.history.returned)
        rate, squares = _less_residents_growth(batches, totals.history, usable, plan, schedule)
        error = batches.error(plan, squares)
        left_over = xp.where(residents.fading | halves.one_is_quiet, abs(halves.change) / 2, 0)
        if not (plan.structure.random or schedule.ticks):
            unexplained = (squares == batches.squares) & (error > 2 * rounding(rate))
            left_over = xp.maximum(left_over, xp.where(unexplained, _open_cycle(totals.history, plan, schedule), 0))
        error = xp.where(over, halves.late_spread + rounding(rate), xp.maximum(error, left_over))
        rate = xp.where(over, batches.mean + halves.late_shift, rate)
        if plan.structure.random and len(batches.lengths) == BATCHES:
            few = _has_few_spells(batches, error, totals, residents.wandering, schedule)
            if "N" in dynamics_for(plan).space.uses.by_chance:
                few |= batches.squares <= schedule.steps * rounding(rate) ** 2
            residents = residents._replace(too_short=residents.too_short | few)

    error = error + totals.numerical_error
    unbounded = residents.unbounded | (batches.mean == np.inf)
    # On plain floats a growth of zero may be an underflow. In logs it is real, as for a plant with no mate.
    barren = (batches.mean == -np.inf) & plan.mode.log_space
    rate, error = xp.where(barren, -np.inf, rate), xp.where(barren, 0, error)
    failed = unbounded | residents.broken | ~(xp.isfinite(rate) | barren)
    return {
        "rate": xp.where(failed, np.nan, rate),
        "rate_se": xp.where(failed, np.nan, error),
        "status": residents._replace(moving=moving, broken=failed, unbounded=unbounded).status,
        RETRY: failed | totals.failed,
    }
