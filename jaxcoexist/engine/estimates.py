"""From batch sums to a mean, its error and a status. ``docs/results.md`` states these rules."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.engine import dynamics as rules
from jaxcoexist.engine.averages import History, Totals
from jaxcoexist.engine.layout import join
from jaxcoexist.engine.run import Run
from jaxcoexist.status import Status

# Densities relative to the start, as logs.
DIED_OUT = float(np.log(1e-10))
_UNBOUNDED = float(np.log(1e30))


def rounding(x: jax.Array) -> jax.Array:
    """The least error that is ever claimed."""
    return (1e-12 if x.dtype == np.float64 else 2e-5) * (1 + jnp.abs(x))


def _centred(sums: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean, and each batch's departure from it, scaled to have the variance of one year's worth."""
    lengths = jnp.expand_dims(weights, range(1, sums.ndim))
    mean = sums.sum(axis=0) / weights.sum()
    return mean, (sums - lengths * mean[None]) * lax.rsqrt(lengths)


def _error(departures: jax.Array, years: jax.Array, random: bool) -> jax.Array:
    batches = len(departures)
    if batches < 2:
        return jnp.full(departures.shape[1:], np.inf)
    squares = jnp.sum(departures**2, axis=0)
    if random:
        # Noise that outlasts a batch shows as correlation between neighbours, well above chance.
        lag = jnp.sum(departures[1:] * departures[:-1], axis=0) / jnp.where(squares > 0, squares, 1)
        lag = jnp.where(lag > 0.35, jnp.minimum(lag + (1 + 3 * lag) / batches, 0.92), 0)
        squares = squares * (1 + lag) / (1 - lag)
    return jnp.sqrt(lax.stop_gradient(squares) / ((batches - 1) * years))


def mean_and_error(run: Run, sums: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean over the first axis, and its standard error by batch means."""
    mean, departures = _centred(sums, weights)
    return mean, _error(departures, weights.sum(), run.plan.structure.random) + rounding(mean)


class Fate(NamedTuple):
    """Masks over (row, column), apart from ``died``, which has a first axis of residents."""

    died: jax.Array
    drifting: jax.Array
    unbounded: jax.Array
    broken: jax.Array
    # Plain floats cannot tell a deep crash from a death.
    doubtful: jax.Array

    @property
    def status(self) -> jax.Array:
        status = jnp.where(self.drifting, Status.NOT_SETTLED.value, 0)
        status = jnp.where(self.died.any(axis=0), Status.RESIDENT_DIED_OUT.value, status)
        status = jnp.where(self.broken, Status.NOT_FINITE.value, status)
        return jnp.where(self.unbounded, Status.UNBOUNDED.value, status).astype(jnp.int8)


def _trend(marks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The net change, and its t statistic. A stationary series' changes cancel, which keeps |t| near or below 1."""
    changes = jnp.diff(marks, axis=0)
    net = marks[-1] - marks[0]
    scatter = jnp.sqrt(jnp.sum((changes - (net / len(changes))[None]) ** 2, axis=0))
    negligible = 1e-6 if net.dtype == np.float64 else 1e-3
    return net, jnp.where(jnp.abs(net) > negligible, net / scatter, 0)


def fate(run: Run, history: History) -> Fate:
    history = lax.stop_gradient(history)
    marks, start = history.marks["N"], history.start
    net, t = _trend(marks)
    middle = marks[len(marks) // 2]
    steady_fall = (t < -4) & (net < -3) & (marks[-1] - middle < 0.4 * net) & (marks[-1] < start - 4.6)
    low = history.late_peak < start + DIED_OUT
    died = (start > -np.inf) & (low | steady_fall | (marks[-1] == -np.inf))

    alive = ~died & (start > -np.inf)
    drifts = [jnp.where(alive & (jnp.abs(t) > 2), jnp.abs(net), 0)]
    for name in history.marks.keys() - {"N"}:
        # A predator on its way out is an ordinary result; one on its way in is not.
        other_net, other_t = _trend(history.marks[name])
        drifts.append(jnp.where(other_t > 2, other_net, 0))
    drift = functools.reduce(jnp.maximum, (x.max(axis=0, initial=0) for x in drifts))
    least: jax.Array | float = 0.0
    if not run.plan.structure.varying:
        # An oscillation that is nearly in step with the batches looks like a drift, but it moves as far
        # in a few years as it seems to in all of them.
        plain = run.dynamics.on_densities(rules.density, history.final)
        values = run.parameters.values({}, residents_only=True)
        yearly = join(run.layout.lift(run.dynamics.resident_log_growth)(values, plain))[..., 0, :, :]
        pace = jnp.where(alive, jnp.abs(lax.stop_gradient(yearly)), 0).max(axis=0, initial=0)
        least = jnp.minimum(40, run.schedule.steps / 4) * pace
    finite = [~jnp.isnan(x[-1]).any(axis=0) for x in history.marks.values()]
    return Fate(
        died=died,
        drifting=drift > least,
        unbounded=((history.top > start + _UNBOUNDED) & (start > -np.inf)).any(axis=0),
        broken=~jnp.stack(jnp.broadcast_arrays(*finite)).all(axis=0),
        doubtful=(died & (t > -1.5)).any(axis=0),
    )


def long_run_rate(run: Run, totals: Totals, residents: Fate) -> dict[str, jax.Array]:
    """The invader's rate, which is the first term of ``totals``, with its error and status."""
    sums, weights = totals.sums[:, 0], totals.weights
    rate, departures = _centred(sums, weights)
    drifting = residents.drifting | _is_transient(sums, weights) if len(sums) >= 8 else residents.drifting

    # A persisting resident's mean growth is zero, so its value in a finite run is pure error. Where that
    # error accounts for nearly all of the invader's, as in the ln(Y1/Y2) identity, it is taken out.
    changes = jnp.diff(totals.history.marks["N"], axis=0).sum(axis=1)
    usable = jnp.isfinite(changes).all(axis=0) & ~residents.died.any(axis=0) & ~residents.drifting
    excess, control = _centred(jnp.where(usable[None], changes, 0), weights)
    control_squares, products = jnp.sum(control**2, axis=0), jnp.sum(control * departures, axis=0)
    explains = (products**2 > 0.99 * control_squares * jnp.sum(departures**2, axis=0)) & (
        control_squares > 1e4 * rounding(excess) ** 2
    )
    slope = jnp.where(explains & (len(sums) >= 8), products / jnp.where(explains, control_squares, 1), 0)
    rate = rate - slope * excess
    error = _error(departures - slope[None] * control, weights.sum(), run.plan.structure.random)

    status = residents._replace(
        drifting=drifting, broken=residents.broken | ~jnp.isfinite(rate), unbounded=residents.unbounded | (sums == np.inf).any(axis=0)
    ).status
    failed = (status == Status.NOT_FINITE.value) | (status == Status.UNBOUNDED.value)
    return {
        "rate": jnp.where(failed, np.nan, rate),
        "rate_se": jnp.where(failed, np.nan, error + rounding(rate)),
        "status": status,
        "redo": failed | totals.left_range | residents.doubtful,
    }


def _is_transient(sums: jax.Array, weights: jax.Array) -> jax.Array:
    """Whether one half of the run is far quieter than the other, and the rate differs between them."""
    half = len(sums) // 2
    (first, early), (second, late) = (_centred(sums[part], weights[part]) for part in (slice(half), slice(half, None)))
    early, late = jnp.sum(early**2, axis=0), jnp.sum(late**2, axis=0)
    return (jnp.maximum(early, late) > 400 * jnp.minimum(early, late)) & (jnp.abs(first - second) > 2e-4)
