"""Run a few of a row's columns, and interpolate their sums to the rest.

Given the residents' path, the sums are analytic in an invader's own parameter, so a polynomial through Chebyshev's
nodes converges geometrically, and its last coefficients bound its error. ``symbolic/smoothness.py`` rules out the
equations in which something could hide between the nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import chebyshev

from jaxcoexist.engine.dynamics.space import shake
from jaxcoexist.engine.totals import Summed
from jaxcoexist.numerics.arrays import Array, library

#: The error that is allowed in a mean, relative to 1 plus its size. In float32, rounding alone comes near it.
TOLERANCE = {"float64": 1e-10, "float32": 1e-5}
# The last coefficients, whose sizes add up to the error.
_TAIL = 3
# A share below this many times ``shake`` is there only because the run lifts it.
_LEAST_SHAKES = 10
# BLAS starts threads of its own for a product with more terms than this, and they would get in the way of ours.
_ONE_THREAD = 2**18
Values = Float[np.ndarray, " column"]


class _Scale(NamedTuple):
    """On which the singularities of ln(a + b x), for positive a and b, lie π from the real line."""

    forth: Callable[[Values], Values]
    back: Callable[[Values], Values]

    @classmethod
    def within(cls, low: float, high: float) -> _Scale:
        if low == -math.inf:
            return cls(np.positive, np.positive)
        if high == math.inf:
            return cls(lambda x: np.log(x - low), lambda u: low + np.exp(u))
        return cls(lambda x: np.log((x - low) / (high - x)), lambda u: low + (high - low) / (1 + np.exp(-u)))


class Interpolation(NamedTuple):
    #: The values that are run.
    nodes: Float[np.ndarray, " node"]
    weights: Float[np.ndarray, "column node"]
    #: Gives the last coefficients.
    tail: Float[np.ndarray, "coefficient node"]

    def spread(self, x: Float[np.ndarray, "... node row"]) -> Float[np.ndarray, "... column row"]:
        if x.shape[-2] == 1:
            return x
        if library(x) is not np:
            return self.weights.astype(x.dtype) @ x
        found = np.empty((*x.shape[:-2], len(self.weights), x.shape[-1]), x.dtype)
        step = max(1, _ONE_THREAD // x.shape[-2] // x.shape[-1])
        for part in (slice(first, first + step) for first in range(0, len(self.weights), step)):
            np.matmul(self.weights[part].astype(x.dtype), x, out=found[..., part, :])
        return found

    def checked(self, found: Summed) -> Summed:
        """With the error of the interpolation. A row whose polynomial has not converged counts as failed."""
        xp = library(found.sums)
        sums = xp.broadcast_to(found.sums, (*found.sums.shape[:-2], len(self.nodes), found.sums.shape[-1]))
        means = sums / found.weights.reshape(-1, *(1,) * (sums.ndim - 1))
        error, size = abs(self.tail @ means).sum(axis=-2, keepdims=True), abs(means).max(axis=-2, keepdims=True)
        missed = ~(error < TOLERANCE[sums.dtype.name] * (1 + size))
        # What is not a number at any node is none in between, as a derivative in chaos.
        missed &= ~xp.isnan(means).all(axis=-2, keepdims=True)
        failed = found.failed.any(axis=0, keepdims=True) | missed.any(axis=tuple(range(sums.ndim - 2)))
        return found._replace(
            failed=failed if found.shares is None else failed | self._may_hide_a_class(found.shares),
            numerical_error=found.numerical_error + error.max(axis=(0, -3)).astype(sums.dtype),
        )

    def _may_hide_a_class(self, shares: Float[Array, "class node row"]) -> Bool[Array, "1 row"]:
        """Of classes that hardly exchange anything, the fastest sets the rate, and it may lead only between two nodes.

        The rate then shows nothing, but the log of its share is not smooth there, or the share is all but lost.
        """
        xp, least = library(shares), _LEAST_SHAKES * shake(shares)
        logs = xp.log(xp.broadcast_to(xp.maximum(shares, least), (len(shares), len(self.nodes), shares.shape[-1])))
        # One year's shares are rougher than a batch's mean, and only a singularity matters here.
        is_rough = abs(self.tail @ logs).sum(axis=-2) > TOLERANCE[shares.dtype.name] ** 0.5
        return (is_rough | (shares < least).any(axis=-2)).any(axis=0, keepdims=True)


def interpolations(values: Values, bounds: tuple[float, float]) -> Iterator[Interpolation]:
    """To try in turn, for a parameter's values in the columns. Each saves at least half of them."""
    scale = _Scale.within(*bounds)
    places = np.unique(scale.forth(values.astype(float)))
    places = places[np.isfinite(places)]
    if len(places) < 2:
        return
    # The coefficients fall by this many e-foldings from each to the next.
    fall = math.asinh(2 * math.pi / np.ptp(places))
    enough = math.ceil(-math.log(TOLERANCE[values.dtype.name]) / fall) + _TAIL + 1
    # The second nodes include the first, so what those saw is not lost.
    for count in (enough, 2 * enough - 1):
        if 2 * count <= len(places) and (found := _through(count, values, scale)):
            yield found


def _through(count: int, values: Values, scale: _Scale) -> Interpolation | None:
    places = scale.forth(values.astype(float))
    # A value on a bound is infinitely far away on the scale, and so is run as it is.
    inside = np.isfinite(places)
    middle, half = (places[inside].max() + places[inside].min()) / 2, np.ptp(places[inside]) / 2
    nodes, edges = (
        scale.back(middle + half * chebyshev.chebpts2(count)).astype(values.dtype),
        np.unique(values[~inside]),
    )
    if len(np.unique(nodes)) < count:
        return None

    def polynomials(x: Values) -> np.ndarray:
        return chebyshev.chebvander((scale.forth(x.astype(float)) - middle) / half, count - 1)

    # From the nodes as they were rounded.
    coefficients = np.pad(np.linalg.inv(polynomials(nodes)), [(0, 0), (0, len(edges))])
    weights = np.zeros((len(values), count + len(edges)))
    weights[inside], weights[:, count:] = polynomials(values[inside]) @ coefficients, values[:, None] == edges
    return Interpolation(np.concatenate([nodes, edges]), weights, coefficients[-_TAIL:])
