"""A frequency p as the engine holds it: the pair (p, 1 - p) along a new first axis.

Both are then populations like any other, so either can fall far below the smallest float and come back.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Arrays
from jaxcoexist.numerics.jaxprs import seamless

_ROUNDINGS = 4
# As a power of the distance that counts as near. In float64 it allows the odds to change 160,000-fold in a step.
_STRAIGHT = 1 / 3


def paired(p: jax.Array) -> jax.Array:
    return jnp.stack([p, 1 - p])


def as_shares(state: Arrays, names: Collection[str]) -> Arrays:
    return state | {name: state[name][0] / state[name].sum(axis=0) for name in names}


def _near(x: jax.Array) -> float:
    """This near to an end, a tangent and the equations themselves are both right to half of the digits."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


@seamless
def _by_place(pair: jax.Array, near_zero: jax.Array, between: jax.Array, near_one: jax.Array) -> jax.Array:
    return jnp.where(pair[0] < _near(pair), near_zero, jnp.where(pair[1] < _near(pair), near_one, between))


@seamless
def _unless_rounding(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x) < _ROUNDINGS * jnp.finfo(x.dtype).eps, 0, x)


@seamless
def _if_straight(x: jax.Array, rise: jax.Array) -> jax.Array:
    """NaN if one step takes a frequency so far from its end that a tangent cannot follow it."""
    return jnp.where(jnp.abs(rise) < _near(x) ** _STRAIGHT, x, np.nan)


def next_pairs(equations: Callable[[Arrays], Arrays], pairs: Arrays, plain: Arrays, *, total: float) -> Arrays:
    """The pairs for what ``equations`` make of the frequencies, which is ``plain`` if they are given as they are.

    Near an end, the distance from it is lost in 1 - p. So it is taken from the value at the end, and the slope there.
    """
    pairs = {name: pair / pair.sum(axis=0, keepdims=True) for name, pair in pairs.items()}
    at_end = equations({name: _by_place(pair, 0.0, pair[0], 1.0) for name, pair in pairs.items()})
    # Just inside, since at the end itself a clip has half of its slope.
    inside = {name: _by_place(pair, _near(pair), pair[0], 1 - _near(pair)) for name, pair in pairs.items()}
    distance = {name: _by_place(pair, pair[0], 0.0, -pair[1]) for name, pair in pairs.items()}
    there, moved = jax.jvp(equations, (inside,), (distance,))

    def after(name: str) -> jax.Array:
        p, rest = plain[name], total - plain[name]
        small_p, small_rest = at_end[name] + moved[name], _unless_rounding(total - at_end[name]) - moved[name]
        small_p, small_rest = (_if_straight(x, there[name] - at_end[name]) for x in (small_p, small_rest))
        return jnp.stack([_by_place(pairs[name], small_p, p, p), _by_place(pairs[name], rest, rest, small_rest)])

    return {name: after(name) for name in pairs if name in plain}
