"""From batch sums to a mean, its error and a status. ``docs/results.md`` states these rules.

The functions run on NumPy arrays after a kernel, and on JAX tracers inside ``invasion_rates``.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.engine.averages import History, Totals
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.status import Status

Array = Any
# Log densities, relative to the start.
DIED_OUT = math.log(1e-10)
_UNBOUNDED = math.log(1e30)


def _library(x: Array) -> Any:
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def _dot(x: Array, y: Array) -> Array:
    return _library(x).einsum("b...,b...->...", x, y)


def rounding(x: Array) -> Array:
    """The least error that is ever claimed."""
    return (1e-12 if x.dtype == np.float64 else 2e-5) * (1 + abs(x))


class Batches(NamedTuple):
    lengths: np.ndarray
    mean: Array
    # Each batch's departure from the mean, scaled to have the variance of one year.
    departures: Array

    @classmethod
    def of(cls, sums: Array, plan: Plan, schedule: Schedule) -> Batches:
        lengths = np.diff(schedule.edges(len(sums), plan.blocking.years)).astype(sums.dtype)
        column = lengths.reshape(-1, *(1,) * (sums.ndim - 1))
        mean = sums.sum(axis=0) / schedule.steps
        departures = -column * mean[None]
        departures += sums
        departures *= column**-0.5
        return cls(lengths, mean, departures)

    def error(self, plan: Plan, squares: Array | None = None) -> Array:
        """The standard error by batch means, from the sum of the squared departures."""
        xp, count = _library(self.mean), len(self.lengths)
        if count < 2:
            return xp.full_like(self.mean, np.inf)
        total = _dot(self.departures, self.departures) if squares is None or plan.structure.random else squares
        squares = total if squares is None else squares
        if plan.structure.random:
            # Noise that outlasts a batch shows as correlation between neighbours, well above chance.
            lag = _dot(self.departures[1:], self.departures[:-1]) / xp.where(total > 0, total, 1)
            lag = xp.where(lag > 0.35, xp.minimum(lag + (1 + 3 * lag) / count, 0.92), 0)
            squares = squares * (1 + lag) / (1 - lag)
        error = xp.sqrt(xp.maximum(squares, 0) / ((count - 1) * float(self.lengths.sum()))) + rounding(self.mean)
        return error if xp is np else lax.stop_gradient(error)


class Fate(NamedTuple):
    """Masks over (column, row), apart from ``died``, which has a first axis of residents."""

    died: Array
    drifting: Array
    unbounded: Array
    broken: Array
    # Plain floats cannot tell a deep crash from a death.
    doubtful: Array

    @property
    def status(self) -> Array:
        xp = _library(self.died)
        status = self.drifting * np.int8(Status.NOT_SETTLED)
        status = xp.where(self.died.any(axis=0), np.int8(Status.RESIDENT_DIED_OUT), status)
        status = xp.where(self.broken, np.int8(Status.NOT_FINITE), status)
        return xp.where(self.unbounded, np.int8(Status.UNBOUNDED), status)


def trend(marks: Array) -> tuple[Array, Array]:
    """The net change and its t statistic. A stationary series' changes cancel, which keeps |t| below about 1."""
    xp = _library(marks)
    net = marks[-1] - marks[0]
    scatter = xp.diff(marks, axis=0) - (net / (len(marks) - 1))[None]
    negligible = 1e-6 if net.dtype == np.float64 else 1e-3
    return net, xp.where(abs(net) > negligible, net / xp.sqrt(_dot(scatter, scatter)), 0)


def fate(history: History, schedule: Schedule) -> Fate:
    marks, start = history.marks["N"], history.start
    xp = _library(marks)
    net, t = trend(marks)
    here = start > -np.inf
    steady_fall = (
        (t < -4) & (net < -3) & (marks[-1] - marks[len(marks) // 2] < 0.4 * net) & (history.late_peak < start - 2)
    )
    died = here & ((history.late_peak < start + DIED_OUT) | steady_fall | (marks[-1] == -np.inf))

    alive = here & ~died
    drifts = [xp.where(alive & (abs(t) > 2), abs(net), 0)]
    for name in sorted(history.marks.keys() - {"N"}):
        # A predator on its way out is an ordinary result; one on its way in is not.
        other_net, other_t = trend(history.marks[name])
        drifts.append(xp.where(other_t > 2, other_net, 0))
    drift = functools.reduce(xp.maximum, (x.max(axis=0, initial=0) for x in drifts))
    # An oscillation that is nearly in step with the batches looks like a drift, but it moves as far in a
    # few years as it seems to in all of them.
    pace = 0 if history.pace is None else xp.where(alive, abs(history.pace), 0).max(axis=0, initial=0)
    # Regular crashes, seen only between blocks, can pass for a decline, but last year's growth gives them away.
    aliased = history.pace is not None and (history.pace > 0) | (history.pace * schedule.steps < 3 * net)
    return Fate(
        died=died,
        drifting=drift > min(40, schedule.steps / 4) * pace,
        unbounded=(here & ((history.late_peak > start + _UNBOUNDED) | (marks == np.inf).any(axis=0))).any(axis=0),
        broken=functools.reduce(xp.logical_or, (xp.isnan(x[-1]).any(axis=0) for x in history.marks.values())),
        doubtful=(died & ((t > -1.5) | aliased)).any(axis=0),
    )


def long_run_rate(totals: Totals, plan: Plan, schedule: Schedule) -> dict[str, Array]:
    """The invader's rate, which is the first term of ``totals``, with its error and status."""
    xp, residents = _library(totals.sums), fate(totals.history, schedule)
    batches = Batches.of(totals.sums[:, 0], plan, schedule)
    rate, departures, half = batches.mean, batches.departures, len(batches.lengths) // 2
    early, late = _dot(departures[:half], departures[:half]), _dot(departures[half:], departures[half:])
    squares, drifting = early + late, residents.drifting
    if half >= 4:
        drifting = drifting | _is_transient(batches, early, late)
        # A persisting resident's mean growth is zero, so its value in a finite run is pure error. Where
        # that accounts for nearly all of the invader's error, as in the ln(Y1/Y2) identity, it is taken out.
        changes = xp.diff(totals.history.marks["N"], axis=0).sum(axis=1)
        usable = xp.isfinite(changes).all(axis=0) & ~residents.died.any(axis=0) & ~residents.drifting
        control = Batches.of(xp.where(usable[None], changes, 0), plan, schedule)
        spread, products = _dot(control.departures, control.departures), _dot(control.departures, departures)
        explains = (products**2 > 0.99 * spread * squares) & (spread > 1e4 * rounding(control.mean) ** 2)
        # One outlying batch, left by a transient, would fit perfectly and prove nothing.
        explains = explains & (2 * (control.departures**2).max(axis=0) < spread)
        slope = xp.where(explains, products / xp.where(explains, spread, 1), 0)
        rate, squares = rate - slope * control.mean, squares - slope * products

    unbounded = residents.unbounded | (batches.mean == np.inf)
    failed = unbounded | residents.broken | ~xp.isfinite(rate)
    return {
        "rate": xp.where(failed, np.nan, rate),
        "rate_se": xp.where(failed, np.nan, batches.error(plan, squares)),
        "status": residents._replace(drifting=drifting, broken=failed, unbounded=unbounded).status,
        "redo": failed | totals.left_range | residents.doubtful,
    }


def _is_transient(batches: Batches, early: Array, late: Array) -> Array:
    """Whether one half of the run is far quieter than the other, and the rate differs between them."""
    xp, half = _library(early), len(batches.lengths) // 2
    first, second = float(batches.lengths[:half].sum()), float(batches.lengths[half:].sum())
    excess = _dot(batches.departures[:half], batches.lengths[:half] ** 0.5)
    early, late = early - excess**2 / first, late - excess**2 / second
    return (xp.maximum(early, late) > 400 * xp.minimum(early, late)) & (abs(excess) * (1 / first + 1 / second) > 2e-4)
