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
from jaxcoexist.engine.observers import Band, Extremes, Failures, Recurrence, Search, Squares, Sums, Turns
from jaxcoexist.engine.processes import Simulation, State
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.totals import History, Totals
from jaxcoexist.numerics.arrays import Array, library, of_rows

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
        self.driver, self.simulation = driver, simulation
        self.start = Start(simulation.observed(driver.carry, Extremes).shared.end, memory)
        self._cycles: list[_Cycles] = []

    def run(self, extras: Callable[[int], CellArrays] | None) -> None:
        for blocks in self._spans(extras):
            for _ in self.driver.calls(blocks):
                # A GPU would have to send its carry back and forth.
                if not self.driver.home:
                    self._drop_cycles(least_share=_WORTH_DROPPING)

    def _spans(self, extras: Callable[[int], CellArrays] | None) -> Iterator[range]:
        timeline = self.driver.timeline
        if extras is None:
            yield timeline.blocks
            return
        yield timeline.burn_in
        for number, batch in enumerate(timeline.batches):
            if len(self.driver.going):
                self.driver.change(extras(number))
                yield batch

    def _drop_cycles(self, least_share: float) -> None:
        driver = self.driver
        if Recurrence not in self.simulation.observers or not len(driver.going):
            return
        state = self.simulation.observed(driver.carry, Recurrence)
        search = Recurrence.search_of(state)
        returned = driver.read(search.returned).all(axis=0)
        if returned.mean() > least_share:
            parts = of_rows(driver.read((search, state.own.sums, self._failed())), np.flatnonzero(returned))
            self._cycles.append(_Cycles(driver.going[returned], *parts))
            driver.drop(returned)

    def _failed(self) -> Bool[np.ndarray, "column row"]:
        return np.logical_or(*self.driver.read(self.simulation.observed(self.driver.carry, Failures)))

    def groups(self, weights_of_cycles: Float[np.ndarray, " part"]) -> list[Group]:
        """The rows that returned, which have the same mean in any number of parts, and those that ran to the end."""
        self._drop_cycles(least_share=0)
        self.start = jax.tree.map(np.asarray, self.start)
        returned = [self._returned(weights_of_cycles)] if self._cycles else []
        return [*returned, self._to_the_end()] if len(self.driver.going) else returned

    def _returned(self, weights: Float[np.ndarray, " part"]) -> Group:
        cycles = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *self._cycles)
        # The order in which they were dropped depends on the clock, and a row's place can change its rounding.
        rows, search, sums, failed = of_rows(cycles, np.argsort(cycles.rows))
        totals = totals_of_cycles(search, sums, of_rows(self.start, rows), weights, failed)
        return Group(rows, totals._replace(shares=self.simulation.dynamics.own_shares(search.detail)))

    def _to_the_end(self) -> Group:
        driver, timeline = self.driver, self.driver.timeline
        start, weights = of_rows(self.start, driver.going), timeline.totals()
        totals = totals_of(self.simulation, driver.summaries(), start, timeline.schedule, weights, self._failed())
        carry = driver.read(driver.carry)
        driver.leave_bookmark(_as_a_burn_in(carry, totals.history))
        return Group(driver.going, totals._replace(shares=self.simulation.dynamics.own_shares(carry.own.dynamics)))


def _as_a_burn_in(carry: State, history: History) -> State:
    """A carry holds the extremes of its last batch, but those of a burn-in cover all of its years."""
    whole = {"high": np.fmax.reduce(history.high), "low": np.fmin.reduce(history.low)}
    observers = tuple(x._replace(**whole) if isinstance(x, Band) else x for x in carry.shared.observers)
    return Carry(carry.shared._replace(observers=observers), carry.own)


def totals_of(
    simulation: Simulation, summaries: Carry, start: Start, schedule: Schedule, weights: Array, failed: Array
) -> Totals:
    """From the summaries of the burn-in and of every batch."""
    history = History.of(start.levels, simulation.summarised(summaries, Extremes).shared, start.memory)
    batches = jax.tree.map(lambda x: x[1:], summaries)
    errors, sums = simulation.summarised(batches, Sums)
    squares = simulation.summarised(batches, Squares).own if Squares in simulation.observers else None
    totals = Totals(sums, weights, history, failed, errors[-1], squares)
    if Turns not in simulation.observers:
        return totals
    return over_whole_turns(totals, simulation.summarised(batches, Turns), schedule)


def totals_of_cycles(search: Search, sums: Array, start: Start, weights: Array, failed: Array) -> Totals:
    """For rows that have returned, from the sums since their reference state."""
    means, error = sums / search.years, search.solver_error / search.years
    # An invader's mix takes part in the search, which then has columns. The residents' levels are alike in all.
    ever, cycle = jax.tree.map(lambda x: x[..., :1, :], (search.ever, search.band))
    bands = jax.tree.map(lambda first, rest: library(sums).stack([first, *[rest] * len(weights)]), ever, cycle)
    history = History.of(start.levels, bands, start.memory)._replace(returned=search.returned[:1])
    return Totals(weights[:, None, None, None] * means, weights, history, failed, error[:1])
