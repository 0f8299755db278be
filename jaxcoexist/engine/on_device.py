"""Judge a run on the GPU that made it, so that only the results come back and not every batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxcoexist.engine import compiling
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.driver import joined
from jaxcoexist.engine.estimates.batches import Spread, as_run
from jaxcoexist.engine.fold import Results
from jaxcoexist.engine.interpolation import Interpolation
from jaxcoexist.engine.observers import Failures, Recurrence
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.processes import Simulation, State
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.summing import Start, Summing, totals_of, totals_of_cycles
from jaxcoexist.engine.totals import Totals
from jaxcoexist.numerics.arrays import choose

#: It must work on JAX's arrays as well as on NumPy's.
Estimator = Callable[[Totals, Plan, Schedule, Spread], Results]


class _Work(NamedTuple):
    estimator: Estimator
    simulation: Simulation
    schedule: Schedule
    #: The stretch with which each piece of the summaries begins.
    firsts: tuple[int, ...]


class _Ending(NamedTuple):
    pieces: list[Carry]
    carry: State
    start: Start
    weights: np.ndarray
    interpolation: Interpolation | None


def estimate_on_device(estimator: Estimator, summing: Summing, interpolation: Interpolation | None) -> Results:
    driver = summing.driver
    pieces, firsts = driver.pieces()
    work = _Work(estimator, summing.simulation, driver.timeline.schedule, firsts)
    ending = _Ending(pieces, driver.carry, summing.start, driver.timeline.totals(), interpolation)
    return compiling.run(estimate, work, ending, driver.home)


def estimate(work: _Work, ending: _Ending) -> Results:
    shares, interpolation = work.simulation.dynamics.own_shares(ending.carry.own.dynamics), ending.interpolation
    totals = _totals(work, ending)._replace(shares=shares)
    # A GPU would otherwise multiply float32 matrices in TF32, which keeps three digits.
    with jax.default_matmul_precision("highest"):
        totals, spread = (interpolation.checked(totals), interpolation.spread) if interpolation else (totals, as_run)
        return work.estimator(totals, work.simulation.plan, work.schedule, spread)


def _totals(work: _Work, ending: _Ending) -> Totals:
    """No row was dropped, so each has totals of both kinds, and one that returned takes those of its cycle."""
    simulation, (pieces, carry, start, weights, _) = work.simulation, ending
    failures = simulation.observed(carry, Failures)
    failed = failures.shared | failures.own
    whole = totals_of(simulation, joined(pieces, work.firsts), start, work.schedule, weights, failed)
    if Recurrence not in simulation.observers:
        return whole
    state = simulation.observed(carry, Recurrence)
    search = Recurrence.search_of(state)
    cycles = totals_of_cycles(search, state.own.sums, start, weights, failed)
    either = (totals._replace(weights=None) for totals in (cycles, whole))
    return choose(search.returned.all(axis=0), *either)._replace(weights=weights)
