"""Arithmetic on one number in every lane. ``make gpu-compile`` compiles every operation that is listed here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcoexist.engine.symbolic import numeric

#: A NumPy constant, a tracer that all lanes share, or a tracer with one entry a lane. Their stubs share no type.
Number: TypeAlias = Any


class NotFusableError(Exception):
    """The trace holds something that the fused path cannot express."""


def is_constant(x: Number) -> bool:
    return not isinstance(x, jax.core.Tracer)


def spread(x: Number, shape: tuple[int, ...]) -> jax.Array:
    return lax.full(shape, x, x.dtype) if is_constant(x) else jnp.broadcast_to(x, shape)


def choose(condition: Number, yes: Number, no: Number) -> Number:
    if is_constant(condition):
        return yes if condition else no
    return yes if yes is no else jnp.where(condition, yes, no)


def _extreme(beats: Callable[..., Number], on_truths: Callable[..., Number]) -> Callable[..., Number]:
    # Triton's own maximum and minimum drop a NaN, which would hide a failed cell.
    return lambda a, b: on_truths(a, b) if a.dtype == bool else jnp.where(beats(a, b) | (a != a), a, b)


def _select(which: Number, *cases: Number) -> Number:
    if which.dtype == bool:
        return choose(which, cases[1], cases[0])
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = choose(which == k, case, chosen)
    return chosen


def _power(x: Number, y: Number) -> Number:
    return lax.pow(x, y.astype(x.dtype))


def _round_to_even(x: Number) -> Number:
    below = jnp.floor(x)
    is_odd = below - 2 * jnp.floor(below / 2) == 1
    return jnp.where((x - below > 0.5) | ((x - below == 0.5) & is_odd), below + 1, below)


_maximum, _minimum = _extreme(lax.gt, lax.bitwise_or), _extreme(lax.lt, lax.bitwise_and)
REWRITTEN: dict[str, Callable[..., Number]] = {
    "add_any": lax.add,
    "clamp": lambda low, x, high: _minimum(_maximum(low, x), high),
    "is_finite": lambda x: abs(x) < np.inf,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "max": _maximum,
    "min": _minimum,
    "pow": _power,
    "round": _round_to_even,
    "select_n": _select,
}
_OF_ONE = "abs acos asin atan cbrt ceil cos cosh exp exp2 expm1 floor log log1p neg rsqrt sign sin sinh sqrt square tan"
_OF_ONE += " tanh integer_pow not bitcast_convert_type"
_OF_TWO = "add sub mul div rem atan2 eq ne lt le gt ge and or xor shift_left shift_right_arithmetic"
NATIVE = frozenset(f"{_OF_ONE} {_OF_TWO} convert_element_type".split())


def apply(equation: JaxprEqn, operands: Sequence[Number]) -> Number:
    """One entry of an elementwise primitive's result."""
    name, params = equation.primitive.name, equation.params
    result: Any = equation.outvars[0].aval
    if name in numeric.ELEMENTWISE and all(map(is_constant, operands)):
        return numeric.apply(name, [np.asarray(x) for x in operands], params.items()).astype(result.dtype)[()]
    if name == "select_n" and is_constant(operands[0]):
        return operands[1 + int(operands[0])]
    if name == "round" and params["rounding_method"] != lax.RoundingMethod.TO_NEAREST_EVEN:
        raise NotFusableError("rounding away from zero")
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    operands = [spread(x, shape) for x in operands]
    if name == "convert_element_type":
        return operands[0].astype(result.dtype)
    return REWRITTEN[name](*operands) if name in REWRITTEN else equation.primitive.bind(*operands, **params)


def _either(on_constants: Callable[..., Number], on_tracers: Callable[..., Number]) -> Callable[..., Number]:
    def combine(a: Number, b: Number) -> Number:
        if is_constant(a) and is_constant(b):
            return on_constants(a, b)
        shape = np.broadcast_shapes(a.shape, b.shape)
        return on_tracers(spread(a, shape), spread(b, shape))

    return combine


#: How each reduction takes in one more number.
REDUCTIONS: dict[str, Callable[[Number, Number], Number]] = {
    "reduce_sum": _either(np.add, lax.add),
    "reduce_prod": _either(np.multiply, lax.mul),
    "reduce_max": _either(np.maximum, _maximum),
    "reduce_min": _either(np.minimum, _minimum),
    "reduce_and": _either(np.bitwise_and, lax.bitwise_and),
    "reduce_or": _either(np.bitwise_or, lax.bitwise_or),
}
