"""The stable stage mix and the reproductive values of matrices that have no negative entry off the diagonal."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

# The matrix is raised to 2 to this power, which parts eigenvalues that differ in the eighth digit.
_SQUARINGS = 32


class Dominant(NamedTuple):
    # Sums to 1.
    mix: Float[jax.Array, "species stage"]
    # Its mean over the mix is 1.
    value: Float[jax.Array, "species stage"]


def dominant(matrices: Float[jax.Array, "species stage stage"]) -> Dominant:
    """By squaring, which runs on any device. Adding the identity makes a biennial's powers converge too."""

    def square(_: jax.Array, power: jax.Array) -> jax.Array:
        power = power / power.max(axis=(-2, -1), keepdims=True)
        return power @ power

    shift = 1 - jnp.minimum(matrices.min(axis=(-2, -1), keepdims=True), 0)
    power = lax.fori_loop(
        0, _SQUARINGS, square, matrices + shift * jnp.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
    )
    mix, value = power.sum(axis=-1), power.sum(axis=-2)
    mix = mix / mix.sum(axis=-1, keepdims=True)
    return Dominant(mix, value / (value * mix).sum(axis=-1, keepdims=True))
