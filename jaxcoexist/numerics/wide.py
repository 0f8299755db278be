"""Run a function on numbers far below the smallest float.

A wide number is ``mantissa * exp(exponent)``. In the ordinary range the exponent is zero and the arithmetic is
that of plain floats. The function is traced, and each primitive is replaced by a rule for such pairs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcoexist.numerics import jaxprs


@dataclass(frozen=True)
class Wide:
    mantissa: jax.Array
    exponent: jax.Array


Number = Wide | jax.Array
_POWERS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}
# Any new mantissa can be raised to this power, with room to spare.
_MOST_PLAIN_POWER = 3


def _reach(x: jax.Array) -> float:
    """The largest log of a new mantissa: an eighth of the float's range, so that several can be multiplied."""
    return float(np.log(jnp.finfo(x.dtype).max)) / 8


def safe_log(x: jax.Array) -> jax.Array:
    """ln x, with a finite gradient at zero."""
    return jnp.where(x == 0, -np.inf, jnp.log(jnp.where(x == 0, 1, x)))


def exp(x: jax.Array) -> Wide:
    fixed = lax.stop_gradient(x)
    exponent = jnp.where(lax.is_finite(fixed), fixed - jnp.clip(fixed, -_reach(x), _reach(x)), 0)
    return Wide(lax.exp(x - exponent), exponent)


def log(x: Number) -> jax.Array:
    return safe_log(x.mantissa) + x.exponent if isinstance(x, Wide) else safe_log(x)


def plain(x: Number) -> jax.Array:
    """As a float. A number too small for one comes out very small, and not zero."""
    if not isinstance(x, Wide):
        return x
    reach = _reach(x.mantissa)
    return x.mantissa * lax.exp(jnp.clip(x.exponent, -4 * reach, 7.9 * reach))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, where any array among the arguments and the results may be ``Wide``."""
    numbers, tree = jax.tree.flatten(arguments)
    examples = jax.tree.unflatten(tree, [x.mantissa if isinstance(x, Wide) else x for x in numbers])
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxprs.interpret(closed, numbers, _apply))


def log_of(function: Callable[[], Any]) -> jax.Array:
    """``log(function())``, also where an exponential in the function underflows."""
    return log(call(lambda: jnp.asarray(function(), float)))


def _widen(x: Number) -> Wide:
    return x if isinstance(x, Wide) else Wide(x, jnp.zeros_like(x))


def _size(x: Wide) -> jax.Array:
    """The exponent, or minus infinity for zero, whose exponent means nothing."""
    return jnp.where(x.mantissa == 0, -np.inf, lax.stop_gradient(x.exponent))


def _finite(exponent: jax.Array) -> jax.Array:
    return jnp.where(exponent == -np.inf, 0, exponent)


def _at(x: Wide, exponent: jax.Array) -> jax.Array:
    """The mantissa that goes with another exponent. Only a zero is ever scaled up."""
    return x.mantissa * lax.exp(jnp.minimum(x.exponent - exponent, 6 * _reach(exponent)))


def _aligned(a: Wide, b: Wide) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Both mantissas at the larger exponent, and that exponent."""
    exponent = _finite(jnp.maximum(_size(a), _size(b)))
    return _at(a, exponent), _at(b, exponent), exponent


def _sum(x: Wide, axes: Sequence[int]) -> Wide:
    exponent = _finite(_size(x).max(axes, keepdims=True, initial=-np.inf))
    return Wide(_at(x, exponent).sum(axes), exponent.squeeze(axes))


def _product(equation: JaxprEqn, a: Wide, b: Wide) -> Wide:
    def pairs(combine: Callable[..., jax.Array], left: jax.Array, right: jax.Array) -> jax.Array:
        return combine(
            jaxprs.as_matrices(equation, left, 0)[:, :, None], jaxprs.as_matrices(equation, right, 1)[:, None]
        )

    total = _sum(Wide(pairs(jnp.multiply, a.mantissa, b.mantissa), pairs(jnp.add, a.exponent, b.exponent)), (3,))
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    return Wide(total.mantissa.reshape(shape), total.exponent.reshape(shape))


def _move(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    wide = [_widen(x) if jaxprs.is_float(atom) else x for x, atom in zip(operands, equation.invars, strict=True)]
    filled = {"fill_value": 0.0} if equation.params.get("fill_value") is not None else {}
    mantissas = jaxprs.bind(equation, [x.mantissa if isinstance(x, Wide) else x for x in wide])
    exponents = jaxprs.bind(equation, [x.exponent if isinstance(x, Wide) else x for x in wide], **filled)
    return list(map(Wide, mantissas, exponents))


def _binary(equation: JaxprEqn, a: Wide, b: Wide) -> Number:
    name = equation.primitive.name
    if name in ("mul", "div"):
        (mantissa,) = jaxprs.bind(equation, [a.mantissa, b.mantissa])
        return Wide(mantissa, a.exponent + b.exponent if name == "mul" else a.exponent - b.exponent)
    left, right, exponent = _aligned(a, b)
    (result,) = jaxprs.bind(equation, [left, right])
    if name in ("max", "min"):
        first = (result == left) | jnp.isnan(left)
        return Wide(jnp.where(first, a.mantissa, b.mantissa), jnp.where(first, a.exponent, b.exponent))
    return result if name in jaxprs.COMPARISONS else Wide(result, exponent)


def _proportional(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    """Any other primitive sees a very small number, and a very small result is taken to be in proportion to it."""
    wide = [x for x in operands if isinstance(x, Wide)]
    reach = _reach(wide[0].mantissa)
    hidden = [jnp.where(_size(x) < -4 * reach, x.exponent + 4 * reach, -np.inf) for x in wide]
    hidden = [jnp.where(x.mantissa == 0, -np.inf, h) for x, h in zip(wide, hidden, strict=True)]

    def widen(result: jax.Array) -> Wide:
        fitted = (h if h.shape == result.shape else h.max(initial=-np.inf) for h in hidden)
        exponent = _finite(functools.reduce(jnp.maximum, fitted)).astype(result.dtype)
        return Wide(result, jnp.where(jnp.abs(result) < np.exp(-3 * reach), exponent, 0))

    results = jaxprs.bind(equation, [plain(x) for x in operands])
    return [widen(x) if jaxprs.is_float(v) else x for x, v in zip(results, equation.outvars, strict=True)]


def _apply(equation: JaxprEqn, operands: list[Number]) -> Sequence[Number]:
    name = equation.primitive.name
    if name in jaxprs.CALLS:
        return jaxprs.interpret(jaxprs.body(equation), operands, _apply)
    if name == "exp" and jaxprs.is_float(equation.outvars[0]):
        return [exp(plain(operands[0]))]
    if not any(isinstance(x, Wide) for x in operands):
        return jaxprs.bind(equation, operands)
    if name in jaxprs.MOVES or name == "stop_gradient" or (name == "scatter" and not equation.params["update_jaxpr"]):
        return _move(equation, operands)
    if name in ("add", "add_any", "sub", "mul", "div", "max", "min", *jaxprs.COMPARISONS):
        return [_binary(equation, *map(_widen, operands))]
    if name == "dot_general":
        dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        return [_product(equation, *(x if isinstance(x, Wide) else _widen(x.astype(dtype)) for x in operands))]
    x = operands[0]
    if isinstance(x, Wide) and (result := _of_one(equation, x, [plain(other) for other in operands[1:]])) is not None:
        return [result]
    return _proportional(equation, operands)


def _fit_for(x: Wide, power: jax.Array | float) -> Wide:
    """The same number, with a mantissa whose power cannot overflow or underflow."""
    size = lax.stop_gradient(jnp.log(jnp.abs(x.mantissa)))
    shift = jnp.where(lax.is_finite(size) & (jnp.abs(size * power) > _MOST_PLAIN_POWER * _reach(size)), size, 0)
    return Wide(x.mantissa * lax.exp(-shift), x.exponent + shift)


def _of_one(equation: JaxprEqn, x: Wide, others: list[jax.Array]) -> Number | None:
    name = equation.primitive.name
    if name == "log":
        return lax.log(x.mantissa) + x.exponent
    if name == "reduce_sum":
        return _sum(x, equation.params["axes"])
    if name == "convert_element_type" and equation.params["new_dtype"] == x.mantissa.dtype:
        return x
    if name in ("neg", "abs", "pow", "integer_pow", *_POWERS):
        power = others[0] if name == "pow" else equation.params.get("y", _POWERS.get(name, 1))
        if name == "pow" or abs(power) > _MOST_PLAIN_POWER:
            x = _fit_for(x, power)
        (mantissa,) = jaxprs.bind(equation, [x.mantissa, *others])
        return Wide(mantissa, jnp.broadcast_to(x.exponent * power, mantissa.shape))
    return None
