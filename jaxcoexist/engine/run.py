"""The runs that an analysis can ask of some cells. Its arrays are NumPy's, and end in (column, row)."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine.backends import threads
from jaxcoexist.engine.backends.interface import Carry, Process
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.driver import Driver
from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.dynamics.base import Dynamics
from jaxcoexist.engine.estimates.turns import over_whole_turns
from jaxcoexist.engine.fold import Results
from jaxcoexist.engine.forcing.memory import memory
from jaxcoexist.engine.forcing.years import Years
from jaxcoexist.engine.interpolation import Interpolation
from jaxcoexist.engine.observers import Extremes, Failures, Recurrence, Squares, Sums, Turns
from jaxcoexist.engine.on_device import Estimator, estimate_on_device
from jaxcoexist.engine.orbits import COUNTED, Perturbation, Section, orbit, section
from jaxcoexist.engine.plan import START, Cell, Override, Plan
from jaxcoexist.engine.processes import AtStart, Recorder, Simulation, Tangents
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.settings import Settings, seed_words
from jaxcoexist.engine.summing import CellArrays, Group, Summing
from jaxcoexist.engine.timeline import Timeline, in_precision
from jaxcoexist.engine.totals import Derivatives, Sum, Summed, Totals
from jaxcoexist.numerics.arrays import Tree, of_rows

#: Moments in a unit of time at which a trajectory in continuous time is shown.
SAMPLES = 8
# How many unrelated environments a tick meets.
_SAMPLES_A_TICK = 64
# The numbers that an estimator holds at once, and how many it makes of each level and each interpolated cell.
_VALUES_A_PART, _PASSES = 2**19, 6
# To go backwards, the carry is kept at so many places, and what lies between them is run again.
_CARRIES_KEPT = 128


@dataclass(frozen=True)
class Run:
    community: Community
    plan: Plan
    schedule: Schedule
    #: One for each override of the plan.
    values: Sequence[Float[np.ndarray, "column row"]]
    settings: Settings
    #: Starting values that replace the model's own.
    initial: Mapping[str, np.ndarray]
    #: Given if the columns of ``values`` are only its nodes.
    interpolation: Interpolation | None = None

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_for(self.plan)

    @property
    def years(self) -> Years:
        return self._timeline(self.plan).years

    def spread(self, x: np.ndarray) -> np.ndarray:
        """From the columns that were run to all."""
        return self.interpolation.spread(x) if self.interpolation else x

    def checked(self, found: Summed) -> Summed:
        """With the error that ``spread`` would make in these sums. ``estimate`` and ``slopes`` do this themselves."""
        return self.interpolation.checked(found) if self.interpolation else found

    def totals(self, what: Sum, extras: Callable[[int], CellArrays] | None = None) -> Totals:
        """``extras`` gives the observer further arrays for each batch, by its number."""
        summing, weights = self._sum_up(what, extras)
        rows, totals = zip(*summing.groups(weights), strict=True)
        return _in_order(rows, [x._replace(weights=None) for x in totals])._replace(weights=weights)

    def estimate(self, what: Sum, estimator: Estimator) -> Results:
        """The estimator's results for the ``totals``. It is given a few rows at a time, on all the cores."""
        summing, weights = self._sum_up(what, None)
        if summing.driver.home:
            return estimate_on_device(estimator, summing, self.interpolation)
        # Two batches are the fewest that give an error.
        groups = summing.groups(self.schedule.lengths(min(2, len(weights))).astype(weights.dtype))
        columns = len(self.interpolation.weights) if self.interpolation else 0
        parts = [part for group in groups for part in _small_parts(group, columns)]

        def estimate(part: Group) -> Results:
            with np.errstate(all="ignore"):
                return estimator(self.checked(part.totals), self.plan, self.schedule, self.spread)

        return _in_order([part.rows for part in parts], threads.each(estimate, parts))

    def _sum_up(self, what: Sum, extras: Callable[[int], CellArrays] | None) -> tuple[Summing, np.ndarray]:
        stops = self._can_recur and what.repeats and not (what.windows or what.unrelated)
        optional = [Recurrence] * stops + [Squares] * (what.squared and self.plan.structure.random)
        simulation, timeline = self._simulation(self.plan, what, (Sums, Failures, Extremes, *optional))
        driver = self._driver(simulation, self.plan, timeline, extras(0) if extras else {})
        summing = Summing(driver, simulation, self._memory())
        # An observer's extras need not be the same in a longer run.
        if extras is None:
            self._resume(driver, simulation)
        summing.run(extras)
        return summing, timeline.totals()

    def slopes(self, what: Sum, nudges: tuple[Override, ...]) -> Derivatives:
        """By each of some additive overrides. Derivatives settle later than the state, so these runs never stop."""
        plan = dataclasses.replace(self.plan, overrides=self.plan.overrides + nudges)
        simulation, timeline = self._simulation(plan, what, (Sums, Failures))
        process = Tangents(simulation, len(nudges))
        driver = self._driver(process, plan, timeline, bulk=len(nudges))
        self._resume(driver, process)
        driver.advance(timeline.blocks)
        driver.leave_bookmark(driver.carry)
        summaries = jax.tree.map(lambda x: x[1:], driver.summaries())
        sums = simulation.summarised(summaries, Sums).own
        failures = simulation.observed(Carry(*(part.value for part in driver.carry)), Failures)
        failed, error = np.logical_or(*driver.read(failures)), np.zeros((1, 1, 1), sums.dtype)
        shares = self.dynamics.own_shares(driver.read(driver.carry.own.value.dynamics))
        found = Derivatives(sums, timeline.totals(), failed, error, shares)
        if Turns in simulation.observers:
            found = over_whole_turns(found, simulation.summarised(summaries, Turns), self.schedule)
        return self.checked(found)

    def record(self, recorder: Recorder) -> dict[str, Float[np.ndarray, "time ... column row"]]:
        """Every moment after the burn-in."""
        timeline = self._timeline(self.plan, steps_a_year=self._samples)
        simulation = Simulation(self.plan, observers=(), steps_a_year=self._samples, record=recorder)
        return _joined(self._driver(simulation, self.plan, timeline).records())

    def record_backwards(self, recorder: Recorder) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """Each block after the burn-in and its record, from the last. Memory does not grow with the years."""
        simulation = Simulation(self.plan, observers=())
        driver, recording = self.driver(simulation), self.driver(dataclasses.replace(simulation, record=recorder))
        driver.advance(driver.timeline.burn_in)
        for block, carry in _in_reverse(driver, range(driver.timeline.blocks.stop)):
            recording.carry = carry
            yield block, _joined(recording.calls(range(block, block + 1)))

    def driver(self, process: Process, extras: CellArrays | None = None) -> Driver:
        """For a process of one step a year."""
        return self._driver(process, self.plan, self._timeline(self.plan), extras)

    def perturbed(
        self, counted: Bool[np.ndarray, "variable 1 row"], years: int
    ) -> tuple[Float[np.ndarray, "batch 1 row"], Float[np.ndarray, "time variable column row"]]:
        """The log growth in each batch of a perturbation of the ``counted`` levels, and their last years."""
        timeline = self._timeline(self.plan, steps_a_year=self._samples)
        process = Perturbation(Simulation(self.plan, observers=(), steps_a_year=self._samples, record=orbit))
        driver = self._driver(process, self.plan, timeline, {COUNTED: counted.astype(float)})
        first_kept = max((self.schedule.steps - years) // self.schedule.block, 0)
        driver.advance(range(timeline.blocks.start, first_kept))
        last = _joined(driver.calls(range(first_kept, timeline.blocks.stop)))
        return driver.summaries().shared[1:], last[-years * self._samples :]

    def sections(self, counted: Bool[np.ndarray, "variable 1 row"]) -> Section:
        """Of each year after the burn-in. A flow with no periods of forcing is also watched for coming round."""
        is_forced = self.plan.structure.varying or self.plan.structure.pulsed
        simulation = Simulation(self.plan, observers=() if is_forced else (Turns,), record=section)
        return _joined(self.driver(simulation, {COUNTED: counted.astype(float)}).records())

    def in_each_cell(self, function: Callable[[Arrays, Arrays], Tree], extras: CellArrays) -> Tree:
        """A function of a cell's first parameters and of the extras."""
        driver = self.driver(AtStart(self.plan, function), extras)
        return driver.read(driver.carry.own)

    def _resume(self, driver: Driver, process: Process) -> None:
        """Stages and patches start again, since their rare shares are lifted more often in a burn-in than after it."""
        if not self.dynamics.space.has_detail:
            initial = tuple((name, x.tobytes()) for name, x in self.initial.items())
            driver.resume(key=(cast(Hashable, process), self.community, self.settings.seed, initial))

    @property
    def _can_recur(self) -> bool:
        # In float32, chaos comes back to within rounding by chance.
        return self.settings.dtype == "float64" and not (self.plan.structure.random or self.schedule.belled)

    @property
    def _samples(self) -> int:
        if not self.plan.structure.continuous:
            return 1
        return SAMPLES if self.plan.mode.regular else 1 if self.schedule.ticks is None else _SAMPLES_A_TICK

    def _simulation(self, plan: Plan, what: Sum, observers: tuple[type, ...]) -> tuple[Simulation, Timeline]:
        steps_a_year = self._samples if what.unrelated else 1
        weighted = bool(what.windows) or self.schedule.belled
        observers += (Turns,) * dynamics_for(plan).has_turns
        return (
            Simulation(
                plan,
                observers,
                what.observe,
                what.of_growth,
                weighted,
                steps_a_year,
                flushes=self.settings.on_accelerator,
            ),
            self._timeline(plan, steps_a_year=steps_a_year, windows=what.windows, unrelated=what.unrelated),
        )

    @functools.cached_property
    def _leaves(self) -> dict[str, np.ndarray]:
        """With the species in the user's order."""
        return {name: np.asarray(x, self.settings.dtype) for name, x in self.community.model.leaves.items()}

    def _timeline(self, plan: Plan, *, steps_a_year: int = 1, windows: int = 0, unrelated: bool = False) -> Timeline:
        years = Years(plan, self._leaves, self.community.order, seed_words(self.settings.seed))
        return Timeline(self.schedule, years, steps_a_year, windows, unrelated)

    def _driver(
        self, process: Process, plan: Plan, timeline: Timeline, extras: CellArrays | None = None, bulk: int = 1
    ) -> Driver:
        community, first_drivers = self.community, {name: x[0] for name, x in timeline.years.drivers(0, 1).items()}
        common = Cell.of(plan, self._leaves, community.order, first_drivers, self.schedule.ticks)
        common = common._replace(
            leaves=common.leaves | {START: community.leaves[START]},
            invader=np.array(community.invader or 0),
            initial=dict(self.initial),
            normals=timeline.years.normals_before(),
        )
        cells: Cell = jax.tree.map(lambda x: np.asarray(x)[..., None, None], common)
        cells = jax.tree.map(in_precision, cells._replace(values=tuple(self.values), extras=dict(extras or {})))
        bulk *= plan.equations.bulk
        return Driver(process, cells, timeline, self.settings, bulk=bulk, is_audited=community.dependence.is_faithful)

    def _memory(self) -> Float[np.ndarray, "1 row"]:
        def leaf(name: str) -> np.ndarray:
            overridden = [
                x for override, x in zip(self.plan.overrides, self.values, strict=True) if override.leaf == name
            ]
            return overridden[-1] if overridden else self._leaves[name].reshape(1, 1)

        return memory(self.plan.structure, self.schedule, leaf)


def _joined(records: Iterable[Tree]) -> Tree:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *records)


def _in_reverse(driver: Driver, blocks: range) -> Iterator[tuple[int, Carry]]:
    """Each block and the carry at its start. The driver is at the start of the first."""
    stride, starts = math.ceil(len(blocks) / _CARRIES_KEPT), []
    for first in blocks[::stride]:
        starts.append((range(first, min(first + stride, blocks.stop)), driver.carry))
        driver.advance(starts[-1][0])
    for part, carry in reversed(starts):
        driver.carry = carry
        yield from _in_reverse(driver, part) if stride > 1 else [(part.start, carry)]


def _small_parts(group: Group, interpolated: int) -> list[Group]:
    """Each fits in a core's cache."""
    totals, count = group.totals._replace(weights=None), len(group.rows)
    values = totals.sums.size + _PASSES * (totals.history.high.size + interpolated * count)
    size = math.ceil(count / math.ceil(values / _VALUES_A_PART))
    parts = (slice(first, first + size) for first in range(0, count, size))
    return [Group(group.rows[x], of_rows(totals, x)._replace(weights=group.totals.weights)) for x in parts]


def _in_order(rows: Sequence[np.ndarray], parts: Sequence[Tree]) -> Tree:
    """Arrays for some rows each, as arrays for all."""
    if len(parts) == 1 and (np.diff(rows[0]) > 0).all():
        return parts[0]
    order = np.argsort(np.concatenate(rows))

    def joined(*arrays: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*(x.shape[:-1] for x in arrays))
        whole = [np.broadcast_to(x, (*shape, len(its))) for x, its in zip(arrays, rows, strict=True)]
        return np.concatenate(whole, axis=-1).take(order, axis=-1)

    return jax.tree.map(joined, *parts)
