"""Run a kernel on a grid of cells, and again on those that need more care or more years."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxcoexist.engine import activity
from jaxcoexist.engine.backends import calls
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.fold import Fold, Results, Values, take_rows
from jaxcoexist.engine.forcing import predrawn
from jaxcoexist.engine.kernel import Kernel
from jaxcoexist.engine.plan import Edit, Inputs, Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.settings import Settings, seed_words
from jaxcoexist.engine.timetable import Timetable, timetables
from jaxcoexist.status import Status

# Dropping repeated and unused terms speeds up this many unshared trajectories enough to repay a compilation.
_WORTH_SPECIALISING = 256
# A solver holds many arrays for a cell, and the cells of a call wait for the slowest, so its calls are small.
_SOLVER_WEIGHT = 128
# So few differential equations are solved about as fast without unrolling, and compile in half the time.
_FEW_SOLVED = 8
# A cell with stages or patches weighs as one plain cell for every so many entries of its largest array.
_ENTRIES_A_WEIGHT = 8


def evaluate(
    kernel: Kernel,
    community: Community,
    values: Values,
    settings: Settings,
    initial: Mapping[str, np.ndarray] | None = None,
) -> Results:
    """The kernel's results for every cell of the grid to which ``values`` broadcast, as (*grid, ...)."""
    kernel = dataclasses.replace(kernel, weight=kernel.weight * max(1, community.outline.bulk // _ENTRIES_A_WEIGHT))
    fold, arranged = Fold.of(community, values), community.arrange(values)
    arrays = [fold.fold(value).astype(settings.dtype, copy=False) for _, value in arranged]
    edits = [edit for edit, _ in arranged]
    if community.structure.continuous and fold.cells[1] == 1:
        is_few = max(fold.cells[0], settings.sized_for) <= _FEW_SOLVED and settings.path != "fused"
        whole = kernel.whole or (is_few and settings.device.startswith("cpu"))
        kernel = dataclasses.replace(kernel, weight=max(kernel.weight, _SOLVER_WEIGHT), whole=whole)
    if community.masked:
        # What does not vary along the columns costs nothing as the residents', and then all invaders agree.
        edits = [edit._replace(moves_residents=x.shape[1] == 1) for edit, x in zip(edits, arrays, strict=True)]

    with settings.precision():
        plain, careful = (
            _plan(kernel, community, edits, settings, log_space) for log_space in (kernel.log_space, True)
        )
        # Diffrax's derivative of an implicit stage raises an error if any cell fails, so none is asked for.
        if plain.structure.continuous and not kernel.differentiated:
            careful = stiff(careful)
        groups = timetables(plain, community.leaves, arrays, settings)

    def attempt(plan: Plan, timetable: Timetable, arrays: list[np.ndarray]) -> Results:
        with settings.precision():
            plan = dataclasses.replace(plan, blocking=timetable.blocking)
            many = (settings.sized_for or fold.cells[0]) >= _WORTH_SPECIALISING
            if many and fold.cells[1] == 1 and not (kernel.differentiated or settings.generic):
                plan = community.specialise(plan)
            inputs = _inputs(community, timetable.schedule, settings, initial or {})
            if not kernel.own_draws:
                plan, inputs = predrawn.draw_ahead(plan, inputs, unrelated=kernel.unrelated)
        return calls.run(kernel, plan, inputs, arrays, settings)

    def with_care(timetable: Timetable, arrays: list[np.ndarray]) -> Results:
        results = attempt(plain, timetable, arrays)
        redo = results.pop("redo", None)
        if redo is not None and careful.stiff and "status" in results:
            redo = redo & (results["status"] != Status.UNBOUNDED)
        if redo is not None and careful != plain and redo.any():
            _replace(results, redo, attempt(careful, timetable, _rows(arrays, np.flatnonzero(redo.any(axis=1)))))
        return results

    parts = [with_care(timetable, _rows(arrays, rows)) for timetable, rows in groups.items()]
    if len(parts) == 1:
        return fold.unfold_all(parts[0])
    order = np.argsort(np.concatenate([rows for rows in groups.values() if rows is not None]))
    return fold.unfold_all({name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]})


def stiff(plan: Plan) -> Plan:
    """The plan for differential equations that the explicit method could not finish."""
    return dataclasses.replace(plan, stiff=True, unrolled=False)


def _rows(arrays: list[np.ndarray], rows: np.ndarray | None) -> list[np.ndarray]:
    return arrays if rows is None else [x[rows] if len(x) > 1 else x for x in arrays]


def _plan(kernel: Kernel, community: Community, edits: list[Edit], settings: Settings, log_space: bool) -> Plan:
    plan = community.plan(
        edits, settings.burn_in, settings.steps, log_space=log_space, differentiated=kernel.differentiated
    )
    unrolled = plan.unrolled and not kernel.whole
    return dataclasses.replace(
        plan, unrolled=unrolled, clamped=kernel.clamped, nudged=kernel.nudged, regular=kernel.regular
    )


def _inputs(community: Community, schedule: Schedule, settings: Settings, initial: Mapping[str, np.ndarray]) -> Inputs:
    with np.errstate(over="ignore"):
        leaves, start = jax.tree.map(lambda x: np.asarray(x, settings.dtype), (community.leaves, dict(initial)))
    invader = np.asarray(community.invader or 0)
    return Inputs(leaves, (), community.order, invader, seed_words(settings.seed), schedule, start, {})


def _replace(results: Results, cells: np.ndarray, better: Results) -> None:
    """Overwrite some (row, column) cells. ``better`` has only the rows that hold any of them."""
    chosen = cells[cells.any(axis=1)]
    for name, result in results.items():
        results[name] = result = result if result.flags.writeable else np.array(result)
        result[cells] = np.broadcast_to(better[name], chosen.shape + result.shape[2:])[chosen]


def run_on(
    work: Callable[[Values, Settings], Results], community: Community, values: Values, settings: Settings
) -> Results:
    """Do some work, and do it again for longer in the cells whose ``status`` says that they need more years."""
    fold = Fold.of(community, values)
    values = fold.fold_all(values)
    results = work(values, settings)
    for longer in settings.longer() if results["status"].any() else ():
        status = results["status"].reshape(*fold.cells, -1)
        wanting = (status == Status.NOT_SETTLED) | ((status == Status.TOO_SHORT) & (longer.steps > settings.steps))
        if not (cells := wanting.any(axis=-1)).any():
            break
        results = {name: np.array(x) for name, x in results.items()}
        with activity.doing(f"running on where unsettled, for {longer.burn_in + longer.steps:,} steps"):
            _replace(results, cells, work(take_rows(values, np.flatnonzero(cells.any(axis=1))), longer))
    return fold.unfold_all(results)


def evaluate_settled(kernel: Kernel, community: Community, values: Values, settings: Settings) -> Results:
    """``evaluate``, for as long as each cell needs."""
    return run_on(functools.partial(evaluate, kernel, community), community, values, settings)
