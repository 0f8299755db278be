"""A mean and its error, from the sums of batches of years.

These functions run on NumPy's arrays, and in ``invasion_rates`` on JAX's tracers.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.numerics.arrays import Array, library

# The least error that is ever claimed, relative to 1 plus the value.
_LEAST_ERROR = {"float64": 1e-12, "float32": 2e-5}
# Student's t for a 95% interval exceeds 1.96 by this share, over the degrees of freedom. People use 1.96, so the
# error holds the difference.
_STUDENT = (1.96**2 + 1) / 4
# Skewness moves the ends of that interval by this share of it, over the root of the number of batches (Johnson 1978).
_JOHNSON = (2 * 1.96**2 + 1) / (6 * 1.96)
# At this correlation the 25 batches count as one.
_MOST_CORRELATION = 0.92
# With twice what normal noise gives, this makes the variance that of about seven equal events, or fewer.
_CONCENTRATED = 0.02

#: From an array at the columns that were run to one at every column.
Spread = Callable[[Array], Array]


def as_run(x: Array) -> Array:
    return x


def dot(x: Array, y: Array) -> Array:
    """The sum of products over the first axis."""
    if library(x) is np:
        return np.einsum("b...,b...->...", x, y)
    # XLA would make a matrix product of einsum, which fuses with nothing.
    return (x * jnp.expand_dims(y, range(1, 1 + x.ndim - y.ndim))).sum(axis=0)


def rounding(x: Array) -> Array:
    return _LEAST_ERROR[x.dtype.name] * (1 + abs(x))


@dataclass(frozen=True)
class Batches:
    lengths: Float[np.ndarray, " batch"]
    mean: Float[Array, ...]
    # Each batch's departure from the mean, scaled to have the variance of one year, at the columns that were run.
    departures: Float[Array, "batch ..."]
    #: Sums over the batches are as smooth as the batches are, and far fewer, so it is they that are interpolated.
    spread: Spread

    @classmethod
    def of(cls, sums: Array, schedule: Schedule, spread: Spread = as_run) -> Batches:
        lengths = schedule.lengths(len(sums)).astype(sums.dtype)
        column = lengths.reshape(-1, *(1,) * (sums.ndim - 1))
        mean = sums.sum(axis=0) / schedule.steps
        # In place, since a second array as large as the sums would cost more than the arithmetic.
        departures = sums / column
        departures -= mean
        departures *= column**0.5
        return cls(lengths, spread(mean), departures, spread)

    def times(self, series: Array, batches: slice = slice(None)) -> Array:
        """The sum of the products of some batches' departures with a series."""
        return self.spread(dot(self.departures[batches], series))

    @functools.cached_property
    def halves(self) -> tuple[Array, Array]:
        """The sum of the squared departures in each half of the run."""
        early, late = self.departures[: len(self.lengths) // 2], self.departures[len(self.lengths) // 2 :]
        return abs(self.spread(dot(early, early))), abs(self.spread(dot(late, late)))

    @functools.cached_property
    def squares(self) -> Array:
        return self.halves[0] + self.halves[1]

    @functools.cached_property
    def correlation(self) -> Array:
        """Between neighbouring batches, which shows noise that outlasts one. The plain estimate is biased low."""
        squares = library(self.mean).where(self.squares > 0, self.squares, 1)
        lag = self.times(self.departures[:-1], slice(1, None)) / squares
        return lag + (1 + 3 * lag) / len(self.lengths)

    @functools.cached_property
    def skewness(self) -> Array:
        """Its size, less what chance gives. It is large where a few rare spells decide the mean."""
        xp, count, x = library(self.mean), len(self.lengths), self.departures
        cubes = self.times(x * x)
        squares = xp.where(self.squares > rounding(self.mean) ** 2, self.squares, np.inf)
        return xp.sqrt(xp.maximum(count * (cubes / squares) ** 2 / squares - 6 / count, 0))

    def is_carried_by_few(self, sums: Array, squares: Array, schedule: Schedule) -> Array:
        """Whether a few blocks hold most of the variance, as under a heavy tail. Rarer ones are then likely missing."""
        xp, count = library(sums), len(self.lengths)
        mean, lengths = sums.sum(axis=0) / schedule.steps, self.lengths.reshape(-1, *(1,) * (sums.ndim - 1))
        scatter = xp.maximum(squares - mean * (2 * sums - mean * lengths), 0)
        total = scatter.sum(axis=0)
        concentration = self.spread(dot(scatter, scatter) / xp.where(total > 0, total, 1) ** 2)
        if_normal = (1 + 2 * count * schedule.block / schedule.steps) / count
        return concentration > 2 * if_normal + _CONCENTRATED

    def error(self, plan: Plan, squares: Array | None = None) -> Array:
        """The standard error by batch means. ``squares`` stands in for the sum of the squared departures."""
        xp, count = library(self.mean), len(self.lengths)
        if count < 2:
            return xp.full_like(self.mean, np.inf)
        squares = self.squares if squares is None else squares
        if plan.structure.random:
            lag = xp.clip(self.correlation, 0, _MOST_CORRELATION)
            widening = 1 + _STUDENT / (count - 1) + _JOHNSON / count**0.5 * self.skewness
            squares = squares * (1 + lag) / (1 - lag) * widening**2
        error = xp.sqrt(xp.maximum(squares, 0) / ((count - 1) * float(self.lengths.sum()))) + rounding(self.mean)
        return error if xp is np else lax.stop_gradient(error)
