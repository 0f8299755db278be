"""The jump in a perturbation where a flow crosses a switch.

A neighbouring path crosses a little sooner or later, and in the meantime has the slopes of the other side. The
derivative of a solver's step cannot see that.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxcoexist.engine.dynamics.ode.methods import Field, Vector

# As a share of the step, how far on each side of the switch the slopes are taken.
_BESIDE = {"float64": 1e-4, "float32": 0.1}


def jump(
    field: Field, thresholds: Callable[[jax.Array, Vector], jax.Array], first: Vector, last: Vector, h: jax.Array
) -> Vector:
    """Zeros, whose derivative is the jump at the first switch within a step."""
    zero, (start, end, h) = jnp.zeros(()), lax.stop_gradient((first, last, h))
    before, after = thresholds(zero, first), thresholds(h, end)
    if not before.size:
        return jnp.zeros_like(first)
    fixed = lax.stop_gradient(before)
    crosses = ((fixed > 0) != (after > 0)) & jnp.isfinite(fixed - after)
    shares = jnp.where(crosses, fixed / (fixed - after), 1)
    # The same comparison may be written several times.
    is_first = crosses & (shares == shares.min())

    def slopes(share: jax.Array) -> Vector:
        return field(share * h, jnp.where(jnp.isfinite(start), start + share * (end - start), start))[0]

    def beside(side: int) -> Vector:
        """Carried on to the switch itself, so that two sides differ only by what jumps."""
        one, two = (slopes(shares.min() + k * side * _BESIDE[h.dtype.name]) for k in (1, 2))
        return lax.stop_gradient(2 * one - two)

    near, far = beside(-1), beside(1)
    speed = lax.stop_gradient(jax.jvp(thresholds, (zero, start), (jnp.ones(()), near))[1])
    delays = jnp.where(is_first, fixed - before, 0) / jnp.where(is_first & (speed != 0), speed, 1)
    return jnp.where(crosses.any(), near - far, 0) * delays.sum() / jnp.maximum(is_first.astype(float).sum(), 1)
