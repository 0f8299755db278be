"""The log of a growth factor, even where an exponential in it has fallen below the smallest float."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun


def safe_log(x: jax.Array) -> jax.Array:
    """ln x, with a finite gradient at zero."""
    return jnp.where(x == 0, -np.inf, jnp.log(jnp.where(x == 0, 1, x)))


def _log_sum(a: jax.Array, b: jax.Array) -> jax.Array:
    # jnp.logaddexp has a custom derivative, which would keep a model off the fast path.
    high = jnp.maximum(a, b)
    gap = jnp.where(high == -np.inf, 0, jnp.minimum(a, b) - high)
    return high + jnp.log1p(jnp.exp(gap))


# What each operation does to the logs of its operands.
_RULES: dict[str, Callable[..., jax.Array]] = {
    "mul": jnp.add,
    "div": jnp.subtract,
    "add": _log_sum,
    "convert_element_type": lambda x: x,
}


def log_of(function: Callable[[], Any]) -> jax.Array:
    """``log(function())``. Where the result underflows, it is rebuilt from the arguments of its exponentials."""
    closed = jax.make_jaxpr(lambda: jnp.asarray(function(), float))()
    makers = {eqn.outvars[0]: eqn for eqn in closed.jaxpr.eqns if eqn.primitive.name in (*_RULES, "exp")}

    @functools.cache
    def holds_exp(variable: Any) -> bool:
        eqn = makers.get(variable)
        return eqn is not None and (eqn.primitive.name == "exp" or any(map(is_rebuilt, eqn.invars)))

    def is_rebuilt(atom: Any) -> bool:
        return not isinstance(atom, Literal) and holds_exp(atom)

    (output,) = closed.jaxpr.outvars
    operands = [x for variable, eqn in makers.items() if holds_exp(variable) for x in eqn.invars]
    wanted = [output, *operands]
    results = jaxpr_as_fun(closed.replace(jaxpr=closed.jaxpr.replace(outvars=wanted)))()
    values, growth = dict(zip(map(id, wanted), results, strict=True)), jnp.asarray(results[0])
    if not is_rebuilt(output):
        return jnp.log(growth)
    lost = jnp.abs(growth) < 1e6 * float(jnp.finfo(growth.dtype).tiny)

    # Each branch is given harmless values where it is not chosen, or its gradient would be NaN.
    def log(atom: Any) -> jax.Array:
        if is_rebuilt(atom):
            return rebuild(atom)
        return safe_log(jnp.where(lost, values[id(atom)], 1.0))

    @functools.cache
    def rebuild(variable: Any) -> jax.Array:
        eqn = makers[variable]
        if eqn.primitive.name == "exp":
            return jnp.where(lost, values[id(eqn.invars[0])], 0)
        return _RULES[eqn.primitive.name](*map(log, eqn.invars))

    return jnp.where(lost, log(output), jnp.log(jnp.where(lost, 1, growth)))
