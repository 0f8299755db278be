"""Run a kernel on a grid of cells, and again on those that need more care or more years."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxcoexist.engine import activity
from jaxcoexist.engine.backends import calls
from jaxcoexist.engine.backends.sizes import Shape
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
    fold, arranged = Fold.of(community, values), community.arrange(values)
    arrays = [fold.fold(value).astype(settings.dtype, copy=False) for _, value in arranged]
    edits = [edit for edit, _ in arranged]
    if community.masked:
        # What does not vary along the columns costs nothing as the residents', and then all invaders agree.
        edits = [edit._replace(moves_residents=x.shape[1] == 1) for edit, x in zip(edits, arrays, strict=True)]
    rows = settings.sized_for or fold.cells[0]
    kernel = _weighed(kernel, community, (rows, fold.cells[1]), settings)
    specialised = rows >= _WORTH_SPECIALISING and fold.cells[1] == 1 and not (kernel.differentiated or settings.generic)
    work = _Work(kernel, community, edits, settings, initial or {}, specialised)

    with settings.precision():
        groups = timetables(work.plain, community.leaves, arrays, settings)
    parts = [work.with_care(timetable, calls.of_rows(arrays, rows)) for timetable, rows in groups.items()]
    if len(parts) == 1:
        return fold.unfold_all(parts[0])
    order = np.argsort(np.concatenate([rows for rows in groups.values() if rows is not None]))
    return fold.unfold_all({name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]})


def _weighed(kernel: Kernel, community: Community, cells: Shape, settings: Settings) -> Kernel:
    """The kernel, with what stages, patches or a solver add to the weight of a cell."""
    weight, whole = kernel.weight * max(1, community.outline.bulk // _ENTRIES_A_WEIGHT), kernel.whole
    if community.structure.continuous and cells[1] == 1:
        is_few = cells[0] <= _FEW_SOLVED and settings.path != "fused" and settings.device.startswith("cpu")
        weight, whole = max(weight, _SOLVER_WEIGHT), whole or is_few
    return dataclasses.replace(kernel, weight=weight, whole=whole)


@dataclasses.dataclass(frozen=True)
class _Work:
    """A kernel on one community, apart from the values of the cells."""

    kernel: Kernel
    community: Community
    edits: list[Edit]
    settings: Settings
    initial: Mapping[str, np.ndarray]
    specialised: bool

    @functools.cached_property
    def plain(self) -> Plan:
        return self._plan(self.kernel.log_space)

    @functools.cached_property
    def careful(self) -> Plan:
        # Diffrax's derivative of an implicit stage raises an error if any cell fails, so none is asked for.
        is_solved = self.community.structure.continuous and not self.kernel.differentiated
        return stiff(self._plan(True)) if is_solved else self._plan(True)

    def _plan(self, log_space: bool) -> Plan:
        kernel, settings = self.kernel, self.settings
        with settings.precision():
            plan = self.community.plan(
                self.edits, settings.burn_in, settings.steps, log_space=log_space, differentiated=kernel.differentiated
            )
        unrolled = plan.unrolled and not kernel.whole
        return dataclasses.replace(
            plan, unrolled=unrolled, clamped=kernel.clamped, nudged=kernel.nudged, regular=kernel.regular
        )

    def _attempt(self, plan: Plan, timetable: Timetable, arrays: list[np.ndarray]) -> Results:
        with self.settings.precision():
            plan = dataclasses.replace(plan, blocking=timetable.blocking)
            plan = self.community.specialise(plan) if self.specialised else plan
            inputs = _inputs(self.community, timetable.schedule, self.settings, self.initial)
            if not self.kernel.own_draws:
                plan, inputs = predrawn.draw_ahead(plan, inputs, unrelated=self.kernel.unrelated)
        return calls.run(self.kernel, plan, inputs, arrays, self.settings)

    def with_care(self, timetable: Timetable, arrays: list[np.ndarray]) -> Results:
        """By the plain plan, and then by the careful one in the cells that ask to be redone."""
        results = self._attempt(self.plain, timetable, arrays)
        redo = results.pop("redo", np.zeros((1, 1), bool))
        if redo.any() and self.careful.stiff and "status" in results:
            redo = redo & (results["status"] != Status.UNBOUNDED)
        if redo.any() and self.careful != self.plain:
            again = calls.of_rows(arrays, np.flatnonzero(redo.any(axis=1)))
            _replace(results, redo, self._attempt(self.careful, timetable, again))
        return results


def stiff(plan: Plan) -> Plan:
    """The plan for differential equations that the explicit method could not finish."""
    return dataclasses.replace(plan, stiff=True, unrolled=False)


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
