"""Drive a simulation through its burn-in and batches, dropping the rows that only repeat themselves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.driver import Driver
from jaxcoexist.engine.estimates.turns import over_whole_turns
from jaxcoexist.engine.observers import Extremes, Failures, Recurrence, Search, Sums, Turns
from jaxcoexist.engine.processes import Simulation
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.totals import History, Totals
from jaxcoexist.numerics.arrays import Array, of_rows

# Packing the other rows together costs about as much as a block of years, so it waits for this share to finish.
_WORTH_DROPPING = 0.03
CellArrays = Mapping[str, Float[np.ndarray, "... column row"]]


class Group(NamedTuple):
    """Some of a run's rows."""

    rows: Int[np.ndarray, " row"]
    totals: Totals


class Start(NamedTuple):
    levels: Float[Array, "variable 1 row"]
    #: The environment's, in steps.
    memory: Float[Array, "1 row"]


class _Cycles(NamedTuple):
    """Rows that have returned to an earlier state."""

    rows: Int[np.ndarray, " row"]
    search: Search
    sums: Float[np.ndarray, "term column row"]
    failed: Bool[np.ndarray, "column row"]


class Summing:
    def __init__(self, driver: Driver, simulation: Simulation, memory: Float[np.ndarray, "1 row"]) -> None:
        self._driver, self._simulation = driver, simulation
        self._start = Start(driver.read(simulation.observed(driver.carry, Extremes).shared.end), memory)
        self._cycles: list[_Cycles] = []

    def run(self, extras: Callable[[int], CellArrays] | None) -> None:
        for blocks in self._spans(extras):
            for _ in self._driver.calls(blocks):
                self._drop_cycles(least_share=_WORTH_DROPPING)
        self._drop_cycles(least_share=0)

    def _spans(self, extras: Callable[[int], CellArrays] | None) -> Iterator[range]:
        timeline = self._driver.timeline
        if extras is None:
            yield timeline.blocks
            return
        yield timeline.burn_in
        for number, batch in enumerate(timeline.batches):
            if len(self._driver.going):
                self._driver.change(extras(number))
                yield batch

    def _drop_cycles(self, least_share: float) -> None:
        driver = self._driver
        if Recurrence not in self._simulation.observers or not len(driver.going):
            return
        state = self._simulation.observed(driver.carry, Recurrence)
        search = Recurrence.search_of(state)
        returned = driver.read(search.returned).all(axis=0)
        if returned.mean() > least_share:
            parts = of_rows((search, state.own.sums, self._failed()), np.flatnonzero(returned))
            self._cycles.append(_Cycles(driver.going[returned], *parts))
            driver.drop(returned)

    def _failed(self) -> Bool[np.ndarray, "column row"]:
        return np.logical_or(*self._driver.read(self._simulation.observed(self._driver.carry, Failures)))

    def groups(self, weights_of_cycles: Float[np.ndarray, " part"]) -> list[Group]:
        """The rows that returned, which have the same mean in any number of parts, and those that ran to the end."""
        returned = [self._returned(weights_of_cycles)] if self._cycles else []
        return [*returned, self._to_the_end()] if len(self._driver.going) else returned

    def _returned(self, weights: Float[np.ndarray, " part"]) -> Group:
        cycles = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *self._cycles)
        # The order in which they were dropped depends on the clock, and a row's place can change its rounding.
        rows, search, sums, failed = of_rows(cycles, np.argsort(cycles.rows))
        means, error = sums / search.years, search.solver_error / search.years
        # An invader's mix takes part in the search, which then has columns. The residents' levels are alike in all.
        ever, cycle = jax.tree.map(lambda x: x[..., :1, :], (search.ever, search.band))
        bands = jax.tree.map(lambda first, rest: np.stack([first, *[rest] * len(weights)]), ever, cycle)
        first, memory = of_rows(self._start, rows)
        history = History.of(first, bands, memory)._replace(returned=search.returned[:1])
        return Group(rows, Totals(weights[:, None, None, None] * means, weights, history, failed, error[:1]))

    def _to_the_end(self) -> Group:
        driver, timeline = self._driver, self._driver.timeline
        start, weights = of_rows(self._start, driver.going), timeline.totals()
        totals = totals_of(self._simulation, driver.summaries(), start, timeline.schedule, weights, self._failed())
        return Group(driver.going, totals)


def totals_of(
    simulation: Simulation, summaries: Carry, start: Start, schedule: Schedule, weights: Array, failed: Array
) -> Totals:
    """From the summaries of the burn-in and of every batch."""
    history = History.of(start.levels, simulation.summarised(summaries, Extremes).shared, start.memory)
    batches = jax.tree.map(lambda x: x[1:], summaries)
    errors, sums = simulation.summarised(batches, Sums)
    totals = Totals(sums, weights, history, failed, errors[-1])
    if Turns not in simulation.observers:
        return totals
    return over_whole_turns(totals, simulation.summarised(batches, Turns), schedule)
