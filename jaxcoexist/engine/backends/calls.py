"""Cut rows and columns into calls of a size that suits the device, and run them on every core."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxcoexist.engine.backends import compiling, devices
from jaxcoexist.engine.fold import Results
from jaxcoexist.engine.kernel import Kernel, Program, execute
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.settings import Settings

Shape = tuple[int, int]
# Rows go in up to this many calls of one size before the next size is used.
_CALLS_A_SIZE = 4
# Devices take kernel calls in turn.
_TURNS = itertools.count()


@functools.lru_cache(maxsize=1024)
def _uses(program: Program, shape: Shape) -> Iterator[int]:
    return itertools.count()


def call_shape(weight: int, cells: tuple[int, ...], tuning: devices.Tuning) -> Shape:
    """The rows and columns of one call. Heavier kernels get fewer cells."""
    if cells[1] == 1:
        columns, sizes = 1, tuning.lone_rows
    else:
        # Cutting the columns repeats the residents' work, which only a heavy kernel can afford.
        widths = tuning.columns if weight == 1 else (*tuning.columns[:-1], tuning.columns[-1] // 2)
        columns = next((width for width in widths if cells[1] <= width), widths[-1])
        sizes = tuning.rows
    most = tuning.rows[-1] * tuning.columns[-1] * _CALLS_A_SIZE // (columns * weight)
    sizes = tuple(size for size in sizes if size <= most) or sizes[:1]
    enough = (size for size in sizes if cells[0] <= (size * _CALLS_A_SIZE if size > 1 else 1))
    return next(enough, sizes[-1]), columns


def run(kernel: Kernel, plan: Plan, inputs: Inputs, arrays: Sequence[np.ndarray], settings: Settings) -> Results:
    """The kernel's results as (row, column, ...), given a (row, column) array for each edit."""
    chosen = devices.named(settings.device)
    tuning = devices.tuning_for(chosen[0])
    program = Program(kernel.function, kernel.arguments, dataclasses.replace(plan, loops=tuning.loops), kernel.light)
    cells = np.broadcast_shapes((1, 1), *(array.shape for array in arrays))
    weight = kernel.weight * (1 if plan.unrolled else max(1, plan.structure.count // 4))
    # Unrolled, one row takes as long as a few, so it needs no kernel of its own.
    size = settings.sized_for or (2 if plan.unrolled and cells == (1, 1) and arrays else cells[0])
    shape = call_shape(weight, (size, cells[1]), tuning)

    def call(rows: np.ndarray, columns: np.ndarray, may_hand_back: bool) -> Results:
        values = tuple(a[rows if a.shape[0] > 1 else [0]][:, columns if a.shape[1] > 1 else [0]].T for a in arrays)
        options, device = tuning.options_for(len(rows) * len(columns)), chosen[next(_TURNS) % len(chosen)]
        with settings.precision(), np.errstate(all="ignore"):
            raw = compiling.run(
                execute, program, inputs._replace(values=values, may_hand_back=may_hand_back), options, device
            )
            results = kernel.finish(raw, program.plan, inputs.schedule)
        return {
            name: np.moveaxis(np.broadcast_to(x, (*x.shape[:-2], len(columns), len(rows))), (-1, -2), (0, 1))
            for name, x in results.items()
        }

    def gather(rows: np.ndarray, may_hand_back: bool) -> Results:
        return _gather(
            functools.partial(call, may_hand_back=may_hand_back),
            rows,
            cells[1],
            shape,
            devices.lanes(settings.device),
            next(_uses(program, shape)) == 0,
        )

    while True:
        try:
            results = gather(np.arange(cells[0]), kernel.light and cells[0] > _CALLS_A_SIZE * shape[0] // 2)
            if len(rows := np.flatnonzero(results.get("unfinished", np.zeros((1, 1)))[:, 0])):
                for name, x in gather(rows, False).items():
                    results[name][rows] = x
            return {name: x for name, x in results.items() if name != "unfinished"}
        except Exception as error:
            if not devices.is_out_of_memory(error) or shape == (1, 1):
                raise
            shape = (shape[0] // 2, shape[1]) if shape[0] >= shape[1] else (shape[0], shape[1] // 2)


def _gather(
    call: Callable[[np.ndarray, np.ndarray], Results],
    rows: np.ndarray,
    columns: int,
    shape: Shape,
    lanes: int,
    is_new: bool,
) -> Results:
    """These rows and every column, a piece at a time."""
    cells = (len(rows), columns)

    def piece(corner: Shape) -> Results:
        # Pieces at the edge repeat their last cell, so that every call has one shape.
        down, across = (
            np.minimum(np.arange(c, c + n), size - 1) for c, n, size in zip(corner, shape, cells, strict=True)
        )
        return call(rows[down], across)

    corners = list(itertools.product(range(0, cells[0], shape[0]), range(0, cells[1], shape[1])))
    results: Results = {}
    # A new kernel is compiled on the caller's thread. In the pool, its pieces would keep every other kernel waiting.
    alone = [piece(corners[0])] if is_new else []
    pieces = itertools.chain(alone, devices.in_parallel(piece, corners[len(alone) :], "kernels", lanes))
    for (row, column), found in zip(corners, pieces, strict=True):
        for name, x in found.items():
            if name not in results:
                results[name] = np.empty(cells + x.shape[2:], x.dtype)
            results[name][row : row + shape[0], column : column + shape[1]] = x[: cells[0] - row, : cells[1] - column]
    return results
