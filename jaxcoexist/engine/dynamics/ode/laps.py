"""The moments at which a flow comes round again to a state that it was in, found within the solver's steps."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcoexist.engine.dynamics.base import Terms
from jaxcoexist.engine.dynamics.ode.methods import Slopes, Vector
from jaxcoexist.numerics.arrays import choose

Scalar = Float[jax.Array, ""]
# The path must pass the origin within this share of a step's own length, which a spiral or a torus seldom does.
_NEAR = 0.05
# A step that moves the state by less than this is at rest.
_LEAST_MOVE = 1e-6
_REFINEMENTS = 3


class Origin(NamedTuple):
    y: Vector
    #: Of each variable in the distance from it.
    weights: Vector
    #: Below this a variable counts as still, since a population on its way out need not come back.
    floor: Vector

    def offset(self, y: Vector) -> Vector:
        return self.weights * (jnp.maximum(y, self.floor) - jnp.maximum(self.y, self.floor))

    def velocity(self, y: Vector, slopes: Slopes) -> Vector:
        return jnp.where(y > self.floor, self.weights * slopes[0], 0)


class Point(NamedTuple):
    """One end of a step. Time and the integrals count from the start of the piece."""

    time: Scalar
    y: Vector
    integrals: Terms
    slopes: Slopes


class Passage(NamedTuple):
    """The last in the piece. Its time is zero if there has been none."""

    time: Scalar
    #: By which it missed the origin, as a share of a step's length.
    gap: Scalar
    #: How many there have been.
    times: Scalar
    integrals: Terms


def _cubic(share: Scalar, first: jax.Array, last: jax.Array, rises: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Hermite's interpolation over a step of length 1, and its slope."""
    square, cube = 3 * (last - first) - 2 * rises[0] - rises[1], 2 * (first - last) + rises[0] + rises[1]
    value = first + share * (rises[0] + share * (square + share * cube))
    return value, rises[0] + share * (2 * square + 3 * share * cube)


def passage(origin: Origin, first: Point, last: Point, earlier: Passage) -> Passage:
    """Within a step, if the distance from the origin stops falling there and is then all but zero."""
    h, offsets = last.time - first.time, [origin.offset(end.y) for end in (first, last)]
    rises = [h * origin.velocity(end.y, end.slopes) for end in (first, last)]
    falling, rising = (-(offsets[0] * rises[0]).sum(), (offsets[1] * rises[1]).sum())
    share = lax.stop_gradient(falling / (falling + rising))
    for _ in range(_REFINEMENTS):
        offset, slope = _cubic(share, offsets[0], offsets[1], rises)
        share -= (offset * slope).sum() / (slope * slope).sum()
    move = (slope * slope).sum()
    gap = jnp.sqrt(lax.stop_gradient((offset * offset).sum() / move))
    passes = (falling > 0) & (rising >= 0) & (gap < _NEAR) & (move > _LEAST_MOVE**2)
    integrals, _ = _cubic(share, first.integrals, last.integrals, [h * end.slopes[1] for end in (first, last)])
    return choose(passes, Passage(first.time + share * h, gap, earlier.times + 1, integrals), earlier)
