"""A lane's arrays, each held as a rule that gives the number at an index.

Triton cannot slice, stack or reshape arrays of any size. Here those only rewrite an index, and cost nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.engine.backends.fused.operations import REDUCTIONS, NotFusableError, Number, choose, is_constant

#: Each position is an ``int`` or a traced int32.
Index: TypeAlias = tuple[Any, ...]
Shape = tuple[int, ...]
Rule = Callable[[Index], Number]


class LaneArray:
    def __init__(self, shape: Shape, dtype: np.dtype, rule: Rule) -> None:
        self.shape, self.dtype, self.size, self._rule = shape, dtype, math.prod(shape), rule
        self._kept: dict[Index, Number] = {}

    @classmethod
    def of(cls, shape: Shape, dtype: np.dtype, numbers: Sequence[Number]) -> LaneArray:
        """An array that is held in registers."""
        return cls(shape, dtype, lambda index: pick(ravel(index, shape), numbers))

    def at(self, index: Sequence[Any]) -> Number:
        index = tuple(0 if n == 1 else i for i, n in zip(index, self.shape, strict=True))
        if all(map(is_constant, index)) and index in self._kept:
            return self._kept[index]
        return self._rule(index)

    def numbers(self) -> list[Number]:
        return [self.at(index) for index in np.ndindex(self.shape)]

    def keep(self) -> LaneArray:
        """Compute every entry now, so that a later loop does not."""
        self._kept = dict(zip(np.ndindex(self.shape), self.numbers(), strict=True))
        return self


def pick(position: Any, numbers: Sequence[Number]) -> Number:
    if is_constant(position):
        return numbers[position]
    chosen = numbers[0]
    for k, number in enumerate(numbers[1:], 1):
        chosen = choose(position == k, number, chosen)
    return chosen


def _plus(a: Any, b: Any) -> Any:
    return b if is_constant(a) and a == 0 else a if is_constant(b) and b == 0 else a + b


def ravel(index: Index, shape: Shape) -> Any:
    position = 0
    for i, n in zip(index, shape, strict=True):
        position = position if n == 1 else _plus(position * n, i)
    return position


def unravel(position: Any, shape: Shape) -> Index:
    index: list[Any] = []
    for axis in reversed(range(len(shape))):
        n = shape[axis]
        if n == 1:
            index.append(0)
        elif math.prod(shape[:axis]) == 1:
            index.append(position)
        else:
            quotient = position // n if is_constant(position) else lax.div(position, np.int32(n))
            index.append(position - quotient * n)
            position = quotient
    return tuple(reversed(index))


def clamp(position: Any, last: int) -> Any:
    """A position that is safe to read. Nothing else guards a GPU's memory."""
    if is_constant(position) or last == 0:
        return min(max(int(position), 0), last) if last else 0
    return jnp.minimum(jnp.maximum(position, 0), last).astype(np.int32)


def starts_of(starts: Sequence[LaneArray], whole: Shape, part: Shape) -> Index:
    return tuple(clamp(start.at(()), n - m) for start, n, m in zip(starts, whole, part, strict=True))


def shifted(index: Index, starts: Index) -> Index:
    return tuple(map(_plus, index, starts))


def _with(index: Index, axis: int, position: Any) -> Index:
    return (*index[:axis], position, *index[axis + 1 :])


def _reshape(out: Any, x: LaneArray, dimensions: Any = None, **_: Any) -> Rule:
    if [n for n in x.shape if n != 1] != [n for n in out.shape if n != 1]:
        return lambda index: x.at(unravel(ravel(index, out.shape), x.shape))

    def rule(index: Index) -> Number:
        positions = (i for i, n in zip(index, out.shape, strict=True) if n != 1)
        return x.at([0 if n == 1 else next(positions) for n in x.shape])

    return rule


def _plain_reshape(out: Any, x: LaneArray, dimensions: Any, **_: Any) -> Rule:
    if dimensions is not None:
        shape = tuple(x.shape[axis] for axis in dimensions)
        x = LaneArray(shape, x.dtype, _transpose(None, x, dimensions))
    return _reshape(out, x)


def _transpose(out: Any, x: LaneArray, permutation: Sequence[int], **_: Any) -> Rule:
    return lambda index: x.at([index[axis] for axis in np.argsort(permutation)])


def _slice(out: Any, x: LaneArray, start_indices: Any, strides: Any, **_: Any) -> Rule:
    def rule(index: Index) -> Number:
        steps = index if strides is None else tuple(i * int(step) for i, step in zip(index, strides, strict=True))
        return x.at(shifted(steps, tuple(map(int, start_indices))))

    return rule


def _concatenate(out: Any, *parts: LaneArray, dimension: int, **_: Any) -> Rule:
    def rule(index: Index) -> Number:
        position, first, chosen = index[dimension], 0, None
        for part in (part for part in parts if part.size):
            length = part.shape[dimension]
            if not is_constant(position) or first <= position < first + length:
                number = part.at(_with(index, dimension, clamp(position - first, length - 1)))
                chosen = number if chosen is None else choose(position >= first, number, chosen)
            first += length
        return chosen

    return rule


def _stack(out: Any, *parts: LaneArray, axis: int, **_: Any) -> Rule:
    shape = _with(out.shape, axis, 1)
    widened = [LaneArray(shape, x.dtype, lambda index, x=x: x.at(index[:axis] + index[axis + 1 :])) for x in parts]  # type: ignore[misc]
    return _concatenate(out, *widened, dimension=axis)


def _iota(out: Any, dimension: int, **_: Any) -> Rule:
    return lambda index: out.dtype.type(i) if is_constant(i := index[dimension]) else i.astype(out.dtype)


def _dynamic_slice(out: Any, x: LaneArray, *starts: LaneArray, **_: Any) -> Rule:
    first = starts_of(starts, x.shape, out.shape)
    return lambda index: x.at(shifted(index, first))


def _dynamic_update_slice(out: Any, x: LaneArray, update: LaneArray, *starts: LaneArray) -> Rule:
    first = starts_of(starts, x.shape, update.shape)

    def rule(index: Index) -> Number:
        inside: Any = True
        within = []
        for i, start, n, whole in zip(index, first, update.shape, x.shape, strict=True):
            within.append(i if n == whole else clamp(i - start, n - 1))
            inside = inside if n == whole else inside & (i >= start) & (i < start + n)
        return choose(inside, update.at(within), x.at(index))

    return rule


def _gather(
    out: Any, x: LaneArray, indices: LaneArray, dimension_numbers: Any, slice_sizes: Shape, mode: Any, **params: Any
) -> Rule:
    numbers = dimension_numbers
    if numbers.operand_batching_dims:
        raise NotFusableError("a batched gather")
    sliced = [axis for axis in range(len(x.shape)) if axis not in numbers.collapsed_slice_dims]

    def rule(index: Index) -> Number:
        batch = tuple(i for axis, i in enumerate(index) if axis not in numbers.offset_dims)
        source: list[Any] = [0] * len(x.shape)
        for axis, offset in zip(sliced, numbers.offset_dims, strict=True):
            source[axis] = index[offset]
        inside: Any = True
        for k, axis in enumerate(numbers.start_index_map):
            start, last = indices.at((*batch, k)), x.shape[axis] - slice_sizes[axis]
            source[axis] = _plus(source[axis], clamp(start, last))
            if mode == lax.GatherScatterMode.FILL_OR_DROP:
                inside = inside & (start >= 0) & (start <= last)
        return x.at(source) if inside is True else choose(inside, x.at(source), x.dtype.type(params["fill_value"]))

    return rule


def _reduce(name: str, out: Any, x: LaneArray, axes: Sequence[int], **_: Any) -> Rule:
    if not x.size:
        empty = {"reduce_sum": 0, "reduce_prod": 1, "reduce_and": True, "reduce_or": False}.get(name)
        return lambda index: x.dtype.type(empty)

    def rule(index: Index) -> Number:
        def term(inner: Index) -> Number:
            kept, summed = iter(index), iter(inner)
            return x.at([next(summed if axis in axes else kept) for axis in range(len(x.shape))])

        return functools.reduce(REDUCTIONS[name], map(term, np.ndindex(*(x.shape[axis] for axis in sorted(axes)))))

    return rule


#: For each primitive with one result: its rule, from the result's type, the operands and the parameters.
RULES: dict[str, Callable[..., Rule]] = {
    "broadcast_in_dim": lambda out, x, broadcast_dimensions, **_: (
        lambda index: x.at([index[axis] for axis in broadcast_dimensions])
    ),
    "concatenate": _concatenate,
    "copy": lambda out, x: x.at,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "iota": _iota,
    "reshape": _plain_reshape,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "stop_gradient": lambda out, x: x.at,
    "transpose": _transpose,
    **{name: functools.partial(_reduce, name) for name in REDUCTIONS},
}


def pieces(outs: Sequence[Any], x: LaneArray, axis: int, sizes: Sequence[int] | None = None) -> list[Rule]:
    """The rules of ``split`` or, with no sizes, of ``unstack``."""
    if sizes is None:
        return [lambda index, k=k: x.at((*index[:axis], k, *index[axis:])) for k in range(len(outs))]  # type: ignore[misc]
    firsts = (np.cumsum(sizes) - sizes).tolist()
    return [lambda index, k=k: x.at(_with(index, axis, _plus(index[axis], k))) for k in firsts]  # type: ignore[misc]
