"""Do a job on rows and columns, in parts that fit the memory and on the devices that suit their number."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxcoexist.engine import devices, progress
from jaxcoexist.engine.backends import threads
from jaxcoexist.engine.fold import Regrouping, Results
from jaxcoexist.engine.forcing.environments import has_table
from jaxcoexist.engine.forcing.parameters import with_memory
from jaxcoexist.engine.plan import Mode, Plan
from jaxcoexist.engine.run import Run

_SMALL_STATE, _WEIGHT_OF_A_TABLE = 8, 32
# The history of a row takes about as much memory as this many cells' sums.
_WEIGHT_OF_A_ROW_ON_A_CARD = 8


@dataclass(frozen=True)
class Job:
    #: From some cells to named arrays that end in (column, row).
    work: Callable[[Run], Results]
    mode: Mode = Mode()  # noqa: RUF009
    #: Roughly the numbers that it keeps of each batch in a cell, which sets how many cells are taken at once.
    weight: int = 1
    #: How many runs it makes, for the progress bar.
    runs: int = 1
    differentiates: bool = False
    #: Whether it can be given a ``Run`` with an ``interpolation``.
    interpolates: bool = False


def some_rows(arrays: Sequence[np.ndarray], rows: np.ndarray | slice | None) -> list[np.ndarray]:
    """Of (row, column) arrays, or all of them."""
    return [x if rows is None or len(x) == 1 else x[rows] for x in arrays]


def _weight(plan: Plan) -> int:
    """Of the carry of a cell, beside that of a small model."""
    state = plan.structure.count + sum(map(math.prod, plan.equations.state.values()))
    tables = sum(spec.size for spec in with_memory(plan) if has_table(spec))
    return state // _SMALL_STATE + tables * _WEIGHT_OF_A_TABLE


def in_parts(job: Job, run: Run, arrays: list[np.ndarray]) -> Results:
    """From (row, column) arrays to results as (row, column, ...)."""
    rows, columns = np.broadcast_shapes((1, 1), *(x.shape for x in arrays))
    names = devices.for_work(run.settings.device, numbers=rows * columns * run.plan.equations.bulk)
    runs = [dataclasses.replace(run, settings=dataclasses.replace(run.settings, device=name)) for name in names]
    on_accelerator = runs[0].settings.on_accelerator
    if run.interpolation:
        regrouping, nodes = Regrouping((rows, columns), 1, columns), run.interpolation.nodes
        arrays = [np.broadcast_to(nodes, (rows, len(nodes))) if x.shape[1] > 1 else x for x in arrays]
    else:
        shares = run.dynamics.shares_residents
        regrouping = Regrouping.of(rows, columns, shares_residents=shares, on_accelerator=on_accelerator)
        arrays = [regrouping.apply(x) for x in arrays]
    weight = max(job.weight, _weight(run.plan)) * max(regrouping.columns, on_accelerator * _WEIGHT_OF_A_ROW_ON_A_CARD)
    work, share = _Work(job, arrays, regrouping.columns), math.ceil(regrouping.rows / len(runs))
    size = max(1, devices.cells_at_once(names[0]) // weight)

    def on_device(number: int) -> list[Results]:
        own = range(regrouping.rows)[number * share :][:share]
        with run.settings.precision(), np.errstate(all="ignore"), progress.task(runs=math.ceil(len(own) / size)):
            return [x for first in range(0, len(own), size) for x in work.on(runs[number], own[first:][:size])]

    parts = [part for own in threads.each(on_device, range(len(runs)), at_least=len(runs)) for part in own]
    return {name: regrouping.undo(np.concatenate([one[name] for one in parts])) for name in parts[0]}


@dataclass(frozen=True)
class _Work:
    job: Job
    arrays: list[np.ndarray]
    columns: int

    def on(self, run: Run, rows: range) -> list[Results]:
        """Some rows, or each half of them if the device runs out of memory."""
        try:
            return [self._results(run, rows)]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # JAX raises the second kind from code that it has run before.
            if "RESOURCE_EXHAUSTED" not in str(error) or len(rows) == 1:
                raise
        return self.on(run, rows[: len(rows) // 2]) + self.on(run, rows[len(rows) // 2 :])

    def _results(self, run: Run, rows: range) -> Results:
        values = [x.T for x in some_rows(self.arrays, slice(rows.start, rows.stop))]
        with progress.task(runs=self.job.runs):
            found = self.job.work(dataclasses.replace(run, values=values))
        return {
            name: np.moveaxis(np.broadcast_to(x, (*x.shape[:-2], self.columns, len(rows))), (-1, -2), (0, 1))
            for name, x in found.items()
        }
