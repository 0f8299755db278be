"""Take out of a loop the work that is the same on every turn. On a CPU, XLA leaves it in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from jaxcoexist.numerics import jaxprs


def hoisted(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """The same function, for arguments like these. Whatever does not depend on them is computed here."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    known: dict[int, list[jax.Array]] = {}

    def ahead(equation: JaxprEqn, operands: list[jax.Array | None]) -> Sequence[jax.Array | None]:
        if any(x is None for x in operands):
            return [None] * len(equation.outvars)
        results = jaxprs.bind(equation, operands)
        # A broadcast costs nothing where it is used, and much to keep.
        if equation.primitive.name != "broadcast_in_dim":
            known[id(equation)] = results
        return results

    def rest(*arguments: Any) -> Any:
        results = jaxprs.interpret(
            closed,
            jax.tree.leaves(arguments),
            lambda step, operands: known.get(id(step)) or jaxprs.bind(step, operands),
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    jaxprs.interpret(closed, [None] * len(closed.jaxpr.invars), ahead)
    return rest
