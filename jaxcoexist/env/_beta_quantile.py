"""The beta quantile of a standard normal, fast and differentiable in the shapes.

``betainc`` has no derivative in its shapes and inverting it costs microseconds a draw. So the density of
y = logit(x), which is smooth and log-concave, is integrated once into a table of y against the normal
score, and each draw is a cubic interpolation. It runs in NumPy where it can, since it is slow to compile.
"""

from collections.abc import Callable

import numpy as np
from jax import lax

from jaxcoexist.numerics.arrays import Array, fraction, library, special

_INTERVALS = 384
# The table ends where the density is exp(-30) of its peak, beyond any normal the engine draws.
_DEPTH = 30.0
_NEWTON_STEPS = 24
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _repeated(improve: Callable[[Array], Array], guess: Array) -> Array:
    if library(guess) is not np:
        return lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: improve(x), guess))
    for _ in range(_NEWTON_STEPS):
        guess = improve(guess)
    return guess


def _table(a: Array, b: Array) -> Array:
    xp = library(a)
    mode, mean = xp.log(a / b), a / (a + b)

    def log_density(y: Array) -> Array:
        # Near the mode, a form that does not subtract large numbers when the shapes are large.
        d = y - mode
        near = xp.log1p(mean * xp.expm1(xp.clip(d, -1, 1)))
        far = xp.logaddexp(y, 0) - xp.logaddexp(mode, 0)
        return a * d - (a + b) * xp.where(xp.abs(d) < 1, near, far)

    def slope(y: Array) -> Array:
        return a - (a + b) * special(y).expit(y)

    width = xp.minimum(xp.sqrt(1 / a + 1 / b), 1.0)
    ends = _repeated(lambda y: y - (log_density(y) + _DEPTH) / slope(y), mode + width * xp.array([-1, 1], mode.dtype))
    low, high = xp.arcsinh((ends - mode) / width)
    y = mode + width * xp.sinh(xp.linspace(low, high, _INTERVALS + 1))
    y = y if xp is np else lax.stop_gradient(y)

    half = (y[1:] - y[:-1])[:, None] / 2
    points = y[:-1, None] + half * (1 + _NODES[None].astype(y.dtype))
    mass = xp.sum(xp.exp(log_density(points)) * half * _WEIGHTS[None].astype(y.dtype), axis=1)
    density = xp.exp(log_density(y))
    tails = density[::_INTERVALS] / xp.abs(slope(y[::_INTERVALS]))
    below = xp.cumsum(xp.concatenate([tails[:1], mass]))
    above = xp.cumsum(xp.concatenate([mass, tails[-1:]])[::-1])[::-1]
    total = below[0] + above[0]
    lower = below < above
    z = xp.where(lower, 1.0, -1.0) * special(y).ndtri(xp.where(lower, below, above) / total)
    return xp.stack([z, y, xp.exp(-z * z / 2) * total / (density * (2 * np.pi) ** 0.5)])


def _interpolate(table: Array, z: Array) -> Array:
    xp, (nodes, y, slopes) = library(table), table
    search = {} if xp is np else {"method": "scan_unrolled"}
    z = xp.clip(z, nodes[0], nodes[-1])
    k = xp.clip(xp.searchsorted(nodes, z, **search) - 1, 0, _INTERVALS - 1)
    step = nodes[k + 1] - nodes[k]
    t = (z - nodes[k]) / step
    rise = y[k + 1] - y[k]
    bend = (1 - t) * (step * slopes[k] - rise) - t * (step * slopes[k + 1] - rise)
    return y[k] + t * rise + t * (1 - t) * bend


def tabulate(a: Array, b: Array) -> Array:
    """One table for each pair of shapes, on two new last axes."""
    xp = library(a + b)
    return xp.vectorize(_table, signature="(),()->(p,m)")(*xp.broadcast_arrays(a, b))


def quantile(tables: Array, z: Array) -> Array:
    """The beta variates that have the same ranks as the normals ``z``, whose first axis is time."""
    xp = library(tables) if library(z) is np else library(z)
    logit = xp.vectorize(_interpolate, signature="(p,m),(t)->(t)")(tables, xp.moveaxis(z, 0, -1))
    return fraction(xp.moveaxis(logit, -1, 0), like=z)
