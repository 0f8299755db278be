"""Replay a trace inside a Pallas kernel.

What a loop carries stays in registers, except for an array that it updates a slice at a time, such as the sums of
the batches. That is kept in the device's memory.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxcoexist.engine.backends.fused import arrays, operations
from jaxcoexist.engine.backends.fused.arrays import Index, LaneArray, Rule, Shape, ravel, unravel
from jaxcoexist.engine.backends.fused.operations import NotFusableError, Number, is_constant, spread
from jaxcoexist.numerics import jaxprs

#: For each of a loop's variables, its entries.
Registers = list[list[jax.Array]]
LANES = 128
# An array up to this size is computed where it is defined. A larger one, such as a block's years, is computed
# an entry at a time where it is used.
_SMALL = 32
# A thread has 255 registers, and a float64 takes two.
_MOST_CARRIED = 120
_INLINED = {*jaxprs.CALLS, "custom_jvp_call", "custom_vjp_call"}


@dataclass(frozen=True)
class Memory:
    """Part of a flat array on the device. It holds the first entry of every lane, then the second, and so on."""

    ref: Any
    # The first of this kernel's lanes, out of so many.
    lanes: jax.Array
    total: int
    first: int = 0

    def _places(self, position: Any) -> Any:
        start = (position + self.first) * self.total + self.lanes
        return start + jnp.arange(LANES, dtype=np.int32) if start.shape else pallas.ds(start, LANES)

    def read(self, position: Any) -> Number:
        return self.ref[self._places(position)]

    def write(self, position: Any, number: Number) -> None:
        self.ref[self._places(position)] = spread(number, (LANES,)).astype(self.ref.dtype)


class _Stored(LaneArray):
    """An array in memory. An update happens in place, after which this version cannot be read."""

    def __init__(self, shape: Shape, dtype: np.dtype, memory: Memory) -> None:
        super().__init__(shape, dtype, self._read)
        self.memory, self.overwritten = memory, False

    def _read(self, index: Index) -> Number:
        if self.overwritten:
            raise NotFusableError("an array that is read after it is updated")
        return self.memory.read(ravel(index, self.shape)).astype(self.dtype)


class _Loop(NamedTuple):
    body: ClosedJaxpr
    constants: int
    carries: int

    @classmethod
    def of(cls, equation: JaxprEqn) -> _Loop:
        params = equation.params
        if equation.primitive.name == "while":
            return cls(params["body_jaxpr"], params["body_nconsts"], len(equation.outvars))
        if "num_consts" in params:
            return cls(params["jaxpr"], params["num_consts"], params["num_carry"])
        return cls(params["jaxpr"], *map(len, params["ft_in"].unpack()[:2]))

    def _updates(self, name: str) -> dict[int, JaxprEqn]:
        """The carries whose next value is this primitive applied to their last."""
        updates = {k: _step(self.body.jaxpr, self.constants + k, k) for k in range(self.carries)}
        return {k: one for k, one in updates.items() if one and one.primitive.name == name}

    @property
    def stored(self) -> list[int]:
        """The results that are kept in memory: carries that are updated in place, and a scan's record."""
        return [*self._updates("dynamic_update_slice"), *range(self.carries, len(self.body.out_avals))]

    def counters(self, first: Sequence[LaneArray]) -> list[int]:
        """The carries that count the turns from a start that all lanes share."""
        steady = (k for k, one in self._updates("add").items() if isinstance(one.invars[1], Literal))
        return [k for k in steady if first[k].shape == () and first[k].dtype.kind == "i" and not first[k].at(()).shape]


def _step(jaxpr: Jaxpr, source: int, result: int) -> JaxprEqn | None:
    """The one primitive that makes a result from an argument, its first operand, if one does."""
    before, after = jaxpr.invars[source], jaxpr.outvars[result]
    for one in jaxpr.eqns:
        given, made = (
            [k for k, x in enumerate(xs) if x is y] for xs, y in ((one.invars, before), (one.outvars, after))
        )
        if given and made and one.primitive.name in _INLINED:
            return _step(jaxprs.body(one).jaxpr, given[0], made[0])
        if made and given[:1] == [0]:
            return one
    return None


def memory_needed(closed: ClosedJaxpr) -> int:
    """The numbers that each lane keeps in memory."""
    equations = (one for top in closed.eqns for one in jaxprs.nested(top) if one.primitive.name in ("scan", "while"))
    stored: Iterator[Any] = (one.outvars[k].aval for one in equations for k in _Loop.of(one).stored)
    return sum(aval.size for aval in stored)


class Replay:
    def __init__(self, memory: Memory) -> None:
        self._memory, self._used = memory, 0
        # The lanes that are still in the enclosing loops.
        self._active: Number = np.True_
        # Entries of large arrays, for as long as the loop in which they were computed lasts.
        self._seen: dict[tuple[Any, ...], tuple[Index, Number]] = {}

    def run(self, closed: ClosedJaxpr, inputs: Sequence[LaneArray]) -> list[LaneArray]:
        return jaxprs.interpret(closed, inputs, self._apply, _constant)

    def copy(self, array: LaneArray, memory: Memory) -> None:
        self._for_each(array.shape, lambda index: memory.write(ravel(index, array.shape), array.at(index)))

    def _for_each(self, shape: Shape, visit: Callable[[Index], None]) -> None:
        if math.prod(shape) <= _SMALL:
            for index in np.ndindex(shape):
                visit(index)
        else:
            body = self._scoped(lambda position, _: visit(unravel(position, shape)))
            _repeat(math.prod(shape), body, None)

    def _scoped(self, body: Callable[..., Any]) -> Callable[..., Any]:
        def scoped(*arguments: Any) -> Any:
            outer, self._seen = (self._seen, self._active), {}
            result = body(*arguments)
            self._seen, self._active = outer
            return result

        return scoped

    def array(self, aval: Any, rule: Rule) -> LaneArray:
        def remembered(index: Index) -> Number:
            key = (rule, *(i if is_constant(i) else (id(i),) for i in index))
            if key not in self._seen:
                # The index is kept so that no other takes its identity.
                self._seen[key] = index, rule(index)
            return self._seen[key][1]

        array = LaneArray(aval.shape, aval.dtype, remembered)
        return array.keep() if array.size <= _SMALL else array

    def _apply(self, equation: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        name, params = equation.primitive.name, equation.params
        outs = [variable.aval for variable in equation.outvars]
        if name in _INLINED:
            return self.run(jaxprs.body(equation), operands)
        if name in ("scan", "while", "cond"):
            # Each turn or branch reads what it is given, so none may update that in place.
            read_only = [LaneArray(x.shape, x.dtype, x.at) for x in operands]
            return {"scan": self._scan, "while": self._while, "cond": self._cond}[name](equation, read_only)
        if name == "platform_index":
            branch = next(k for k, names in enumerate(params["platforms"]) if names is None or "cuda" in names)
            return [_constant(branch, outs[0])]
        if name == "dynamic_update_slice" and isinstance(target := operands[0], _Stored):
            return [self._update(target, operands[1], arrays.starts_of(operands[2:], target.shape, operands[1].shape))]
        if name in ("split", "unstack"):
            return list(map(self.array, outs, arrays.pieces(outs, operands[0], params["axis"], params.get("sizes"))))
        if name in arrays.RULES:
            array = self.array(outs[0], arrays.RULES[name](outs[0], *operands, **params))
            # A slice of what is in memory must be read before it is overwritten.
            return [array.keep() if name == "dynamic_slice" and isinstance(operands[0], _Stored) else array]
        if name not in operations.NATIVE and name not in operations.REWRITTEN:
            raise NotFusableError(f"the operation {name}")

        def entry(index: Index) -> Number:
            return operations.apply(equation, [x.at(index if x.shape else ()) for x in operands])

        return [self.array(outs[0], entry)]

    def _allocate(self, aval: Any) -> _Stored:
        if aval.dtype not in (self._memory.ref.dtype, bool):
            raise NotFusableError(f"a record of {aval.dtype} numbers")
        memory = Memory(self._memory.ref, self._memory.lanes, self._memory.total, self._used)
        self._used += aval.size
        return _Stored(aval.shape, aval.dtype, memory)

    def _update(self, target: _Stored, update: LaneArray, starts: Index) -> _Stored:
        if target.overwritten:
            raise NotFusableError("an array that is updated in two ways")
        for index, number in zip(np.ndindex(update.shape), update.numbers(), strict=True):
            place = arrays.shifted(index, starts)
            kept = number if self._active is np.True_ else jnp.where(self._active, number, target.at(place))
            target.memory.write(ravel(place, target.shape), kept)
        target.overwritten = True
        return _Stored(target.shape, target.dtype, target.memory)

    def _carry(self, equation: JaxprEqn, first: Sequence[LaneArray], uniform: Sequence[int] = ()) -> _Carry:
        loop = _Loop.of(equation)
        stored = {k: self._allocate(equation.outvars[k].aval) for k in loop.stored}
        for k in stored.keys() & range(loop.carries):
            self.copy(first[k], stored[k].memory)
        if sum(x.size for k, x in enumerate(first) if k not in stored) > _MOST_CARRIED:
            raise NotFusableError("a loop with more variables than fit in registers")
        return _Carry(first, stored, uniform)

    def _cond(self, equation: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        """Where lanes may differ, every branch is taken, as under ``vmap``."""
        which, branches = operands[0].at(()), equation.params["branches"]
        if is_constant(which):
            return self.run(branches[which], operands[1:])

        def chosen(*cases: LaneArray) -> LaneArray:
            return self.array(cases[0], lambda index: arrays.pick(which, [case.at(index) for case in cases]))

        return list(map(chosen, *(self.run(branch, operands[1:]) for branch in branches)))

    def _scan(self, equation: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        loop, length = _Loop.of(equation), equation.params["length"]
        constants, first, xs = _cut(operands, loop.constants, loop.carries)
        carry = self._carry(equation, first, loop.counters(first))

        def body(turn: jax.Array, registers: Any) -> Any:
            turn = length - 1 - turn if equation.params["reverse"] else turn
            now = [LaneArray(x.shape[1:], x.dtype, lambda index, x=x: x.at((turn, *index))) for x in xs]  # type: ignore[misc]
            results = self.run(loop.body, [*constants, *carry.unpack(registers), *(self.array(x, x.at) for x in now)])
            for k, y in enumerate(results[loop.carries :], loop.carries):
                row = LaneArray((1, *y.shape), y.dtype, lambda index, y=y: y.at(index[1:]))  # type: ignore[misc]
                self._update(carry.latest(k), row, (turn, *(0,) * len(y.shape)))
            return carry.pack(results[: loop.carries])

        last = _repeat(length, self._scoped(body), carry.pack(first))
        return [*carry.unpack(last), *map(carry.latest, range(loop.carries, len(equation.outvars)))]

    def _while(self, equation: JaxprEqn, operands: list[LaneArray]) -> list[LaneArray]:
        loop = _Loop.of(equation)
        test_constants, constants, first = _cut(operands, equation.params["cond_nconsts"], loop.constants)
        carry = self._carry(equation, first, loop.counters(first))

        def goes_on(registers: Registers) -> Number:
            return self.run(equation.params["cond_jaxpr"], [*test_constants, *carry.unpack(registers)])[0].at(())

        def turn(registers: Registers) -> Registers:
            return carry.pack(self.run(loop.body, [*constants, *carry.unpack(registers)]))

        if not self._scoped(goes_on)(start := carry.pack(first)).shape:
            return carry.unpack(lax.while_loop(self._scoped(goes_on), self._scoped(turn), start))
        # Each lane now has a count of its own, which ``goes_on`` and ``turn`` see.
        carry = replace(carry, uniform=())
        return carry.unpack(self._until_all_finish(goes_on, turn, carry.pack(first)))

    def _until_all_finish(
        self, goes_on: Callable[[Registers], Number], turn: Callable[[Registers], Registers], start: Registers
    ) -> Registers:
        """Lanes that have finished wait, unchanged, for the others."""

        def body(state: tuple[jax.Array, Registers]) -> tuple[jax.Array, Registers]:
            self._active, before = state
            after = jax.tree.map(functools.partial(jnp.where, self._active), turn(before), before)
            return goes_on(after) & self._active, after

        state = goes_on(start) & self._active, start
        return lax.while_loop(lambda x: x[0].astype(np.int32).max() > 0, self._scoped(body), state)[1]


@dataclass(frozen=True)
class _Carry:
    """A loop's variables as the registers that it carries."""

    like: Sequence[LaneArray]
    stored: dict[int, _Stored]
    # Counters that all lanes share.
    uniform: Sequence[int]

    def pack(self, variables: Sequence[LaneArray]) -> Registers:
        return [
            [] if k in self.stored else [spread(n, () if k in self.uniform else (LANES,)) for n in x.numbers()]
            for k, x in enumerate(variables)
        ]

    def unpack(self, registers: Registers) -> list[LaneArray]:
        return [
            self.latest(k) if k in self.stored else LaneArray.of(x.shape, x.dtype, numbers)
            for k, (x, numbers) in enumerate(zip(self.like, registers, strict=True))
        ]

    def latest(self, k: int) -> _Stored:
        return _Stored(self.stored[k].shape, self.stored[k].dtype, self.stored[k].memory)


def _repeat(count: int, body: Callable[..., Any], start: Any) -> Any:
    """``fori_loop`` with a 32-bit count, which takes half the registers."""
    return lax.while_loop(lambda x: x[0] < count, lambda x: (x[0] + 1, body(*x)), (np.int32(0), start))[1]


def _cut(operands: list[LaneArray], *sizes: int) -> list[list[LaneArray]]:
    edges = [0, *itertools.accumulate(sizes), len(operands)]
    return [operands[a:b] for a, b in itertools.pairwise(edges)]


def _constant(value: Any, aval: Any) -> LaneArray:
    if not is_constant(value) or not isinstance(aval.dtype, np.dtype):
        raise NotFusableError("a value from outside the kernel")
    numbers = list(np.asarray(value, aval.dtype).ravel())
    if len({number.tobytes() for number in numbers}) == 1:
        return LaneArray(aval.shape, aval.dtype, lambda index: numbers[0])
    return LaneArray.of(aval.shape, aval.dtype, numbers)
