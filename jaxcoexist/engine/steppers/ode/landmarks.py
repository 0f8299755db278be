"""Where forcing switches or spikes, read from the equations.

Whatever the equations compute from time alone is known beforehand. Its comparisons, kinks and roundings give
*marks*: numbers that stay the same until something happens, so that the moment can be found by bisection. A smooth
spike has no such moment, but the difference that it is a steep function of passes through zero at its top.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxcoexist.numerics import jaxprs

_STEEP = frozenset({"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "cosh"})
_ROUNDINGS = frozenset({"sign", "floor", "ceil", "round"})
_CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})


class _Value(NamedTuple):
    # None for what depends on the state, and so is not known beforehand.
    array: jax.Array | None
    moves: bool = False


@jax.tree_util.register_dataclass
@dataclass
class Landmarks:
    """Lists of float arrays."""

    # Constant between events.
    marks: list[jax.Array] = field(default_factory=list)
    # Differences whose sign is a mark.
    gaps: list[jax.Array] = field(default_factory=list)
    # Any other sums and differences, and the arguments of functions that can be steep.
    sums: list[jax.Array] = field(default_factory=list)
    exponents: list[jax.Array] = field(default_factory=list)
    # Whatever divides can make a spike, and its size does not show how narrow.
    divisors: list[jax.Array] = field(default_factory=list)

    def note(self, equation: JaxprEqn, operands: Sequence[jax.Array], results: Sequence[jax.Array]) -> None:
        name, x = equation.primitive.name, operands
        if not any(map(jaxprs.is_float, equation.invars)):
            return
        self.marks += [y.astype(float) for y in results if y.dtype.kind in "biu" or name in _ROUNDINGS]
        if name in jaxprs.COMPARISONS:
            self.gaps.append(jnp.subtract(*jnp.broadcast_arrays(*x)))
        elif name in ("max", "min", "clamp", "reduce_max", "reduce_min", "abs"):
            gaps = _kinks(equation, x, results[0])
            self.gaps += gaps
            self.marks += [(gap > 0).astype(float) for gap in gaps]
        elif name in ("rem", "sin", "cos"):
            # The number of the stretch in which it is monotonic.
            turns = jnp.divide(*jnp.broadcast_arrays(*x)) if name == "rem" else x[0] / math.pi + (name == "sin") / 2
            self.marks.append(jnp.floor(turns))
            self.sums.append(results[0])
        elif name in ("add", "sub"):
            self.sums.append(results[0])
        elif name in _STEEP:
            self.exponents.append(x[0])
        elif name == "pow":
            self.exponents.append(x[1] * jnp.log(jnp.abs(x[0])))


def _kinks(equation: JaxprEqn, x: Sequence[jax.Array], result: jax.Array) -> list[jax.Array]:
    name = equation.primitive.name
    if name == "abs":
        return [x[0]]
    if name.startswith("reduce"):
        return [jnp.abs(x[0] - jnp.expand_dims(result, equation.params["axes"]))]
    return [jnp.subtract(*jnp.broadcast_arrays(a, b)) for a, b in zip(x, x[1:], strict=False)]  # noqa: RUF007


def _dividing(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    if name in ("pow", "rsqrt") or (name == "integer_pow" and equation.params["y"] < 0):
        return operands[:1]
    return operands[1:] if name == "div" else []


def _walk(closed: ClosedJaxpr, arguments: Sequence[_Value], found: Landmarks) -> list[_Value]:
    def apply(equation: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        if equation.primitive.name in jaxprs.CALLS | _CUSTOM:
            return _walk(jaxprs.body(equation), operands, found)
        found.divisors += [x.array for x in _dividing(equation, operands) if x.moves and x.array is not None]
        arrays = [x.array for x in operands if x.array is not None]
        if len(arrays) < len(operands):
            return [_Value(None)] * len(equation.outvars)
        results, moves = jaxprs.bind(equation, arrays), any(x.moves for x in operands)
        if moves:
            found.note(equation, arrays, results)
        return [_Value(y, moves) for y in results]

    return jaxprs.interpret(closed, arguments, apply, lambda value, aval: _Value(jnp.asarray(value, aval.dtype)))


def find(equations: Callable[[Any, Any, Any], Any], moving: Any, fixed: Any, state: Any) -> Landmarks:
    """The landmarks of ``equations(moving, fixed, state)`` at these values. Only the state's shapes are used."""
    moves, stays = jax.tree.leaves(moving), jax.tree.leaves(fixed)
    arguments = [*(_Value(x, True) for x in moves), *map(_Value, stays), *[_Value(None)] * len(jax.tree.leaves(state))]
    found = Landmarks(sums=list(moves))
    _walk(jax.make_jaxpr(equations)(moving, fixed, state), arguments, found)
    return found
