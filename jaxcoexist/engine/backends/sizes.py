"""How many rows and columns go in one call of a kernel."""

from __future__ import annotations

import math
from collections.abc import Callable

from jaxcoexist.engine.backends.devices import Tuning, cores

Shape = tuple[int, int]
# Work that would take this many of the larger calls repays a kernel of its own.
_MANY_CALLS = 16
# For the caches: the cells of one call where a cell is one array, and the rows.
_MOST_CELLS, _MOST_ROWS = 2**15, 1024
# A plane in the larger calls would leave any more cores idle.
_FEW_CORES = 4


def for_caches(weight: int, cells: Shape, tuning: Tuning) -> Shape:
    """On a CPU. Each call has a fixed cost in Python, during which the other threads wait, so a light kernel gets
    larger calls where it can.
    """
    usual = _usual(weight, cells, tuning)
    if weight > 1:
        return usual
    larger = _larger(usual, cells, tuning)
    if math.prod(-(-count // size) for count, size in zip(cells, larger, strict=True)) >= _MANY_CALLS:
        return _fitted(cells, tuning)
    return larger if cores() <= _FEW_CORES else usual


def _usual(weight: int, cells: Shape, tuning: Tuning) -> Shape:
    """One of the tuning's few sizes. Heavier kernels get fewer cells."""
    if cells[1] == 1:
        columns, sizes = 1, tuning.lone_rows
    else:
        # Cutting the columns repeats the residents' work, which only a heavy kernel can afford.
        widths = tuning.columns if weight == 1 else (*tuning.columns[:-1], tuning.columns[-1] // 2)
        columns, sizes = _at_least(cells[1], widths), tuning.rows
    sizes = tuple(size for size in sizes if size * columns * weight <= _MOST_CELLS) or sizes[:1]
    enough = (size for size in sizes if cells[0] <= (size * tuning.calls_a_size if size > 1 else 1))
    return next(enough, sizes[-1]), columns


def _larger(usual: Shape, cells: Shape, tuning: Tuning) -> Shape:
    rows, columns = usual
    if columns == 1:
        return _MOST_ROWS if cells[0] > rows * tuning.calls_a_size else rows, 1
    most = tuning.rows[-1]
    return _at_least(cells[0], (most, 2 * most, 4 * most)) if rows == most else rows, columns


def _fitted(cells: Shape, tuning: Tuning) -> Shape:
    """The largest call, in powers of two, with few cells to spare."""
    rows, columns = (1 << (count - 1).bit_length() for count in cells)
    narrow = 1 if columns == 1 else min(max(columns, tuning.columns[0]), tuning.columns[-1])
    rows = min(rows, _MOST_CELLS // narrow, _MOST_ROWS)
    return rows, max(narrow, min(columns // 4, _MOST_CELLS // rows))


def for_memory(cells: Shape, devices: int, tuning: Tuning, needs: Callable[[Shape], int]) -> Shape:
    """On an accelerator: one call for each device, or the largest calls whose ``needs``, in bytes, can be met.

    Asking for a shape's needs compiles it, so the first shape tried is the one that is most often kept.
    """
    assert tuning.memory is not None
    rows = _at_least(-(-cells[0] // devices), tuning.rows)
    shape = (rows, 1 if cells[1] == 1 else _at_least(cells[1], tuning.columns))
    shape = within(shape, tuning.tile)
    while shape != (1, 1) and (needed := needs(shape)) > tuning.memory:
        shape = within(shape, shape[0] * shape[1] * tuning.memory // needed)
    return shape


def _at_least(count: int, sizes: tuple[int, ...]) -> int:
    return next((size for size in sizes if size >= count), sizes[-1])


def within(shape: Shape, cells: int) -> Shape:
    """Halved until it has at most so many cells. Rows go first, since cutting the columns repeats work."""
    rows, columns = shape
    while rows * columns > max(cells, 1):
        rows, columns = (rows // 2, columns) if rows > 1 else (1, columns // 2)
    return rows, columns
