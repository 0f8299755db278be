"""Evaluate differences such as ``1 - exp(-x)`` accurately when x is tiny, however they are spelt.

Each value is followed together with what it would be at x = 0, and with the change between the two. A small
change comes from the primitive's derivative, which loses no digits. A difference that is zero at x = 0 is then
its change alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcoexist.numerics import jaxprs

#: The primitives in which digits can cancel.
CANCELLING = frozenset({"add", "sub", "reduce_sum", "log"})
_LINEAR = jaxprs.MOVES | {"add", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type"}
# In units of the float's precision: the rounding of one primitive, and what a whole expression may have gathered.
_ONE_ROUNDING, _MANY_ROUNDINGS = 16, 1024


@dataclass(frozen=True)
class _Followed:
    value: jax.Array
    at_zero: jax.Array
    change: jax.Array


_Number = _Followed | jax.Array


def accurately(function: Callable[[jax.Array], Any], x: jax.Array) -> Any:
    """``function(x)``, with the digits that cancel when x is tiny restored."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    start: list[_Number] = [_Followed(x, jnp.zeros_like(x), lax.stop_gradient(x))]
    return jax.tree.unflatten(jax.tree.structure(shapes), [_value(y) for y in jaxprs.interpret(closed, start, _apply)])


def _value(x: _Number) -> jax.Array:
    return x.value if isinstance(x, _Followed) else x


def _apply(equation: JaxprEqn, operands: list[_Number]) -> Sequence[_Number]:
    name = equation.primitive.name
    followed = {k: x for k, x in enumerate(operands) if isinstance(x, _Followed)}
    if followed and name in jaxprs.CALLS:
        return jaxprs.interpret(jaxprs.body(equation), operands, _apply)
    values = jaxprs.bind(equation, [_value(x) for x in operands])
    if not followed or name == "custom_vjp_call" or not all(map(jaxprs.is_float, equation.outvars)):
        return values
    # The plain formula's derivative is accurate, so none of the following is differentiated.
    fixed = [lax.stop_gradient(_value(x)) for x in operands]

    def at(*changed: jax.Array) -> list[jax.Array]:
        given = dict(zip(followed, changed, strict=True))
        return jaxprs.bind(equation, [given.get(k, x) for k, x in enumerate(fixed)])

    origins = [x.at_zero for x in followed.values()]
    middles = [x.at_zero + x.change / 2 for x in followed.values()]
    slopes = jax.jvp(at, middles, [x.change for x in followed.values()])[1]
    # How far the operands' own rounding can move each result.
    exposures = [None] * len(values) if name in _LINEAR else jax.jvp(at, middles, origins)[1]
    results = [_follow(name, *parts) for parts in zip(values, at(*origins), slopes, exposures, strict=True)]
    return [_restore(equation, results[0], fixed)] if name in CANCELLING else results


def _follow(name: str, value: jax.Array, at_zero: jax.Array, slope: jax.Array, exposure: jax.Array | None) -> _Followed:
    if exposure is None:
        return _Followed(value, at_zero, slope)
    difference = lax.stop_gradient(value) - at_zero
    rounding = _ONE_ROUNDING * jnp.finfo(value.dtype).eps * (jnp.abs(at_zero) + jnp.abs(exposure))
    # The derivative stands in only where it agrees with the difference to the last digits that the difference has.
    small = (jnp.abs(slope - difference) <= rounding) & ((at_zero != 0) | (name in CANCELLING))
    return _Followed(value, at_zero, jnp.where(small, slope, difference))


def _restore(equation: JaxprEqn, result: _Followed, operands: list[jax.Array]) -> _Followed:
    sizes = [jnp.abs(x) for x in operands]
    size = sizes[0].sum(equation.params["axes"]) if equation.primitive.name == "reduce_sum" else sum(sizes)
    value = lax.stop_gradient(result.value)
    lost = (result.at_zero == 0) & (
        jnp.abs(result.change - value) <= _MANY_ROUNDINGS * jnp.finfo(value.dtype).eps * size
    )
    return _Followed(
        jnp.where(lost, result.change + (result.value - value), result.value), result.at_zero, result.change
    )
