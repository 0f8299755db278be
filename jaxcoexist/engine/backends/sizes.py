"""How many rows and columns go in one call of a kernel."""

from __future__ import annotations

from collections.abc import Callable

from jaxcoexist.engine.backends.devices import Tuning

Shape = tuple[int, int]
# Work that would take this many calls repays a kernel for larger ones, with fewer spare columns.
_MANY_CALLS = 32


def for_caches(weight: int, cells: Shape, tuning: Tuning) -> Shape:
    """On a CPU. Heavier kernels get fewer cells."""
    if cells[1] == 1:
        columns, sizes = 1, tuning.lone_rows
    else:
        # Cutting the columns repeats the residents' work, which only a heavy kernel can afford.
        widths = tuning.columns if weight == 1 else (*tuning.columns[:-1], tuning.columns[-1] // 2)
        columns = next((width for width in widths if cells[1] <= width), widths[-1])
        sizes = tuning.rows
    most = tuning.rows[-1] * tuning.columns[-1] * tuning.calls_a_size // (columns * weight)
    sizes = tuple(size for size in sizes if size <= most) or sizes[:1]
    calls = -(-cells[0] // sizes[-1]) * -(-cells[1] // columns)
    if weight == 1 and calls >= _MANY_CALLS and cells[0] > 2 * sizes[-1]:
        # Each call has a fixed cost in Python, during which the other threads wait.
        fitted = min(columns, max(tuning.columns[0], 1 << (cells[1] - 1).bit_length()))
        return sizes[-1] * (2 if columns == 1 else 4), fitted
    enough = (size for size in sizes if cells[0] <= (size * tuning.calls_a_size if size > 1 else 1))
    return next(enough, sizes[-1]), columns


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
