"""Pieces of the equations that need care near zero."""

import jax
import jax.numpy as jnp
from jax import lax


def ratio(part: jax.Array, total: jax.Array) -> jax.Array:
    """part / total, and 0 with a finite gradient where the total is 0."""
    return part / jnp.where(total > 0, total, 1)


def fraction_taken(A: jax.Array) -> jax.Array:
    """1 - exp(-A), accurate for a rare predator and reusing exp(-A), which ``expm1`` would not."""
    small = A < 0.01
    x = jnp.where(small, A, 0)
    series = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
    return jnp.where(small, series, 1 - jnp.exp(-A))


def log_survivors_plus_recruits(survivors: jax.Array, recruits: jax.Array, F: jax.Array) -> jax.Array:
    """ln(survivors + recruits · exp(-F)), also where nothing survives and exp(-F) underflows."""
    shift = lax.stop_gradient(jnp.where(survivors > 0, 0, F))
    largest = 0.8 * float(jnp.finfo(shift.dtype).maxexp) * 0.693
    return jnp.log(survivors * jnp.exp(jnp.minimum(shift, largest)) + recruits * jnp.exp(shift - F)) - shift
