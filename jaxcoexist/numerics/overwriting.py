"""Keep a write into an array from spoiling the values that it is writing.

On a CPU, XLA may compile ``x.at[1:].set(x[:-1])`` to work in place, and then reads entries that it has just
overwritten (openxla/xla issue 49176). That is how people write age classes and time lags. A write into a copy is safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxcoexist.numerics import jaxprs

Result = TypeVar("Result")


def has_writes(equations: Sequence[JaxprEqn]) -> bool:
    return any(_is_write(one) for top in equations for one in jaxprs.nested(top))


def on_copies(function: Callable[[], Result]) -> Result:
    """``function()``, with each write made into a copy of its array."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxprs.interpret(closed, [], _apply))


def _is_write(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("scatter", "dynamic_update_slice"))


def _copy(x: jax.Array) -> jax.Array:
    """One that the compiler keeps. It removes ``jnp.copy``, and ``optimization_barrier`` too."""
    if not isinstance(x.dtype, np.dtype):
        return x
    return jnp.where(jnp.isnan(jnp.real(x).astype(float)), -x if x.dtype.kind in "fc" else ~x, x)


def _is_function_of_entries(equation: JaxprEqn) -> bool:
    """Whether this is ``x.at[...].apply(function)``."""
    combine = equation.params.get("update_jaxpr")
    return equation.primitive.name == "scatter" and combine is not None and combine.invars[1] not in combine.outvars


def _on_entries(equation: JaxprEqn, x: jax.Array, indices: jax.Array, updates: jax.Array) -> jax.Array:
    """The same with no write at all, since JAX cannot differentiate its own, and a solver needs to."""
    params = equation.params
    zeros, ones = jnp.zeros(x.shape, int), jnp.ones(updates.shape, int)
    times = lax.scatter_add(zeros, indices, ones, params["dimension_numbers"], mode=params["mode"])
    function = jnp.vectorize(lambda y: jax.core.eval_jaxpr(params["update_jaxpr"], params["update_consts"], y, y)[0])
    for turn in range(1 if params["unique_indices"] else math.prod(indices.shape[:-1])):
        x = jnp.where(turn < times, function(jnp.where(turn < times, x, jnp.ones_like(x))), x)
    return x


def _apply(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
    if _is_function_of_entries(equation):
        return [_on_entries(equation, *operands)]
    if _is_write(equation):
        return jaxprs.bind(equation, [_copy(operands[0]), *operands[1:]])
    if not has_writes([equation]):
        return jaxprs.bind(equation, operands)
    if equation.primitive.name in jaxprs.CALLS:
        return jaxprs.interpret(jaxprs.body(equation), operands, _apply)
    return jaxprs.bind(equation, operands, **{name: _within(x) for name, x in equation.params.items()})


def _within(setting: Any) -> Any:
    """A primitive's setting, rewritten if it is the body of a loop or the branches of a condition."""
    if type(setting) is tuple:
        return tuple(map(_within, setting))
    if isinstance(setting, ClosedJaxpr):
        return jax.make_jaxpr(lambda *operands: jaxprs.interpret(setting, operands, _apply))(*setting.in_avals)
    if isinstance(setting, Jaxpr):
        return _within(ClosedJaxpr(setting, ())).jaxpr
    return setting
