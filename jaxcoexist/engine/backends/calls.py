"""Cut rows and columns into calls of a size that suits the device, and run them on every core or GPU."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcoexist.engine.backends import compiling, devices, sizes
from jaxcoexist.engine.backends.devices import Loops, Tuning
from jaxcoexist.engine.backends.sizes import Shape
from jaxcoexist.engine.fold import Results
from jaxcoexist.engine.kernel import Kernel, Program, execute
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.settings import Settings

# In a shorter run, a second call for the unfinished rows costs more than the years that it saves.
_WORTH_REFILLING = 2000
# Devices take kernel calls in turn.
_TURNS = itertools.count()


@functools.lru_cache(maxsize=1024)
def _uses(program: Program, shape: Shape) -> Iterator[int]:
    return itertools.count()


def of_rows(arrays: Sequence[np.ndarray], rows: np.ndarray | slice | None) -> list[np.ndarray]:
    """Some rows of (row, column) arrays, or all of them."""
    return [x if rows is None or len(x) == 1 else x[rows] for x in arrays]


@dataclasses.dataclass(frozen=True)
class Calls:
    """A kernel's work on a (row, column) array for each edit."""

    kernel: Kernel
    plan: Plan
    inputs: Inputs
    arrays: Sequence[np.ndarray]
    settings: Settings
    # What is compiled, and how it loops if not in the device's usual way.
    execute: Callable[[Program, Inputs], Any] = execute
    loops: Loops | None = None

    @functools.cached_property
    def devices(self) -> list[jax.Device]:
        return devices.named(self.settings.device)

    @functools.cached_property
    def tuning(self) -> Tuning:
        return devices.tuning_for(self.devices[0])

    @functools.cached_property
    def program(self) -> Program:
        plan = dataclasses.replace(self.plan, loops=self.loops or self.tuning.loops)
        return Program.of(self.kernel, plan, self.inputs.schedule)

    @functools.cached_property
    def cells(self) -> Shape:
        rows, columns = np.broadcast_shapes((1, 1), *(array.shape for array in self.arrays))
        return rows, columns

    def shape(self) -> Shape:
        """The rows and columns of one call."""
        plan, (rows, columns) = self.plan, self.cells
        # Unrolled, one row takes as long as a few, so it needs no kernel of its own.
        rows = self.settings.sized_for or (2 if plan.unrolled and self.cells == (1, 1) and self.arrays else rows)
        columns = columns if columns == 1 else self.settings.sized_for_columns or columns
        if self.tuning.memory is not None:
            return sizes.for_memory((rows, columns), len(self.devices), self.tuning, self._needs)
        weight = self.kernel.weight * (1 if plan.unrolled else max(1, plan.structure.count // 4))
        shape = sizes.for_caches(weight, (rows, columns), self.tuning)
        return (shape[0], min(shape[1], columns)) if self.settings.sized_for_columns else shape

    def of(self, rows: np.ndarray | slice, columns: np.ndarray | slice = slice(None)) -> Calls:
        """The same work on some of the cells."""
        arrays = of_rows(self.arrays, rows)
        return dataclasses.replace(self, arrays=[x[:, columns] if x.shape[1] > 1 else x for x in arrays])

    def results(self) -> Results:
        """As (row, column, ...)."""
        shape = self.shape()
        while True:
            try:
                many = self.cells[0] > self.tuning.calls_a_size * shape[0] // 2
                results = self._gather(
                    None, shape, self.kernel.light and many and self.settings.steps >= _WORTH_REFILLING
                )
                if len(rows := np.flatnonzero(results.pop("unfinished", np.zeros((1, 1), bool))[:, 0])):
                    better = self._gather(rows, shape, False)
                    for name, x in results.items():
                        x[rows] = better[name]
                return results
            except Exception as error:
                if not devices.is_out_of_memory(error) or shape == (1, 1):
                    raise
                shape = sizes.within(shape, shape[0] * shape[1] // 2)

    def _inputs(self, rows: np.ndarray | slice, columns: slice, shape: Shape) -> Inputs:
        """For one call. At the edge the last cell is repeated, so that every call has one shape."""

        def cut(x: np.ndarray) -> np.ndarray:
            wanted = [size if n > 1 else 1 for n, size in zip(x.shape, shape, strict=True)]
            # A selection that has shrunk to one row keeps the kernel that it had.
            wanted[0] = shape[0] if self.cells[0] == 1 or self.settings.sized_for else wanted[0]
            x = x[rows if x.shape[0] > 1 else slice(None), columns if x.shape[1] > 1 else slice(None)]
            missing = [(0, size - n) for n, size in zip(x.shape, wanted, strict=True)]
            return (x if list(x.shape) == wanted else np.pad(x, missing, "edge")).T

        return self.inputs._replace(values=tuple(map(cut, self.arrays)))

    def _needs(self, shape: Shape) -> int:
        inputs = self._inputs(slice(shape[0]), slice(shape[1]), shape)
        options = self.tuning.options_for(math.prod(shape))
        try:
            with self.settings.precision():
                return compiling.memory(self.execute, self.program, inputs, options, self.devices[0])
        except Exception as error:
            # The compiler tries some operations out on the device, and may itself find no room.
            if not devices.is_out_of_memory(error):
                raise
            return 2 * (self.tuning.memory or 0)

    def _call(self, inputs: Inputs, shape: Shape) -> Results:
        options, device = self.tuning.options_for(math.prod(shape)), self.devices[next(_TURNS) % len(self.devices)]
        with self.settings.precision(), np.errstate(all="ignore"):
            results = compiling.run(self.execute, self.program, inputs, options, device)
            if self.program.finish is None:
                results = self.kernel.finish(results, self.program.plan, self.inputs.schedule)
        return {
            name: np.moveaxis(np.broadcast_to(x, (*x.shape[:-2], *shape[::-1])), (-1, -2), (0, 1))
            for name, x in results.items()
        }

    def _gather(self, rows: np.ndarray | None, shape: Shape, may_hand_back: bool) -> Results:
        """These rows, or all of them, and every column, a piece at a time."""
        cells = (self.cells[0] if rows is None else len(rows), self.cells[1])

        def piece(corner: Shape) -> Results:
            down, across = (slice(c, c + n) for c, n in zip(corner, shape, strict=True))
            inputs = self._inputs(down if rows is None else rows[down], across, shape)
            found = self._call(inputs._replace(may_hand_back=may_hand_back), shape)
            return {name: x[: cells[0] - corner[0], : cells[1] - corner[1]] for name, x in found.items()}

        corners = list(itertools.product(range(0, cells[0], shape[0]), range(0, cells[1], shape[1])))
        # A new kernel is compiled on the caller's thread. In the pool, its pieces would keep all others waiting.
        alone = [piece(corners[0])] if self.tuning.memory is None and next(_uses(self.program, shape)) == 0 else []
        lanes = devices.lanes(self.settings.device)
        pieces = itertools.chain(alone, devices.in_parallel(piece, corners[len(alone) :], "kernels", lanes))
        if len(corners) == 1 and self.program.finish is not None:
            return next(pieces)
        results: Results = {}
        for (row, column), found in zip(corners, pieces, strict=True):
            for name, x in found.items():
                if name not in results:
                    results[name] = np.empty(cells + x.shape[2:], x.dtype)
                results[name][row : row + shape[0], column : column + shape[1]] = x
        return results


def run(kernel: Kernel, plan: Plan, inputs: Inputs, arrays: Sequence[np.ndarray], settings: Settings) -> Results:
    """The kernel's results as (row, column, ...), given a (row, column) array for each edit."""
    plain = Calls(kernel, plan, inputs, arrays, settings)
    if settings.path == "fused" or (settings.path == "auto" and plain.devices[0].platform == "gpu"):
        # Pallas is slow to import.
        from jaxcoexist.engine.backends.fused import choice

        if (results := choice.attempt(plain)) is not None:
            settings.paths_taken.add("fused")
            return results
    settings.paths_taken.add("xla")
    return plain.results()
