"""Run a function on numbers far below the smallest float.

A wide number is ``mantissa * exp(exponent)``. In the ordinary range the exponent is zero and the arithmetic is
that of plain floats. The function is traced, and each primitive is replaced by a rule for such pairs.

Most equations use a density only as in ``1 + alpha @ N`` or ``exp(-alpha @ N)``, where it is no loss if it underflows.
So a density is also followed as a plain float. Where that will do it is used, and the compiler drops the wide work.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from jaxcoexist.numerics import jaxprs
from jaxcoexist.numerics.interpreter import Pass, Rule, guarded


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wide:
    mantissa: jax.Array
    exponent: jax.Array
    #: The same as a float, which may have underflowed to zero. None if the equations may have magnified that loss.
    rounded: jax.Array | None = None
    #: Whether a constant has since been added, beside which the loss is nothing.
    is_exact: bool = field(default=False, metadata={"static": True})


Number = Wide | jax.Array
_POWERS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}
# Any new mantissa can be raised to this power, with room to spare.
_MOST_PLAIN_POWER = 3
# The largest log that is turned into a float, in reaches.
_HIGHEST = 7.9
_KEEPING_SCALE = jaxprs.MOVES | {"add", "add_any", "sub", "reduce_sum", "neg", "abs", "max", "min", "stop_gradient"}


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


def density(log_x: jax.Array) -> Wide:
    """``exp``, also as a float. That stops near the largest float, so the caller must flag numbers as large."""
    top = _HIGHEST * _reach(log_x)
    return replace(exp(log_x), rounded=lax.exp(lax.select(log_x > top, lax.full_like(log_x, top), log_x)))


def _narrowed(x: Number) -> Number:
    return rounded(x) if isinstance(x, Wide) and x.is_exact else x


def rounded(x: Number) -> jax.Array:
    """As a float, for a use in which a very small number is as good as zero."""
    return x.rounded if isinstance(x, Wide) and x.rounded is not None else plain(x)


def log(x: Number) -> jax.Array:
    x = _narrowed(x)
    return safe_log(x.mantissa) + x.exponent if isinstance(x, Wide) else safe_log(x)


def is_wide(x: object) -> bool:
    return isinstance(x, Wide)


def plain(x: Number) -> jax.Array:
    """As a float. A number too small for one comes out very small, and not zero."""
    if not isinstance(x, Wide):
        return x
    reach = _reach(x.mantissa)
    return x.mantissa * lax.exp(jnp.clip(x.exponent, -4 * reach, _HIGHEST * reach))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, where any array among the arguments and the results may be ``Wide``."""
    numbers, tree = jax.tree.flatten(arguments, is_leaf=is_wide)
    examples = jax.tree.unflatten(tree, [x.mantissa if isinstance(x, Wide) else x for x in numbers])
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return jax.tree.unflatten(jax.tree.structure(shapes), _PASS.run(closed, numbers))


def log_of(function: Callable[[], Any]) -> jax.Array:
    """``log(function())``, also where an exponential in the function underflows."""
    return log(call(lambda: jnp.asarray(function(), float)))


def _widen(x: Number) -> Wide:
    """A bare pair, which has the same form whatever it came from."""
    return Wide(x.mantissa, x.exponent) if isinstance(x, Wide) else Wide(x, jnp.zeros_like(x))


def _widen_floats(x: Number) -> Number:
    return _widen(x) if isinstance(x, Wide) or jnp.issubdtype(x.dtype, jnp.floating) else x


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


def _product(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    result = jaxprs.type_of(equation.outvars[0])
    a, b = (x if isinstance(x, Wide) else _widen(x.astype(result.dtype)) for x in operands)

    def pairs(combine: Callable[..., jax.Array], left: jax.Array, right: jax.Array) -> jax.Array:
        return combine(
            jaxprs.as_matrices(equation, left, 0)[:, :, None], jaxprs.as_matrices(equation, right, 1)[:, None]
        )

    total = _sum(Wide(pairs(jnp.multiply, a.mantissa, b.mantissa), pairs(jnp.add, a.exponent, b.exponent)), (3,))
    return [Wide(total.mantissa.reshape(result.shape), total.exponent.reshape(result.shape))]


def _move(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    if equation.params.get("update_jaxpr"):
        return _proportional(equation, operands)
    wide = [_widen_floats(x) for x in operands]
    filled = {"fill_value": 0.0} if equation.params.get("fill_value") is not None else {}
    mantissas = jaxprs.bind(equation, [x.mantissa if isinstance(x, Wide) else x for x in wide])
    exponents = jaxprs.bind(equation, [x.exponent if isinstance(x, Wide) else x for x in wide], **filled)
    return list(map(Wide, mantissas, exponents))


def _scaled(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    a, b = map(_widen, operands)
    (mantissa,) = jaxprs.bind(equation, [a.mantissa, b.mantissa])
    return [Wide(mantissa, a.exponent + b.exponent if equation.primitive.name == "mul" else a.exponent - b.exponent)]


def _summed(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    *mantissas, exponent = _aligned(*map(_widen, operands))
    return [Wide(jaxprs.bind(equation, mantissas)[0], exponent)]


def _compared(equation: JaxprEqn, operands: list[Number]) -> Sequence[Number]:
    return jaxprs.bind(equation, _aligned(*map(_widen, operands))[:2])


def _extreme(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    a, b = map(_widen, operands)
    left, right, _ = _aligned(a, b)
    first = (jaxprs.bind(equation, [left, right])[0] == left) | jnp.isnan(left)
    return [Wide(jnp.where(first, a.mantissa, b.mantissa), jnp.where(first, a.exponent, b.exponent))]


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


def _fit_for(x: Wide, power: jax.Array | float) -> Wide:
    """The same number, with a mantissa whose power cannot overflow or underflow."""
    size = lax.stop_gradient(jnp.log(jnp.abs(x.mantissa)))
    shift = jnp.where(lax.is_finite(size) & (jnp.abs(size * power) > _MOST_PLAIN_POWER * _reach(size)), size, 0)
    return Wide(x.mantissa * lax.exp(-shift), x.exponent + shift)


def _power(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    x, name = operands[0], equation.primitive.name
    if not isinstance(x, Wide):
        return _proportional(equation, operands)
    others = [plain(other) for other in operands[1:]]
    power = others[0] if name == "pow" else equation.params.get("y", _POWERS.get(name, 1))
    if name == "pow" or abs(power) > _MOST_PLAIN_POWER:
        x = _fit_for(x, power)
    (mantissa,) = jaxprs.bind(equation, [x.mantissa, *others])
    return [Wide(mantissa, jnp.broadcast_to(x.exponent * power, mantissa.shape))]


def _logarithm(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    x = _widen(operands[0])
    return [lax.log(x.mantissa) + x.exponent]


def _total(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    return [_sum(_widen(operands[0]), equation.params["axes"])]


def _converted(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    is_same = equation.params["new_dtype"] == _widen(operands[0]).mantissa.dtype
    return operands if is_same else _proportional(equation, operands)


def _exponential(equation: JaxprEqn, operands: list[Number]) -> Sequence[Number]:
    return [exp(rounded(operands[0]))] if jaxprs.is_float(equation.outvars[0]) else jaxprs.bind(equation, operands)


def _custom(call: JaxprEqn, operands: list[Number]) -> list[Number]:
    """A function with a derivative of its own keeps it, unless numbers beyond the plain range go in or come out."""
    numbers = [*operands, *_PASS.enter(call, lax.stop_gradient(operands))]
    beyond = [(x.exponent != 0).any() for x in numbers if isinstance(x, Wide)]
    if not beyond:
        return list(jaxprs.bind(call, operands))
    is_beyond = functools.reduce(jnp.logical_or, beyond)
    entered = _PASS.enter(call, jax.tree.map(functools.partial(guarded, is_beyond), operands))
    called = jaxprs.bind(call, [guarded(~is_beyond, plain(x)) for x in operands])
    choose = functools.partial(jnp.where, is_beyond)
    return [jax.tree.map(choose, _widen_floats(a), _widen_floats(b)) for a, b in zip(entered, called, strict=True)]


def _loop(loop: JaxprEqn, operands: list[Number]) -> list[Number]:
    return _PASS.carry_through(loop, operands, carried=_widen_floats)


def _keeps_loss_small(name: str, operands: list[Number]) -> bool:
    """Whether a primitive on rounded operands is still wrong by no more than an underflow."""
    wide = [x for x in operands if isinstance(x, Wide)]
    if any(x.rounded is None for x in wide):
        return False
    if name == "div" and is_wide(_narrowed(operands[1])):
        return False
    # The product of two densities can overflow where neither does.
    return len(wide) == 1 if name in ("mul", "div", "dot_general") else name in _KEEPING_SCALE


def _adds_constant(equation: JaxprEqn) -> bool:
    """A parameter will not do, since it may be zero."""
    constants = (x.val for x in equation.invars if isinstance(x, Literal))
    return equation.primitive.name in ("add", "sub") and any(np.all(np.asarray(x) != 0) for x in constants)


def _also_rounded(rule: Rule[Number]) -> Rule[Number]:
    def both(equation: JaxprEqn, operands: list[Number]) -> Sequence[Number]:
        if not _keeps_loss_small(equation.primitive.name, operands):
            return rule(equation, operands)
        floats = jaxprs.bind(equation, [rounded(x) for x in operands])
        if _adds_constant(equation):
            return [replace(_fit_for(_widen(floats[0]), _MOST_PLAIN_POWER), rounded=floats[0], is_exact=True)]
        is_exact = all(x.is_exact for x in operands if isinstance(x, Wide))
        results = zip(rule(equation, operands), floats, strict=True)
        return [replace(_widen(x), rounded=y, is_exact=is_exact) for x, y in results]

    return both


def _if_any_is_wide(rule: Rule[Number]) -> Rule[Number]:
    return lambda equation, operands: (rule if any(map(is_wide, operands)) else jaxprs.bind)(equation, operands)


_RULES: dict[str, Rule[Number]] = {
    **dict.fromkeys((*jaxprs.MOVES, "stop_gradient", "scatter"), _move),
    **dict.fromkeys(("mul", "div"), _scaled),
    **dict.fromkeys(("add", "add_any", "sub"), _summed),
    **dict.fromkeys(jaxprs.COMPARISONS, _compared),
    **dict.fromkeys(("max", "min"), _extreme),
    **dict.fromkeys(("neg", "abs", "pow", "integer_pow", *_POWERS), _power),
    "dot_general": _product,
    "log": _logarithm,
    "reduce_sum": _total,
    "convert_element_type": _converted,
}
_PASS: Pass[Number] = Pass(
    rules={
        **{name: _if_any_is_wide(_also_rounded(rule)) for name, rule in _RULES.items()},
        **dict.fromkeys(jaxprs.CUSTOM, _custom),
        "exp": _exponential,
    },
    otherwise=_if_any_is_wide(_proportional),
    loop=_loop,
)
