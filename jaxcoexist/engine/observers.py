"""What is kept of a run. Each observer has a small state, which it updates at the end of every block of years."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.dynamics.base import BlockResult, Dynamics, Terms
from jaxcoexist.engine.dynamics.space import Levels, floor
from jaxcoexist.numerics.arrays import Array, choose

Truth = Bool[Array, ""]
Scalar = Float[Array, ""]


class Block(NamedTuple):
    """What all cells have in common at the end of a block."""

    years: Scalar
    #: Whether it is the first of a batch, so that what was kept of the last one has been read.
    opens_batch: Truth
    in_burn_in: Truth
    #: Whether the search for a recurrence begins anew from the state at its end.
    is_reference: Truth


class Report(NamedTuple):
    block: Block
    result: BlockResult
    #: At the end of the block.
    levels: Levels
    sums: Terms
    #: Its parts are None unless turns are counted.
    lap: Carry
    #: Whether the forcing is the same again after so many years.
    repeats_after: Callable[[Scalar], Truth]


class Observer(Protocol):
    #: Whether its state is kept after every batch, and not only at the end.
    by_batch: ClassVar[bool]

    @staticmethod
    def init(dynamics: Dynamics, variables: Arrays, terms: int) -> Carry: ...

    @staticmethod
    def update(dynamics: Dynamics, state: Carry, report: Report) -> Carry: ...


class Sums:
    """The observed terms, summed over the batch so far."""

    by_batch: ClassVar[bool] = True

    @staticmethod
    def init(dynamics: Dynamics, variables: Arrays, terms: int) -> Carry[Scalar, Terms]:
        return Carry(jnp.zeros(()), jnp.zeros(terms))

    @staticmethod
    def update(dynamics: Dynamics, state: Carry[Scalar, Terms], report: Report) -> Carry[Scalar, Terms]:
        """The shared part is the most that a solver's own error may have added to the mean of growth in a block."""
        block = report.block
        error = jnp.where(block.in_burn_in, 0, jnp.fmax(state.shared, report.result.solver_error / block.years))
        return Carry(error, jnp.where(block.opens_batch, 0, state.own) + report.sums)


class Squares:
    """The square of each block's terms over its length, summed over the batch so far. They show how uneven noise is."""

    by_batch: ClassVar[bool] = True

    @staticmethod
    def init(dynamics: Dynamics, variables: Arrays, terms: int) -> Carry[None, Terms]:
        return Carry(None, jnp.zeros(terms))

    @staticmethod
    def update(dynamics: Dynamics, state: Carry[None, Terms], report: Report) -> Carry[None, Terms]:
        square = lax.stop_gradient(report.sums**2 / report.block.years)
        return Carry(None, jnp.where(report.block.opens_batch, 0, state.own) + square)


class Failures:
    """Whether the run must be made again in a more robust way."""

    by_batch: ClassVar[bool] = False

    @staticmethod
    def init(dynamics: Dynamics, variables: Arrays, terms: int) -> Carry[Truth, Truth]:
        return Carry(jnp.zeros((), bool), jnp.zeros((), bool))

    @staticmethod
    def update(dynamics: Dynamics, state: Carry[Truth, Truth], report: Report) -> Carry[Truth, Truth]:
        return jax.tree.map(jnp.logical_or, state, report.result.failed)


class Band(NamedTuple):
    high: Levels
    #: The lowest that is not zero.
    low: Levels
    end: Levels
    #: The highest less the lowest in the last block.
    last_width: Levels

    @classmethod
    def at(cls, levels: Levels) -> Band:
        return cls(levels, levels, levels, jnp.zeros_like(levels))

    def widened(self, report: Report) -> Band:
        high, low = report.result.high, report.result.low
        lowest = jnp.fmin(self.low, jnp.where(low == -np.inf, np.inf, low))
        return Band(jnp.fmax(self.high, high), lowest, report.levels, high - low)


class Extremes:
    """The band within which each level has moved in the batch so far."""

    by_batch: ClassVar[bool] = True

    @staticmethod
    def init(dynamics: Dynamics, variables: Arrays, terms: int) -> Carry[Band, None]:
        return Carry(Band.at(lax.stop_gradient(dynamics.space.levels(variables))), None)

    @staticmethod
    def update(dynamics: Dynamics, state: Carry[Band, None], report: Report) -> Carry[Band, None]:
        before, fresh = state.shared, report.block.opens_batch
        band = before._replace(high=jnp.where(fresh, -np.inf, before.high), low=jnp.where(fresh, np.inf, before.low))
        return Carry(lax.stop_gradient(band.widened(report)), None)


class Times(NamedTuple):
    origin: Float[Array, " entry"]
    #: Since the last turn ended.
    open: Scalar
    #: Of the turns that have ended in this batch.
    closed: Scalar
    #: The widest by which any turn has missed the origin.
    gap: Scalar


class TurnSums(NamedTuple):
    open: Terms
    closed: Terms
    mean: Terms


class Turns:
    """The mean over whole turns, each of which ends where the community was at the end of the burn-in."""

    by_batch: ClassVar[bool] = True

    @staticmethod
    def init(dynamics: Dynamics, variables: Arrays, terms: int) -> Carry[Times, TurnSums]:
        zero, none = jnp.zeros(()), jnp.zeros(terms)
        return Carry(Times(dynamics.space.layout.packed(variables), zero, zero, zero), TurnSums(none, none, none))

    @staticmethod
    def update(dynamics: Dynamics, state: Carry[Times, TurnSums], report: Report) -> Carry[Times, TurnSums]:
        block, ((share, gap, _), (before, after)) = report.block, report.lap

        def added(old: Times | TurnSums, before: jax.Array, after: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The next open and closed."""
            kept = jnp.where(block.opens_batch, 0, old.closed)
            new = choose(share > 0, (after, kept + old.open + before), (old.open + after, kept))
            return choose(block.in_burn_in, (jnp.zeros_like(kept),) * 2, new)

        here = dynamics.space.layout.packed(report.result.variables)
        origin, gap = choose(block.in_burn_in, (here, 0 * gap), (state.shared.origin, jnp.fmax(state.shared.gap, gap)))
        times = Times(origin, *added(state.shared, share, 1 - share), gap)
        open_sums, sums = added(state.own, before, after)
        return Carry(times, TurnSums(open_sums, sums, sums / jnp.where(times.closed > 0, times.closed, 1)))


class Search(NamedTuple):
    """It stays as it is once the community has returned, so it does not matter how soon the run then stops."""

    returned: Truth
    reference: Levels
    #: What the levels do not show of the reference state.
    detail: Arrays
    #: Since the start.
    ever: Band
    # Since the reference state.
    band: Band
    years: Scalar
    solver_error: Scalar


class Cycle(NamedTuple):
    sums: Terms
    #: The search, if the invader's own variables are a part of it.
    search: Search | None


class Recurrence:
    """Notices a community that has returned to an earlier state, after which more years add nothing.

    It remembers one state and compares with it after every block. It takes a new one at ever longer intervals
    (Brent's method), so a cycle of any length is found soon after the community has reached it.
    """

    by_batch: ClassVar[bool] = False

    @staticmethod
    def search_of(state: Carry[Search | None, Cycle]) -> Search:
        search = state.shared or state.own.search
        assert search is not None
        return search

    @staticmethod
    def _held(dynamics: Dynamics, search: Search, sums: Terms) -> Carry[Search | None, Cycle]:
        return Carry(None, Cycle(sums, search)) if dynamics.space.own else Carry(search, Cycle(sums, None))

    @classmethod
    def init(cls, dynamics: Dynamics, variables: Arrays, terms: int) -> Carry[Search | None, Cycle]:
        levels, detail, zero = dynamics.space.levels(variables), dynamics.space.detail(variables), jnp.zeros(())
        search = Search(jnp.zeros((), bool), levels, detail, Band.at(levels), Band.at(levels), zero, zero)
        return cls._held(dynamics, search, jnp.zeros(terms))

    @classmethod
    def update(cls, dynamics: Dynamics, state: Carry[Search | None, Cycle], report: Report) -> Carry:
        old, detail = cls.search_of(state), dynamics.space.detail(report.result.variables)
        new = old._replace(
            ever=old.ever.widened(report),
            band=old.band.widened(report),
            years=old.years + report.block.years,
            solver_error=old.solver_error + report.result.solver_error,
        )
        new = new._replace(returned=_is_back(dynamics, new, detail) & report.repeats_after(new.years))
        zero = jnp.zeros(())
        anew = Search(new.returned, report.levels, detail, new.ever, Band.at(report.levels), zero, zero)
        forgets = report.block.is_reference & ~new.returned
        after = choose(forgets, (anew, jnp.zeros_like(report.sums)), (new, state.own.sums + report.sums))
        return cls._held(dynamics, *choose(old.returned, (old, state.own.sums), after))


def _is_back(dynamics: Dynamics, search: Search, detail: Arrays) -> Truth:
    def is_close(then: jax.Array, now: jax.Array, is_log: np.ndarray | bool) -> jax.Array:
        return jnp.abs(now - then) <= dynamics.rounding * (jnp.abs(now) + is_log)

    # What was too rare to matter throughout, and has fallen, will never matter again.
    dense, levels = dynamics.space.densities, search.band.end
    gone = dense & (search.band.high < floor(levels)) & (levels <= search.reference)
    back = (is_close(search.reference, levels, dense) | gone).all()
    for name, now in detail.items():
        then, is_log = search.detail[name], dynamics.space.is_density(name)
        gone = dynamics.space.is_negligible(name, then) & (now <= then)
        back &= ((now == then) | is_close(then, now, is_log) | gone).all()
    return back
