"""Lay cells out in lanes, and launch the kernel that replays their trace."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import pallas
from jax.experimental.pallas import triton
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jaxcoexist.engine.backends.fused.arrays import LaneArray, ravel
from jaxcoexist.engine.backends.fused.replay import LANES, Memory, Replay, memory_needed
from jaxcoexist.engine.kernel import Program
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import Inputs

# A lane follows one row's residents, and this many invaders beside them. Twice as many all but fill its registers.
_COLUMNS_A_LANE = 8


@dataclass(frozen=True)
class _Lanes:
    """A call's cells as (column, lane). Each row takes as many lanes as its columns need."""

    rows: int
    lanes_a_row: int
    width: int

    @classmethod
    def of(cls, values: Sequence[jax.Array], widest: int = _COLUMNS_A_LANE) -> _Lanes:
        columns, rows = np.broadcast_shapes((1, 1), *(value.shape for value in values))
        width = math.gcd(columns, widest)
        return cls(rows, columns // width, width)

    @property
    def count(self) -> int:
        return self.rows * self.lanes_a_row

    def fold(self, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, self.width if len(x) > 1 else 1, x.shape[1]).transpose(1, 2, 0)
        return jnp.broadcast_to(x, (len(x), self.rows, self.lanes_a_row)).reshape(len(x), self.count)

    def unfold(self, x: jax.Array) -> jax.Array:
        rest = x.shape[:-2]
        x = jnp.broadcast_to(x, (*rest, self.width, self.count)).reshape(*rest, self.width, self.rows, self.lanes_a_row)
        return jnp.moveaxis(x, -1, -3).reshape(*rest, -1, self.rows)


def execute(program: Program, inputs: Inputs, *, interpreted: bool = False) -> dict[str, jax.Array]:
    """As ``kernel.execute``, for a program that has its schedule and its ``finish`` compiled in."""
    # In continuous time each column solves the residents' equations for itself, so a lane has nothing to share.
    widest = 1 if program.plan.structure.continuous else _COLUMNS_A_LANE
    lanes, schedule = _Lanes.of(inputs.values, widest), program.schedule
    assert schedule is not None and program.finish is not None

    def one_lane(values: tuple[jax.Array, ...], shared: Inputs) -> Any:
        run = Run(program.plan, shared._replace(values=values, schedule=schedule))
        return program.function(run, *program.arguments)

    values = tuple(map(lanes.fold, inputs.values))
    raw = in_lanes(one_lane, values, inputs._replace(values=()), lanes.count, interpreted=interpreted)
    return {name: lanes.unfold(x) for name, x in program.finish(raw, program.plan, schedule).items()}


def interpret(program: Program, inputs: Inputs) -> dict[str, jax.Array]:
    """The same kernel in Pallas's interpreter, which any device can run."""
    return execute(program, inputs, interpreted=True)


def in_lanes(
    function: Callable[[Any, Any], Any], own: Any, shared: Any, count: int, *, interpreted: bool = False
) -> Any:
    """``function(own, shared)`` in each of so many lanes, as one launch.

    The last axis of each of ``own`` and of the results runs over the lanes. The function sees it with length 1.
    """
    examples = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype), own)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(examples, shared)
    jaxpr, used = dce_jaxpr(closed.jaxpr, True, instantiate=False)
    closed = ClosedJaxpr(jaxpr, closed.consts)
    total, results = -(-count // LANES) * LANES, jax.tree.leaves(shapes)
    # Spare lanes repeat the last cell, so that they take no longer than a real one.
    padded = [jnp.pad(x.reshape(-1, count), ((0, 0), (0, total - count)), "edge") for x in jax.tree.leaves(own)]
    operands = [x for x, wanted in zip([*padded, *jax.tree.leaves(shared)], used, strict=True) if wanted]
    sizes = [(memory_needed(closed), jnp.result_type(float)), *((x.size, _in_memory(x.dtype)) for x in results)]
    if max(size for size, _ in sizes) * total > np.iinfo(np.int32).max:
        # This makes the caller try fewer cells.
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: more numbers than a 32-bit index can reach")
    kernel = functools.partial(_kernel, closed, sum(used[: len(padded)]), total)
    outputs = [jax.ShapeDtypeStruct((max(size, 1) * total,), dtype) for size, dtype in sizes]
    _, *found = _pallas_call(kernel, outputs, total // LANES, interpreted)(*map(_flat, operands))
    arrays = [
        x[: like.size * total].reshape(*like.shape[:-1], total)[..., :count].astype(like.dtype)
        for x, like in zip(found, results, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), arrays)


def _in_memory(dtype: Any) -> np.dtype:
    return np.dtype(np.int8 if dtype == np.bool_ else dtype)


def _flat(x: jax.Array) -> jax.Array:
    return jnp.ravel(x).astype(_in_memory(x.dtype)) if x.size else jnp.zeros(1, _in_memory(x.dtype))


def _kernel(closed: ClosedJaxpr, own: int, total: int, *refs: Any) -> None:
    lanes = pallas.program_id(0) * LANES
    scratch, *outputs = (Memory(ref, lanes, total) for ref in refs[len(closed.in_avals) :])
    replay = Replay(scratch)

    def given(k: int, aval: Any) -> LaneArray:
        read = Memory(refs[k], lanes, total).read if k < own else refs[k].__getitem__
        return replay.array(aval, lambda index: read(ravel(index, aval.shape)).astype(aval.dtype))

    results = replay.run(closed, [given(k, aval) for k, aval in enumerate(closed.in_avals)])
    for result, memory in zip(results, outputs, strict=True):
        replay.copy(result, memory)


def _pallas_call(kernel: Callable[..., None], outputs: Any, blocks: int, interpret: bool) -> Callable[..., Any]:
    # One thread for each lane, so that a lane only ever reads what its own thread wrote.
    options = None if interpret else triton.CompilerParams(num_warps=LANES // 32, num_stages=1)
    return pallas.pallas_call(
        kernel, outputs, grid=(blocks,), interpret=interpret, compiler_params=options, name="time_loop"
    )
