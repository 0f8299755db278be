"""Do an analysis' work on a grid of cells, and again on those that need a more robust method or more years."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxcoexist.engine import progress
from jaxcoexist.engine.bookmarks import Bookmarks
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.doubts import with_doubts
from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.fold import Fold, Results, Values, take_rows
from jaxcoexist.engine.interpolation import interpolations
from jaxcoexist.engine.parts import Job, in_parts, some_rows
from jaxcoexist.engine.run import Run
from jaxcoexist.engine.settings import Settings
from jaxcoexist.engine.timetable import schedules
from jaxcoexist.engine.totals import RETRY
from jaxcoexist.status import Status


def evaluate(
    job: Job, community: Community, values: Values, settings: Settings, initial: Mapping[str, np.ndarray] | None = None
) -> Results:
    """The job's results for every cell of the grid to which ``values`` broadcast, as (*grid, ...)."""
    results = _evaluate(job, community, values, settings, initial)
    if "status" not in results:
        return results
    return with_doubts(results, community, values, settings, lambda x: _evaluate(job, community, x, settings, initial))


def _evaluate(
    job: Job, community: Community, values: Values, settings: Settings, initial: Mapping[str, np.ndarray] | None
) -> Results:
    fold, arranged = Fold.of(community, values), community.arrange(values)
    arrays = [fold.fold(value).astype(settings.dtype, copy=False) for _, value in arranged]
    overrides = [override for override, _ in arranged]
    if community.masked:
        # To count as the residents' what does not vary along the columns costs nothing, and then all invaders agree.
        overrides = [
            override._replace(moves_residents=x.shape[1] == 1) for override, x in zip(overrides, arrays, strict=True)
        ]
    with settings.precision(), np.errstate(all="ignore"):
        plan = community.plan(overrides, job.mode, specialised=settings.many_cells)
        dynamics_for(plan).check()
        groups = schedules(plan, community.leaves, arrays, settings)
        with progress.task(runs=len(groups)):
            parts = [
                _retrying(job, Run(community, plan, schedule, (), settings, initial or {}), some_rows(arrays, rows))
                for schedule, rows in groups.items()
            ]
    if len(parts) == 1:
        return fold.unfold_all(parts[0])
    order = np.argsort(np.concatenate([rows for rows in groups.values() if rows is not None]))
    return fold.unfold_all({name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]})


def _attempts(job: Job, run: Run, arrays: list[np.ndarray]) -> Iterator[Run]:
    """The ways to do a job, from the fastest to the most robust."""
    along = [(override, x) for override, x in zip(run.plan.overrides, arrays, strict=True) if x.shape[1] > 1]
    if job.interpolates and dynamics_for(run.plan).shares_residents and len(along) == 1:
        ((override, values),) = along
        if (values == values[0]).all() and run.community.is_smooth_in(override):
            for interpolation in interpolations(values[0], run.plan.structure.bounds(override.leaf)):
                yield dataclasses.replace(run, interpolation=interpolation)
    yield run
    if (robust := run.plan.robust(differentiated=job.differentiates)) != run.plan:
        yield dataclasses.replace(run, plan=robust)


def _retrying(job: Job, run: Run, arrays: list[np.ndarray]) -> Results:
    with progress.task(runs=1):
        attempts = _attempts(job, run, arrays)
        results = in_parts(job, next(attempts), arrays)
        while RETRY in results and (retry := results[RETRY].copy()).any() and (attempt := next(attempts, None)):
            if attempt.plan.mode.stiff and "status" in results:
                retry &= results["status"] != Status.UNBOUNDED
            if len(rows := np.flatnonzero(retry.any(axis=1))):
                _replace(results, retry, in_parts(job, attempt, some_rows(arrays, rows)))
    return {name: x for name, x in results.items() if name != RETRY}


def _replace(results: Results, cells: np.ndarray, better: Results) -> None:
    """Overwrite some (row, column) cells. ``better`` has only the rows that hold any of them."""
    chosen = cells[cells.any(axis=1)]
    for name, result in results.items():
        results[name] = result = result if result.flags.writeable else np.array(result)
        result[cells] = np.broadcast_to(better[name], chosen.shape + result.shape[2:])[chosen]


def run_on(
    work: Callable[[Values, Settings], Results], community: Community, values: Values, settings: Settings
) -> Results:
    """Do some work, and go on for longer in the cells whose ``status`` says that they need more years."""
    settings = dataclasses.replace(settings, bookmarks=Bookmarks() if settings.longer() else None)
    fold = Fold.of(community, values)
    values = fold.fold_all(values)
    results = work(values, settings)
    for longer in settings.longer() if results["status"].any() else ():
        status = results["status"].reshape(*fold.cells, -1)
        wanting = (status == Status.NOT_SETTLED) | ((status == Status.TOO_SHORT) & (longer.steps > settings.steps))
        if not (cells := wanting.any(axis=-1)).any():
            break
        results = {name: np.array(x) for name, x in results.items()}
        with progress.doing(f"running on where unsettled, for {longer.burn_in + longer.steps:,} steps"):
            _replace(results, cells, work(take_rows(values, np.flatnonzero(cells.any(axis=1))), longer))
    return fold.unfold_all(results)


def evaluate_settled(
    job: Job, community: Community, values: Values, settings: Settings, initial: Mapping[str, np.ndarray] | None = None
) -> Results:
    """``evaluate``, for as long as each cell needs."""
    return run_on(functools.partial(evaluate, job, community, initial=initial), community, values, settings)
