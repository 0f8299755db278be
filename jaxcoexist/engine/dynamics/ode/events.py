"""Where forcing switches or spikes, read from the equations.

Whatever the equations compute from time alone is known beforehand. Its comparisons, kinks and roundings give
*marks*: numbers that stay the same until something happens, so that the moment can be found by bisection. A smooth
spike has no such moment, but the difference that it is a steep function of passes through zero at its top.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike

from jaxcoexist.numerics import jaxprs
from jaxcoexist.numerics.arrays import Tree
from jaxcoexist.numerics.interpreter import Pass, as_array

_STEEP = frozenset({"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "cosh"})
_ROUNDINGS = frozenset({"sign", "floor", "ceil", "round"})


class _Value(NamedTuple):
    # None for what depends on the state, and so is not known beforehand.
    array: jax.Array | None
    moves: bool = False


@jax.tree_util.register_dataclass
@dataclass
class Signs:
    """What shows that an event has passed, as lists of float arrays."""

    # Constant between events.
    marks: list[jax.Array] = field(default_factory=list)
    # Differences whose sign is a mark.
    gaps: list[jax.Array] = field(default_factory=list)
    # Those at which a value can jump, and not only its slope.
    thresholds: list[jax.Array] = field(default_factory=list)
    # Any other sums and differences, and the arguments of functions that can be steep.
    sums: list[jax.Array] = field(default_factory=list)
    exponents: list[jax.Array] = field(default_factory=list)
    # Whatever divides can make a spike, and its size does not show how narrow.
    divisors: list[jax.Array] = field(default_factory=list)

    # What goes into a long loop, where no event can be seen.
    unseen: list[jax.Array] = field(default_factory=list)

    def note(self, equation: JaxprEqn, operands: Sequence[jax.Array], results: Sequence[jax.Array]) -> None:
        name, x = equation.primitive.name, operands
        if not any(map(jaxprs.is_float, equation.invars)):
            return
        self.marks += [y.astype(float) for y in results if y.dtype.kind in "biu" or name in _ROUNDINGS]
        if name in jaxprs.COMPARISONS:
            self.gaps.append(jnp.subtract(*jnp.broadcast_arrays(*x)))
            self.thresholds.append(self.gaps[-1])
        elif name == "sign":
            self.thresholds.append(x[0])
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


def _walk(closed: ClosedJaxpr, arguments: Sequence[_Value], found: Signs) -> list[_Value]:
    def apply(equation: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        found.divisors += [x.array for x in _dividing(equation, operands) if x.moves and x.array is not None]
        arrays = [x.array for x in operands if x.array is not None]
        if len(arrays) < len(operands):
            return [_Value(None)] * len(equation.outvars)
        results, moves = jaxprs.bind(equation, arrays), any(x.moves for x in operands)
        if moves:
            found.note(equation, arrays, results)
        return [_Value(y, moves) for y in results]

    def loop(equation: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        found.unseen += [x.array for x in operands if x.moves and x.array is not None]
        return apply(equation, operands)

    def constant(value: ArrayLike, aval: ShapedArray) -> _Value:
        return _Value(as_array(value, aval))

    return Pass(otherwise=apply, loop=loop, constant=constant, differentiable=False).run(closed, arguments)


def find(equations: Callable[[Tree, Tree, Tree], Tree], moving: Tree, fixed: Tree, state: Tree) -> Signs:
    """The signs of events in ``equations(moving, fixed, state)`` at these values. Only the state's shapes are used."""
    moves, stays = jax.tree.leaves(moving), jax.tree.leaves(fixed)
    arguments = [*(_Value(x, True) for x in moves), *map(_Value, stays), *[_Value(None)] * len(jax.tree.leaves(state))]
    found = Signs(sums=list(moves))
    _walk(jax.make_jaxpr(equations)(moving, fixed, state), arguments, found)
    return found
