"""Run a traced function (a jaxpr) with other rules for its primitives.

A *pass* is a table of such rules. Control flow is handled here, once, for all of them: calls and checkpoints are
entered, every branch of a condition is run and one result chosen, and a short scan is written out. Only a loop that
cannot be written out reaches a pass, which must say what becomes of it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxcoexist import _compat
from jaxcoexist.numerics import jaxprs

Value = TypeVar("Value")
#: From an equation and the values of its operands to the values of its results.
Rule: TypeAlias = Callable[[JaxprEqn, list[Value]], Sequence[Value]]
_LONGEST_WRITTEN_OUT = 32


def as_array(value: ArrayLike, aval: ShapedArray) -> jax.Array:
    return jnp.asarray(value, aval.dtype)


@dataclass(frozen=True)
class Pass(Generic[Value]):
    #: The rule for a primitive that is not in ``rules``.
    otherwise: Rule[Value]
    #: The rule for a ``while``, or for a long ``scan``.
    loop: Rule[Value]
    #: By the name of the primitive.
    rules: Mapping[str, Rule[Value]] = field(default_factory=dict)
    constant: Callable[[ArrayLike, ShapedArray], Value] = as_array  # type: ignore[assignment]
    #: Whether the results may be differentiated, so that a branch not taken must not spoil their gradient.
    differentiable: bool = True

    def run(self, traced: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, x in zip(jaxpr.constvars, traced.consts, strict=True):
            values[variable] = self.constant(x, jaxprs.type_of(variable))

        def read(atom: Var | Literal) -> Value:
            return self.constant(atom.val, jaxprs.type_of(atom)) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if name in self.rules:
            return self.rules[name](equation, operands)
        if name in jaxprs.CALLS | jaxprs.CHECKPOINTS | jaxprs.CUSTOM:
            return self.enter(equation, operands)
        if name == "cond":
            return self.run(_traced(functools.partial(_choice, equation, self.differentiable), equation), operands)
        if name == "polynomial":
            return self.run(_traced(_by_horner, equation), operands)
        if _is_short_scan(equation):
            return self.run(_traced(functools.partial(_written_out, equation), equation), operands)
        return (self.loop if name in ("scan", "while") else self.otherwise)(equation, operands)

    def enter(self, call: JaxprEqn, operands: list[Value]) -> list[Value]:
        return self.run(jaxprs.body(call), operands)

    def carry_through(self, loop: JaxprEqn, operands: list[Value], carried: Callable[[Value], Value]) -> list[Value]:
        """A loop rule for values that are pytrees of arrays. ``carried`` gives them one form on every turn."""
        return (self._while if loop.primitive.name == "while" else self._scan)(loop, operands, carried)

    def _while(self, loop: JaxprEqn, operands: list[Value], carried: Callable[[Value], Value]) -> list[Value]:
        for_test, for_body, first = while_operands(loop, operands)

        def test(carry: list[Value]) -> Value:
            return self.run(loop.params["cond_jaxpr"], [*for_test, *carry])[0]

        def turn(carry: list[Value]) -> list[Value]:
            return [carried(x) for x in self.run(loop.params["body_jaxpr"], [*for_body, *carry])]

        return lax.while_loop(test, turn, [carried(x) for x in first])

    def _scan(self, loop: JaxprEqn, operands: list[Value], carried: Callable[[Value], Value]) -> list[Value]:
        constants, first, scanned = scan_operands(loop, operands)

        def turn(carry: list[Value], x: list[Value]) -> tuple[list[Value], list[Value]]:
            results = self.run(jaxprs.body(loop), [*constants, *carry, *x])
            return [carried(y) for y in results[: len(first)]], results[len(first) :]

        start = [carried(x) for x in first]
        last, stacked = lax.scan(turn, start, scanned, length=loop.params["length"], reverse=loop.params["reverse"])
        return [*last, *stacked]


def _is_short_scan(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "scan" and 0 < equation.params["length"] <= _LONGEST_WRITTEN_OUT


def operations(traced: ClosedJaxpr) -> int:
    """Roughly how many operations on scalars a pass would meet."""
    return sum(map(_operations, traced.eqns))


def _operations(equation: JaxprEqn) -> int:
    if equation.primitive.name in jaxprs.NESTING:
        copies = equation.params["length"] if _is_short_scan(equation) else 1
        return copies * sum(map(_operations, jaxprs.within(equation)))
    if equation.primitive.name in jaxprs.MOVES:
        return 0
    shapes = [jaxprs.type_of(atom).shape for atom in (*equation.invars, *equation.outvars)]
    if equation.primitive.name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in summed)
    return max(map(math.prod, shapes), default=0)


def while_operands(loop: JaxprEqn, operands: list[Value]) -> tuple[list[Value], list[Value], list[Value]]:
    """The constants of the test, those of the body, and the first carry."""
    middle = loop.params["cond_nconsts"]
    end = middle + loop.params["body_nconsts"]
    return operands[:middle], operands[middle:end], operands[end:]


def scan_operands(loop: JaxprEqn, operands: list[Value]) -> tuple[list[Value], list[Value], list[Value]]:
    """The constants, the first carry, and the arrays that are scanned."""
    constants, carried = _compat.scan_sizes(loop)
    return operands[:constants], operands[constants : constants + carried], operands[constants + carried :]


def _traced(function: Callable[..., list[jax.Array]], equation: JaxprEqn) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars))


def _choice(condition: JaxprEqn, differentiable: bool, index: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    outcomes = []
    for number, branch in enumerate(condition.params["branches"]):
        given = [guarded(index == number, x) for x in operands] if differentiable else operands
        outcomes.append(_only_if(index == number, branch, given))
    return [lax.select_n(index, *cases) for cases in zip(*outcomes, strict=True)]


def _only_if(is_taken: jax.Array, branch: ClosedJaxpr, operands: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """A loop in a branch that is not taken might never end, so it is not begun."""
    if all(one.primitive.name != "while" for top in branch.eqns for one in jaxprs.nested(top)):
        return jaxpr_as_fun(branch)(*operands)

    def loop(equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        if equation.primitive.name == "scan":
            return stopping.carry_through(equation, operands, carried=lambda x: x)
        for_test, for_body, first = while_operands(equation, operands)
        return lax.while_loop(
            lambda now: is_taken & stopping.run(equation.params["cond_jaxpr"], [*for_test, *now])[0],
            lambda now: stopping.run(equation.params["body_jaxpr"], [*for_body, *now]),
            first,
        )

    stopping: Pass[jax.Array] = Pass(otherwise=jaxprs.bind, loop=loop)
    return stopping.run(branch, operands)


def guarded(is_used: jax.Array, x: jax.Array) -> jax.Array:
    """``x``, to which no gradient flows back unless it ``is_used``. Zero times an unused NaN is still NaN."""
    return lax.select(is_used, x, lax.stop_gradient(x)) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _by_horner(x: jax.Array, *coefficients: jax.Array) -> list[jax.Array]:
    """Newer JAX has one primitive for ``polyval``, whose coefficients rise in power."""
    return [functools.reduce(lambda total, c: total * x + c, reversed(coefficients), jnp.zeros_like(x))]


def _written_out(scan: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
    constants, carry, scanned = scan_operands(scan, list(operands))
    order = slice(None, None, -1 if scan.params["reverse"] else 1)
    turn = jax.jit(jaxpr_as_fun(jaxprs.body(scan)))
    outputs = []
    for k in range(scan.params["length"])[order]:
        results = turn(*constants, *carry, *(x[k] for x in scanned))
        carry = results[: len(carry)]
        outputs.append(results[len(carry) :])
    return [*carry, *(jnp.stack(parts) for parts in zip(*outputs[order], strict=True))]
