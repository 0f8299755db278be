"""Exact random numbers from arithmetic on float64 alone, so that a cell can draw its own on any back end.

The generator is MRG32k3a (L'Ecuyer 1999). Small counts are found by inversion, and large ones by Hörmann's (1993)
transformed rejection. His quick tests are left out, since some vector lane nearly always needs the full one.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

#: The state of one generator for each entry of an array.
Stream = Float[Array, "6 ..."]
#: Beyond this, a count's probability has too few digits left.
MOST_COUNT = 1e12
_MODULI = (4294967087.0, 4294944443.0)
# Rejection is valid from this mean on.
_LARGE_MEAN = 10


def seeded(bits: UInt32[np.ndarray, "6 ..."]) -> Float[np.ndarray, "6 ..."]:
    return 1 + bits % (min(_MODULI) - 1)


def _remainder(x: Array, modulus: float) -> Array:
    """Every product is below 2**53, and so is exact."""
    near = x - jnp.floor(x * (1 / modulus) + 0.5) * modulus
    return jnp.where(near < 0, near + modulus, near)


def uniform(stream: Stream) -> tuple[Stream, Array]:
    """Strictly between 0 and 1."""
    first = _remainder(1403580 * stream[1] - 810728 * stream[0], _MODULI[0])
    second = _remainder(527612 * stream[5] - 1370589 * stream[3], _MODULI[1])
    whole = jnp.where(first > second, first - second, first - second + _MODULI[0])
    return jnp.stack([stream[1], stream[2], first, stream[4], stream[5], second]), whole * (1 / (_MODULI[0] + 1))


def normal(stream: Stream) -> tuple[Stream, Array]:
    """By Box and Muller's method, since newer JAX writes its quantile function with bits."""
    stream, u = uniform(stream)
    stream, v = uniform(stream)
    return stream, jnp.sqrt(-2 * jnp.log(u)) * jnp.cos(2 * math.pi * v)


def _by_inversion(u: Array, chance_of_zero: Array, ratio: Callable[[Array], Array]) -> Array:
    """``ratio`` is the chance of a count over that of the count before. Where ``u`` is 0 there is no work."""

    def more(state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, chance, count, k = state
        chance = chance * ratio(k)
        return left - chance, chance, jnp.where(left > 0, k, count), k + 1

    first: tuple[Array, ...] = u - chance_of_zero, chance_of_zero, jnp.zeros_like(u), jnp.ones(())
    return lax.while_loop(lambda state: (state[0] > 0).any(), more, first)[2]


def _by_rejection(
    stream: Stream, wanted: Array, *, a: Array, b: Array, centre: Array, height: Callable[[Array], Array]
) -> tuple[Stream, Array]:
    """Under the hat of shape ``a`` and width ``b``. ``height`` is a count's chance, in the hat's units."""

    def again(state: tuple[Array, ...]) -> tuple[Array, ...]:
        stream, wanted, count = state
        stream, u = uniform(stream)
        stream, v = uniform(stream)
        tail = 1 / (0.5 - jnp.abs(u - 0.5))
        k = jnp.floor((2 * a * tail + b) * (u - 0.5) + centre)
        accepted = (k >= 0) & (v <= height(k) * (a * tail**2 + b))
        return stream, wanted & ~accepted, jnp.where(wanted, k, count)

    first: tuple[Array, ...] = stream, wanted, jnp.zeros_like(centre)
    stream, _, count = lax.while_loop(lambda state: state[1].any(), again, first)
    return stream, count


def _poisson_chance(k: Array, mean: Array) -> Array:
    """By Stirling's series for the factorial, whose remainder is looked up where the series is too coarse."""
    inverse = 1 / (k + 1)
    square = inverse**2
    remainder = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))
    for x in (1, 2, 3):
        exact = math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2
        remainder = jnp.where(k == x - 1, exact, remainder)
    return jnp.exp(k * jnp.log(mean * inverse) + (k + 1 - mean) - remainder) * jnp.sqrt(inverse * (0.5 / math.pi))


def poisson(stream: Stream, mean: Array) -> tuple[Stream, Array]:
    is_large = mean >= _LARGE_MEAN
    stream, u = uniform(stream)
    small = _by_inversion(jnp.where(is_large, 0, u), jnp.exp(-mean), lambda k: mean * (1 / k))
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    unit = (b - 3.4) / (1.1239 * (b - 3.4) + 1.1328)
    stream, large = _by_rejection(
        stream,
        is_large,
        a=0.02483 * b - 0.059,
        b=b,
        centre=mean + 0.43,
        height=lambda k: unit * _poisson_chance(k, mean),
    )
    return stream, small + large


def binomial(stream: Stream, n: Array, chance: Array) -> tuple[Stream, Array]:
    p = jnp.minimum(chance, 1 - chance)
    is_large, odds = n * p >= _LARGE_MEAN, p / (1 - p)
    stream, u = uniform(stream)
    small = _by_inversion(jnp.where(is_large, 0, u), jnp.exp(n * jnp.log1p(-p)), lambda k: odds * (n + 1 - k) * (1 / k))

    def weight(k: Array) -> Array:
        return jnp.where(k <= n, _poisson_chance(k, n * p) * _poisson_chance(n - k, n * (1 - p)), 0)

    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    unit = b / ((2.83 * b + 5.1) * spread * weight(jnp.floor((n + 1) * p)))
    stream, large = _by_rejection(
        stream, is_large, a=0.0248 * b + 0.01 * p - 0.0873, b=b, centre=n * p + 0.5, height=lambda k: unit * weight(k)
    )
    return stream, jnp.where(chance > 0.5, n - (small + large), small + large)
