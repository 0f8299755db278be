"""The period of a cycle, read from moments that belong to the orbit and not from a fixed grid of samples."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from jaxcoexist.engine import RETRY, Job, Mode, Results, Role, Run, Section

# The most loops of one cycle that may pass near the same point.
_MOST_LOOPS = 8
# Of a period, the most by which the passages of a cycle may be out of step.
_IN_STEP = 1e-4
_FEWEST_PASSAGES = 3
# As a share of a step. A quarter of a cycle's passages come this near, and those of a torus drift away.
_CLOSES = 0.01
# A population below this share of its peak in the record takes no part in a cycle.
_GONE = 1e-9


def tolerance(orbit: np.ndarray) -> float:
    """Within this share of their size, two states are the same."""
    return 1e-6 if orbit.dtype == np.float64 else 1e-3


def timekeepers(run: Run) -> Bool[np.ndarray, "variable 1 1"]:
    """The levels that never repeat, since they only count."""
    return np.isin(run.dynamics.space.roles, (Role.CLOCK, Role.IDLE))[:, None, None]


def least_lag(orbit: Float[np.ndarray, "time variable ..."]) -> Float[np.ndarray, ...]:
    """At which the orbit repeats, or NaN if there is none."""
    half = len(orbit) // 2
    allowed = tolerance(orbit) * np.abs(orbit).max(axis=0)
    returns = (np.abs(orbit[-2 : -half - 2 : -1] - orbit[-1]) <= allowed).all(axis=1)
    period = np.full(orbit.shape[2:], np.nan)
    for lag in np.flatnonzero(returns.any(axis=tuple(range(1, returns.ndim)))) + 1:
        cells = returns[lag - 1] & np.isnan(period)
        part = orbit[..., cells]
        repeats = (np.abs(part[-half:] - part[-half - lag : -lag]) <= allowed[:, cells]).all(axis=(0, 1))
        period[cells] = np.where(repeats, lag, np.nan)
    return period


def _from_passages(times: np.ndarray, counts: np.ndarray, duration: float, slack: float) -> tuple[float, bool]:
    """The period, and whether the orbit may be a torus, from the times of some passages and their numbers."""
    if len(times) < _FEWEST_PASSAGES:
        return np.nan, False
    gaps = np.diff(times)
    lasts = np.diff([0, *times, duration]).max() < duration / _FEWEST_PASSAGES + 1
    for loops in range(1, _MOST_LOOPS + 1):
        alike = (counts - counts[-1]) % loops == 0
        if lasts and alike.sum() >= _FEWEST_PASSAGES:
            periods = loops * np.diff(times[alike]) / np.diff(counts[alike])
            if np.ptp(periods) < slack * periods.mean():
                return float(periods.mean()), False
    # A passage is missed where the solver's steps are tiny. But a torus comes back at intervals with no common unit.
    units = gaps / (gaps / np.diff(counts)).min()
    in_step = bool(abs(units - units.round()).max() < 10 * slack)
    return gaps.sum() / units.round().sum() if in_step and lasts else np.nan, not in_step


def _of_a_free_flow(found: Section) -> Results:
    assert found.cut is not None
    shape, slack = found.length.shape[1:], max(_IN_STEP, tolerance(found.length))
    period, may_be_torus = np.full(shape, np.nan), np.zeros(shape, bool)
    for cell in np.ndindex(shape):
        share, gap, count = (np.asarray(x, float)[(slice(None), *cell)] for x in found.cut)
        ticks = np.flatnonzero(count)
        length, may_be_torus[cell] = _from_passages(ticks + share[ticks], count.cumsum()[ticks], len(count), slack)
        if np.isfinite(length) and np.quantile(gap[ticks], 0.25) < _CLOSES:
            period[cell] = length
    return {"period": period * found.length[0], "may_be_torus": may_be_torus}


def _of_a_flow(run: Run) -> Results:
    """A forced flow is seen once in each period. Any other is watched for coming round to where it once was."""
    found = run.sections(counted=~timekeepers(run))
    failed = {RETRY: np.isnan(found.variables).any(axis=(0, 1))}
    if found.cut is not None:
        return _of_a_free_flow(found) | failed
    orbit = found.variables
    leaving = (abs(orbit[-1]) < abs(orbit[0])) & (abs(orbit[0]) < _GONE * abs(orbit).max(axis=(0, 1)))
    return {"period": least_lag(np.where(leaving, 0, orbit)) * found.length[0]} | failed


OF_A_FLOW = Job(_of_a_flow, Mode(by_period=True), weight=32)
