"""Pieces of the equations that need care near zero."""

import jax
import jax.numpy as jnp

from jaxcoexist.numerics.jaxprs import seamless


@seamless
def ratio(part: jax.Array, total: jax.Array) -> jax.Array:
    """part / total, and 0 with a finite gradient where the total is 0."""
    return part / jnp.where(total > 0, total, 1)


@seamless
def fraction_taken(A: jax.Array) -> jax.Array:
    """1 - exp(-A), accurate for a rare predator and reusing exp(-A), which ``expm1`` would not."""
    small = A < 0.01
    x = jnp.where(small, A, 0)
    series = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
    return jnp.where(small, series, 1 - jnp.exp(-A))


@seamless
def up_to_its_pole(denominator: jax.Array) -> jax.Array:
    """Zero where it would be negative. The quotient is infinite there, so no result lies at the kink."""
    return jnp.maximum(denominator, 0)
