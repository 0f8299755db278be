"""Run a kernel on arrays of cells: share trajectories, cut the work to size, and use every core."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcoexist.engine import almanac, hardware
from jaxcoexist.engine.community import Community, Key
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.run import Run
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.settings import Settings, seed_words

Values = Mapping[Key, np.ndarray]
Results = dict[str, np.ndarray]
# Devices take kernel calls in turn.
_TURNS = itertools.count()


@dataclass(frozen=True)
class Kernel:
    """``function(run, *arguments)`` is compiled. ``finish(raw, plan, schedule)`` then turns what it returned
    into named arrays that end in (column, row), with NumPy, since bookkeeping is slow to compile.

    Cells for which the result has a true ``"redo"`` are computed again in log space.
    """

    function: Callable[..., Any]
    finish: Callable[[Any, Plan, Schedule], dict[str, Any]] = lambda raw, plan, schedule: raw
    arguments: tuple[Any, ...] = ()
    # Roughly the arrays that it holds for a cell, where the plain rate holds one.
    weight: int = 1
    log_space: bool = False
    differentiated: bool = False
    clamped: bool = False
    regular: bool = False
    # For kernels with too many terms to unroll.
    whole: bool = False
    # For kernels that need the distributions themselves, and not only the years drawn from them.
    own_weather: bool = False

    def __call__(self, plan: Plan, inputs: Inputs) -> Any:
        return self.function(Run(plan, inputs), *self.arguments)


@dataclass(frozen=True)
class Fold:
    """A grid of cells as rows, whose residents differ, and columns, which share their row's residents."""

    shape: tuple[int, ...]
    row_axes: tuple[int, ...]
    column_axes: tuple[int, ...]

    @classmethod
    def of(cls, community: Community, values: Values) -> Fold:
        shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        moving = [
            np.broadcast_shapes((1,) * len(shape), v.shape) for e, v in community.arrange(values) if e.moves_residents
        ]
        rows = tuple(axis for axis in range(len(shape)) if any(one[axis] > 1 for one in moving))
        return cls(shape, rows, tuple(axis for axis in range(len(shape)) if axis not in rows))

    @property
    def cells(self) -> tuple[int, int]:
        rows, columns = (math.prod(self.shape[a] for a in axes) for axes in (self.row_axes, self.column_axes))
        return rows, columns

    def fold(self, value: np.ndarray) -> np.ndarray:
        value = value.reshape((1,) * (len(self.shape) - value.ndim) + value.shape)
        shape, sizes = list(value.shape), []
        for axes, size in zip((self.row_axes, self.column_axes), self.cells, strict=True):
            varies = any(value.shape[axis] > 1 for axis in axes)
            sizes.append(size if varies else 1)
            for axis in axes if varies else ():
                shape[axis] = self.shape[axis]
        return np.broadcast_to(value, shape).transpose(self.row_axes + self.column_axes).reshape(sizes)

    def unfold(self, result: np.ndarray) -> np.ndarray:
        """From (row, column, ...) to (*grid, ...)."""
        axes = self.row_axes + self.column_axes
        result = np.broadcast_to(result, self.cells + result.shape[2:])
        result = result.reshape(tuple(self.shape[axis] for axis in axes) + result.shape[2:])
        return np.moveaxis(result, range(len(axes)), axes)


def take_rows(values: Values, rows: np.ndarray) -> dict[Key, np.ndarray]:
    """Some rows of folded values."""
    return {key: value[rows] if len(value) > 1 else value for key, value in values.items()}


def current(community: Community, values: Values, leaf: str, entry: int) -> np.ndarray:
    """The value that one entry has in each cell."""
    for (name, entries), value in reversed(list(values.items())):
        if name == leaf and entry in entries:
            return value
    return np.asarray(community.leaves[leaf]).flat[community.edit((leaf, (entry,))).entries[0]] * np.ones(())


def overriding(values: Values, changes: Values) -> dict[Key, np.ndarray]:
    """``values`` with ``changes`` last, where they take precedence."""
    return {key: value for key, value in values.items() if key not in changes} | dict(changes)


def padded(rows: np.ndarray, total: int) -> np.ndarray:
    """Rows repeated up to one of a few lengths, so that a shrinking selection reuses its kernels."""
    length = 16 * 4 ** max(0, math.ceil(math.log(len(rows) / 16, 4)))
    return np.resize(rows, min(length, total)) if length <= 256 else rows


def evaluate(
    kernel: Kernel, community: Community, values: Values, settings: Settings, initial: Mapping[str, Any] | None = None
) -> Results:
    """The kernel's results for every cell of the grid to which ``values`` broadcast, as (*grid, ...)."""
    fold = Fold.of(community, values)
    edits = community.arrange(values)
    arrays = [fold.fold(value).astype(settings.dtype) for _, value in edits]
    with settings.precision():
        plan = community.plan(
            (edit for edit, _ in edits),
            settings.burn_in,
            settings.steps,
            log_space=kernel.log_space,
            differentiated=kernel.differentiated,
            clamped=kernel.clamped,
            regular=kernel.regular,
        )
    plan = dataclasses.replace(plan, unrolled=plan.unrolled and not kernel.whole)
    # Dropping repeated and unused terms speeds up many unshared trajectories enough to repay a compilation.
    if fold.cells[0] >= 256 and fold.cells[1] == 1 and not kernel.differentiated:
        plan = community.specialise(plan)
    with np.errstate(over="ignore"):
        leaves, start = jax.tree.map(lambda x: np.asarray(x, settings.dtype), (community.leaves, dict(initial or {})))
    inputs = Inputs(
        leaves,
        (),
        community.order,
        seed_words(settings.seed),
        Schedule.of(plan.blocking, settings.burn_in, settings.steps),
        start,
    )

    if not kernel.own_weather:
        with settings.precision(), jax.default_device(hardware.devices(settings.device)[0]):
            plan, inputs = almanac.draw_ahead(plan, inputs)

    results = _run(kernel, plan, inputs, arrays, settings)
    redo = results.pop("redo", None)
    if redo is not None and not plan.log_space and redo.any():
        rows = np.flatnonzero(redo.any(axis=1))
        few = [array[rows] if len(array) > 1 else array for array in arrays]
        careful = _run(kernel, dataclasses.replace(plan, log_space=True), inputs, few, settings)
        for name, result in results.items():
            result[redo] = careful[name][redo[rows]]
    return {name: fold.unfold(result) for name, result in results.items()}


@functools.cache
def compiled(options: tuple[tuple[str, Any], ...]) -> Callable[[Kernel, Plan, Inputs], Any]:
    usable: list[Any] = [jax.jit(Kernel.__call__, static_argnums=(0, 1), compiler_options=dict(options) or None)]

    def call(kernel: Kernel, plan: Plan, inputs: Inputs) -> Any:
        try:
            return usable[0](kernel, plan, inputs)
        except jax.errors.JaxRuntimeError as error:
            # The options only add speed, and XLA's come and go between releases.
            known = tuple(option for option in options if option[0] not in str(error))
            if known == options:
                raise
            usable[0] = compiled(known)
            return usable[0](kernel, plan, inputs)

    return call


def _piece(size: int, most: int, lanes: int = 1) -> int:
    """The length of equal pieces that cover ``size``, from few enough choices that kernels are reused."""
    pieces = -(-size // most)
    if size >= 32 * lanes or pieces > 1:
        pieces = -(-pieces // lanes) * lanes
    elif size >= 64:
        pieces = size // 32
    length = -(-size // pieces)
    return next((n for n in (1, 2, 4, 8, 16, 24, 32) if length <= n), -(-length // 32) * 32)


def call_shape(
    kernel: Kernel, plan: Plan, cells: tuple[int, ...], tuning: hardware.Tuning, lanes: int
) -> tuple[int, int]:
    weight = kernel.weight * (1 if plan.unrolled else max(1, plan.structure.count // 4))
    columns = _piece(cells[1], tuning.columns)
    most = min(tuning.lone_rows, tuning.rows * tuning.columns // (columns * weight))
    return _piece(cells[0], max(most, 4), lanes), columns


def _run(kernel: Kernel, plan: Plan, inputs: Inputs, arrays: list[np.ndarray], settings: Settings) -> Results:
    devices = hardware.devices(settings.device)
    tuning = hardware.tuning_for(devices[0])
    plan = dataclasses.replace(plan, fuse=1 if plan.structure.continuous else tuning.fuse)
    cells = np.broadcast_shapes((1, 1), *(array.shape for array in arrays))
    shape = call_shape(kernel, plan, cells, tuning, settings.lanes)

    def call(corner: tuple[int, ...], shape: tuple[int, int]) -> Results:
        # Pieces at the edge repeat their last cell, so that every call has one shape.
        rows, columns = (
            np.minimum(np.arange(c, c + n), size - 1) for c, n, size in zip(corner, shape, cells, strict=True)
        )
        values = tuple(a[rows if a.shape[0] > 1 else [0]][:, columns if a.shape[1] > 1 else [0]].T for a in arrays)
        with settings.precision(), jax.default_device(devices[next(_TURNS) % len(devices)]):
            raw = jax.tree.map(
                np.asarray, compiled(tuning.options_for(math.prod(shape)))(kernel, plan, inputs._replace(values=values))
            )
        with np.errstate(all="ignore"):
            results = kernel.finish(raw, plan, inputs.schedule)
        return {
            name: np.moveaxis(np.broadcast_to(x, x.shape[:-2] + shape[::-1]), (-1, -2), (0, 1))
            for name, x in results.items()
        }

    while True:
        try:
            return _gather(call, cells, shape, hardware.lanes(settings.device))
        except Exception as error:
            if not hardware.is_out_of_memory(error) or shape == (1, 1):
                raise
            shape = (shape[0] // 2, shape[1]) if shape[0] >= shape[1] else (shape[0], shape[1] // 2)


def _gather(call: Callable[..., Results], cells: tuple[int, ...], shape: tuple[int, int], lanes: int) -> Results:
    corners = list(itertools.product(range(0, cells[0], shape[0]), range(0, cells[1], shape[1])))
    pieces = hardware.in_parallel(lambda corner: call(corner, shape), corners, "kernels", lanes)
    results: Results = {}
    for (row, column), piece in zip(corners, pieces, strict=True):
        for name, x in piece.items():
            if name not in results:
                results[name] = np.empty(cells + x.shape[2:], x.dtype)
            results[name][row : row + shape[0], column : column + shape[1]] = x[: cells[0] - row, : cells[1] - column]
    return results
