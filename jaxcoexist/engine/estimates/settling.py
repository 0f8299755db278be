"""The one test of whether the residents have settled, which every analysis uses.

A settled variable stays within the same band. So the test looks at the highest and lowest value in each batch,
which no oscillation can hide from. ``docs/status-rules.md`` states these rules.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.dynamics.space import Role, Space, floor, shake, trace
from jaxcoexist.engine.estimates.batches import dot
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import BATCHES, Schedule
from jaxcoexist.engine.totals import History
from jaxcoexist.numerics.arrays import Array, library
from jaxcoexist.status import Status

# Log densities, relative to the start.
DIED_OUT = math.log(1e-10)
UNBOUNDED = math.log(1e30)
# A population this far below its peak no longer moves the others.
_RARE = math.log(1e-6)
# The changes of a stationary series cancel, which keeps its trend statistic below about 1.
_TREND, _STEEP_TREND = 2, 4
# A steady fall is a death once it has gone this far in log density, with this share of it in the second half.
_FATAL_FALL, _LATE_SHARE = 3, 0.4
# A band's edge must move by this share of its width to count.
_EDGE_SHARE = 0.01
# Every two neighbouring batches must span this share of the band, or the run holds too few cycles to judge.
_LEAST_COVER = 1 / 3
# Six stretches of chaos are in order, with no step below this share of the mean step, once in a thousand times.
_GROUPS, _STEADY = 6, 0.25
# A crash is deepening if the second half's goes this many times as far as the first quarter's.
_DEEPENING = 1.3
# Relative movement that rounding alone can cause.
_STILL = {"float64": 1e-11, "float32": 1e-4}
# Movement below this is harmless once it has shrunk to this share of itself. The error then allows for it.
_SLIGHT, _FADED = {"float64": 1e-4, "float32": 1e-2}, 0.25
# Movement of any size is over once it has shrunk to this share of itself.
_OVER = 0.01
# The widest band of a variable at equilibrium.
_AT_REST = {"float64": 1e-6, "float32": 1e-3}
# With batches this many times the environment's memory, errors are too small by 4% at most.
_MEMORIES_A_BATCH = 12
# A variable's memory is as long as a batch when no batch spans this share of its band.
_WANDERING = 2 / 3

Mask = Bool[Array, "1 row"]


class Settling(NamedTuple):
    # For each of the levels: whether it is a population on its way out.
    vanishing: Bool[Array, "variable 1 row"]
    # And whether, under noise, it takes longer than a batch to cross its band.
    wandering: Bool[Array, "variable 1 row"]
    died: Mask
    # The rest of the community is still moving, so a resident that seems dead may only be in a trough.
    may_return: Mask
    moving: Mask
    # Moving, but so little by the end that the error can allow for it.
    damped: Mask
    # That, or losing a population that is already rare.
    fading: Mask
    # Not at rest, as on a cycle.
    fluctuating: Mask
    too_short: Mask
    rounded_to_zero: Mask
    unbounded: Mask
    broken: Mask

    @property
    def status(self) -> Array:
        status = self.too_short * np.int8(Status.TOO_SHORT)
        for mask, code in (
            (self.moving, Status.NOT_SETTLED),
            (self.died & ~self.may_return, Status.RESIDENT_DIED_OUT),
            (self.rounded_to_zero, Status.ROUNDED_TO_ZERO),
            (self.broken, Status.NOT_FINITE),
            (self.unbounded, Status.UNBOUNDED),
        ):
            status = library(self.died).where(mask, np.int8(code), status)
        return status


class _Band(NamedTuple):
    """The highest and lowest of each variable in each batch."""

    high: Array
    low: Array

    def width(self, batches: slice = slice(None)) -> Array:
        return self.high[batches].max(axis=0) - self.low[batches].min(axis=0)

    def grouped(self, count: int) -> _Band:
        """The last batches, in so many equal groups."""
        high, low = (x[len(x) % count :].reshape(count, len(x) // count, *x.shape[1:]) for x in self)
        return _Band(high.max(axis=1), low.min(axis=1))


def _trend(series: Array) -> Array:
    """The net change over the scatter of the changes that make it up."""
    xp, net = library(series), series[-1] - series[0]
    scatter = xp.diff(series, axis=0) - net / max(len(series) - 1, 1)
    return xp.where((net == 0) | (len(series) < 3), 0, net / xp.sqrt(dot(scatter, scatter)))


def _is_steady(series: Array) -> Array:
    """Whether every step goes the same way, and none is tiny."""
    net = series[-1] - series[0]
    return (library(series).diff(series, axis=0) * net > _STEADY * net**2 / (len(series) - 1)).all(axis=0)


def _is_moving(band: _Band, width: Array, high_trend: Array, irregular: bool) -> Array:
    xp = library(width)

    def shifts(edge: Array) -> Array:
        return abs(edge[-1] - edge[0]) > _EDGE_SHARE * width

    moving = (shifts(band.high) & (abs(high_trend) > _TREND)) | (shifts(band.low) & (abs(_trend(band.low)) > _TREND))
    if irregular or len(band.high) < BATCHES:
        return moving
    # An oscillation that is slower than a batch.
    high, low = band.grouped(_GROUPS)
    cover = xp.maximum(band.high[1:], band.high[:-1]) - xp.minimum(band.low[1:], band.low[:-1])
    return (
        moving
        | (shifts(high) & _is_steady(high))
        | (shifts(low) & _is_steady(low))
        | (cover.min(axis=0) < _LEAST_COVER * width)
    )


def _is_deepening(history: History, peak: Array, watched: Array) -> Mask:
    """Whether crashes go ever deeper, as on the way to a heteroclinic cycle."""
    count = len(history.low)
    early, late = (
        library(peak).where(watched, peak - lows.min(axis=0), 0).max(axis=0, initial=0)
        for lows in (history.low[: count // 4 + 1], history.low[count // 2 :])
    )
    return (late > -DIED_OUT) & (late > _DEEPENING * early)


def _came_back(history: History, space: Space) -> Mask:
    """Whether an undeclared population or frequency went where plain floats lose it, and then came back."""
    back, count = library(history.low).zeros_like(history.returned), len(history.low)
    for level in np.flatnonzero(space.undeclared):
        low, high = history.low[:, level], history.high[:, level]
        for split in range(1, count, max(count // 5, 1)):
            back |= (abs(low[:split].min(axis=0)) <= trace(low)) & (high[split:].max(axis=0) > math.exp(floor(high)))
            if space.saturating[level]:
                at_one = abs(high[:split].max(axis=0) - 1) <= 2 * shake(high)
                back |= at_one & (abs(low[split:].min(axis=0) - 1) > _AT_REST[high.dtype.name])
    return back


def assess(history: History, plan: Plan, schedule: Schedule) -> Settling:
    xp, space, irregular = library(history.high), dynamics_for(plan).space, plan.structure.irregular
    species, population, condition = (
        space.roles[:, None, None] == role for role in (Role.SPECIES, Role.POPULATION, Role.CONDITION)
    )
    dense, precision = species | population, history.first.dtype.name
    # A row that returned is settled, and its last state speaks for the batches that were not run.
    band = _Band(*(xp.where(history.returned, history.last, x[1:]) for x in (history.high, history.low)))
    top, bottom, peak = band.high.max(axis=0), band.low.min(axis=0), history.high.max(axis=0)
    count, width, trend = len(band.high), top - bottom, _trend(band.high)
    # A population that has reached zero gets an infinite size, and so counts as still.
    size = xp.maximum(abs(top), abs(xp.minimum(bottom, band.high.min(axis=0))))
    moving = _is_moving(band, width, trend, irregular) & (width > _STILL[precision] * (size + dense))

    here, zero = history.first > -np.inf, history.last == -np.inf
    late_peak = history.high[1 + count // 2 :].max(axis=0)
    fall = band.high[0] - band.high[-1]
    steady_fall = (
        (trend < -_STEEP_TREND) & (fall > _FATAL_FALL) & (band.high[count // 2] - band.high[-1] > _LATE_SHARE * fall)
    )
    # A tiny density is no death if it is rising, or if it is where a regular community comes to rest.
    # Under noise it is at rest there if a batch spans most of its band, whatever the units.
    wandering = (band.high - band.low).max(axis=0) < _WANDERING * width
    falling = (trend < _TREND) & wandering if irregular else moving & (fall > 0)
    recovering = _trend(band.high[count // 2 :]) > _TREND
    declining = (falling & ~recovering) | (history.returned & (late_peak < floor(late_peak)))
    tiny = late_peak < history.first + DIED_OUT
    died = species & here & (zero | (tiny & declining) | (steady_fall & (late_peak < history.first - 2)))
    # A predator on its way out is an ordinary result. One on its way in is not.
    rare = late_peak < history.high[0] + _RARE
    leaving = population & (zero | ((fall > 0) & rare) | (history.returned & tiny))

    scale = xp.where(dense, 1, xp.maximum(size, xp.maximum(abs(history.high[0]), abs(history.low[0]))))
    last_width = xp.where(history.returned, history.last_width, band.width(slice(-1, None)))
    third = max(count // 3, 1)
    early_width, late_width = band.width(slice(third)), band.width(slice(-third, None))
    faded = late_width <= xp.where(width < _SLIGHT[precision] * scale, _FADED, _OVER) * early_width
    watched = here & (dense | condition) & ~died & ~leaving
    crashing = watched & (species if irregular else dense)
    lowest = history.low.min(axis=0)
    killed = population & here & zero & ~space.thresholded[:, None, None] & (lowest < history.first + _RARE)
    # A rarer population acts on the others as if it were at the floor, which matters if its units are that small.
    lifted = dense & here & (bottom < floor(peak)) & (peak + math.log(_STILL[precision]) < floor(peak))
    damped = (moving & watched & faded).any(axis=0)
    # Noise can hide the trend of a species that is on its way back from a deep crash.
    returning = species & tiny & recovering & wandering & irregular
    unsettled = (watched & ((moving & ~faded) | returning)).any(axis=0)
    # A threshold that no year has crossed leaves no scatter, and so no error.
    untried = space.by_chance[:, None, None] & condition & (width <= _STILL[precision] * size)
    return Settling(
        vanishing=died | (leaving & (zero | rare | steady_fall)) | (dense & ~here),
        wandering=watched & (plan.structure.random and wandering),
        died=died.any(axis=0),
        may_return=unsettled,
        moving=unsettled | (_is_deepening(history, peak, crashing) & ~history.returned),
        damped=damped,
        fading=damped | (moving & leaving & (not irregular)).any(axis=0),
        fluctuating=(watched & (last_width > _AT_REST[precision] * scale)).any(axis=0),
        too_short=((_MEMORIES_A_BATCH * history.memory > schedule.steps / count) & ~history.returned)
        | untried.any(axis=0),
        rounded_to_zero=(killed | lifted).any(axis=0) | _came_back(history, space),
        unbounded=(species & here & ((late_peak > history.first + UNBOUNDED) | (peak == np.inf))).any(axis=0),
        broken=(dense & xp.isnan(history.last)).any(axis=0),
    )
