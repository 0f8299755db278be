"""Ask XLA to compile some work for the CPU as one function, rather than one for each operation.

The request is undocumented. XLA aborts the process if the function has an operand that it does not use, or an
operation that needs the runtime, so both are ruled out here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcoexist.engine.symbolic.numeric import ELEMENTWISE
from jaxcoexist.numerics import jaxprs

Result = TypeVar("Result")
_LOOPS = {"scan", "while", "cond", "custom_jvp_call"}
_OTHERS = {"add_any", "bitcast_convert_type", "iota", "reduce_and", "reduce_or", "shift_left", "shift_right_arithmetic"}
_SAFE = {*ELEMENTWISE, *jaxprs.CALLS, *jaxprs.MOVES, *_LOOPS, *_OTHERS}


def call(work: Callable[[], Result], otherwise: Callable[[], Result] | None = None) -> Result:
    """``work()`` as one function if that is safe, and otherwise as it is, or in another way."""
    from jax.experimental.xla_metadata import set_xla_metadata

    closed, shapes = jax.make_jaxpr(work, return_shape=True)()
    tree, operands = jax.tree.structure(shapes), [jnp.asarray(x) for x in closed.consts]
    used = {inner.primitive.name for equation in closed.eqns for inner in jaxprs.nested(equation)}
    if not used <= _SAFE or any(x.size == 0 for x in operands):
        return otherwise() if otherwise else jax.tree.unflatten(tree, jax.core.eval_jaxpr(closed.jaxpr, operands))

    def whole(*operands: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        uses_all = sum((x.ravel()[0].astype(float) for x in operands), jnp.zeros(()))
        return jax.core.eval_jaxpr(closed.jaxpr, operands), uses_all

    both = set_xla_metadata(jax.jit(whole)(*operands), xla_cpu_small_call="true", inlineable="false")
    # The barrier keeps JAX from dropping the second result.
    return jax.tree.unflatten(tree, lax.optimization_barrier(both)[0])
