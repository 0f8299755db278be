"""Cut rows and columns into calls of a size that suits the device, and run them on every core or GPU."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxcoexist.engine.backends import compiling, devices, sizes
from jaxcoexist.engine.backends.sizes import Shape
from jaxcoexist.engine.fold import Results
from jaxcoexist.engine.kernel import Kernel, Program, execute
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.settings import Settings

# Devices take kernel calls in turn.
_TURNS = itertools.count()


@functools.lru_cache(maxsize=1024)
def _uses(program: Program, shape: Shape) -> Iterator[int]:
    return itertools.count()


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
    loops: devices.Loops | None = None

    @functools.cached_property
    def devices(self) -> list[Any]:
        return devices.named(self.settings.device)

    @functools.cached_property
    def tuning(self) -> Any:
        return devices.tuning_for(self.devices[0])

    @functools.cached_property
    def program(self) -> Program:
        plan = dataclasses.replace(self.plan, loops=self.loops or self.tuning.loops)
        return Program.of(self.kernel, plan, self.inputs.schedule)

    @functools.cached_property
    def cells(self) -> Shape:
        rows, columns = np.broadcast_shapes((1, 1), *(array.shape for array in self.arrays))
        return rows, columns

    @functools.cached_property
    def shape(self) -> Shape:
        """The rows and columns of one call."""
        plan, (rows, columns) = self.plan, self.cells
        # Unrolled, one row takes as long as a few, so it needs no kernel of its own.
        rows = self.settings.sized_for or (2 if plan.unrolled and self.cells == (1, 1) and self.arrays else rows)
        if self.tuning.memory is not None:
            return sizes.for_memory((rows, columns), len(self.devices), self.tuning, self._needs)
        weight = self.kernel.weight * (1 if plan.unrolled else max(1, plan.structure.count // 4))
        return sizes.for_caches(weight, (rows, columns), self.tuning)

    def take(self, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        return [a[np.ix_(rows if a.shape[0] > 1 else [0], columns if a.shape[1] > 1 else [0])] for a in self.arrays]

    def results(self) -> Results:
        """As (row, column, ...)."""
        shape, everything = self.shape, np.arange(self.cells[0])
        while True:
            try:
                many = len(everything) > self.tuning.calls_a_size * shape[0] // 2
                results = self._gather(everything, shape, self.kernel.light and many)
                if len(rows := np.flatnonzero(results.pop("unfinished", np.zeros((1, 1)))[:, 0])):
                    better = self._gather(rows, shape, False)
                    for name, x in results.items():
                        x[rows] = better[name]
                return results
            except Exception as error:
                if not devices.is_out_of_memory(error) or shape == (1, 1):
                    raise
                shape = sizes.within(shape, shape[0] * shape[1] // 2)

    def _arguments(self, rows: np.ndarray, columns: np.ndarray, may_hand_back: bool) -> tuple[Any, ...]:
        values = tuple(x.T for x in self.take(rows, columns))
        inputs = self.inputs._replace(values=values, may_hand_back=may_hand_back)
        return self.execute, self.program, inputs, self.tuning.options_for(len(rows) * len(columns))

    def _needs(self, shape: Shape) -> int:
        rows, columns = (np.zeros(count, int) for count in shape)
        try:
            with self.settings.precision():
                return compiling.memory(*self._arguments(rows, columns, False), self.devices[0])  # type: ignore[call-arg]
        except Exception as error:
            # The compiler tries some operations out on the device, and may itself find no room.
            if not devices.is_out_of_memory(error):
                raise
            return 2 * self.tuning.memory

    def _call(self, rows: np.ndarray, columns: np.ndarray, may_hand_back: bool) -> Results:
        device = self.devices[next(_TURNS) % len(self.devices)]
        with self.settings.precision(), np.errstate(all="ignore"):
            results = compiling.run(*self._arguments(rows, columns, may_hand_back), device)  # type: ignore[call-arg]
            if self.program.finish is None:
                results = self.kernel.finish(results, self.program.plan, self.inputs.schedule)
        return {
            name: np.moveaxis(np.broadcast_to(x, (*x.shape[:-2], len(columns), len(rows))), (-1, -2), (0, 1))
            for name, x in results.items()
        }

    def _gather(self, rows: np.ndarray, shape: Shape, may_hand_back: bool) -> Results:
        """These rows and every column, a piece at a time."""
        cells = (len(rows), self.cells[1])

        def piece(corner: Shape) -> Results:
            # Pieces at the edge repeat their last cell, so that every call has one shape.
            down, across = (
                np.minimum(np.arange(c, c + n), size - 1) for c, n, size in zip(corner, shape, cells, strict=True)
            )
            found = self._call(rows[down], across, may_hand_back)
            return {name: x[: cells[0] - corner[0], : cells[1] - corner[1]] for name, x in found.items()}

        corners = list(itertools.product(range(0, cells[0], shape[0]), range(0, cells[1], shape[1])))
        # A new kernel is compiled on the caller's thread. In the pool, its pieces would keep every other kernel waiting.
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
