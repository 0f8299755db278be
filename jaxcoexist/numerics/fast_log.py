"""A float64 logarithm that vectorises. On a CPU, XLA's calls the C library once for each element."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SQRT_HALF = int(np.float64(0.5**0.5).view(np.int64))


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """ln x to within a few units in the last place. Subnormal numbers count as zero."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = m 2^k with m near 1, and ln m = 2 atanh((m - 1)/(m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _SQRT_HALF) >> 52
    m = lax.bitcast_convert_type(bits - (k << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    series: jax.Array | float = 0.0
    for power in range(19, 0, -2):
        series = series * (s * s) + 2 / power
    value = k.astype(x.dtype) * math.log(2) + s * series
    ordinary = jnp.where(x < np.inf, value, x)
    return jnp.where(x >= np.finfo(np.float64).tiny, ordinary, jnp.where(x >= 0, -np.inf, np.nan))


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def weighted_log(x: jax.Array, weight: jax.Array) -> jax.Array:
    """weight · ln x, for constant weights. One division serves every direction of a Jacobian."""
    return weight * log(x)


weighted_log.defjvps(lambda tangent, _, x, weight: tangent * (weight / x), None)
