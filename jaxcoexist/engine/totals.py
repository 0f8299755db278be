"""What a run comes to. The arrays end in (column, row), with one column for what a row's cells have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from jaxtyping import Bool, Float

from jaxcoexist.engine.dynamics.base import Moment, Terms
from jaxcoexist.engine.observers import Band
from jaxcoexist.numerics.arrays import Array, library

#: A result that is true in the cells that must be computed again: a map in log space, a flow by an implicit method.
RETRY = "retry"


@dataclass(frozen=True)
class Sum:
    """What to sum over the years after the burn-in."""

    #: It keys the compiled code, so it must be a function of a module, or a frozen dataclass.
    observe: Callable[[Moment], Terms]
    #: The terms are growth as a ``Moment`` has it, and their logs are summed.
    of_growth: bool = False
    #: Keep this many tapered windows instead of the batches.
    windows: int = 0
    #: Give each moment the model of an unrelated year.
    unrelated: bool = False
    #: Whether a community that repeats itself gives the same terms again, so that its run can end there.
    repeats: bool = True
    #: Under noise, also keep the ``squares``.
    squared: bool = False


def invader_growth(now: Moment) -> Terms:
    return now.invader_growth[None]


INVADER_GROWTH = Sum(invader_growth, of_growth=True, squared=True)


class History(NamedTuple):
    """The levels through a run, for judging whether it settled. The first stretch is the burn-in."""

    high: Float[Array, "stretch variable 1 row"]
    low: Float[Array, "stretch variable 1 row"]
    # At the end of each stretch.
    end: Float[Array, "stretch variable 1 row"]
    first: Float[Array, "variable 1 row"]
    last: Float[Array, "variable 1 row"]
    # The highest less the lowest in the last block that was run.
    last_width: Float[Array, "variable 1 row"]
    # Rows that came back to an earlier state. Their first stretch holds all that went before, and every
    # other holds their cycle.
    returned: Bool[Array, "1 row"]
    # The environment's, in steps.
    memory: Float[Array, "1 row"]

    @classmethod
    def of(cls, first: Array, bands: Band, memory: Array) -> History:
        """From the band of each stretch, for rows that were run to the end."""
        last = bands.end[-1]
        returned = library(last).zeros(last.shape[1:], bool)
        return cls(bands.high, bands.low, bands.end, first, last, bands.last_width[-1], returned, memory)


class Totals(NamedTuple):
    sums: Float[Array, "part term column row"]
    #: What the years of each part count for in all.
    weights: Float[Array, " part"]
    history: History
    #: Where plain floats or the explicit solver failed.
    failed: Bool[Array, "column row"]
    #: The most that a solver, or interpolation, may have added to the mean of growth.
    numerical_error: Float[Array, "1 row"]
    #: In each part, the sum over its blocks of their sums squared, over their years.
    squares: Float[Array, "part term column row"] | None = None
    #: Of the invader's stages or patches at the end, if its cells share their residents.
    shares: Float[Array, "class column row"] | None = None


class Derivatives(NamedTuple):
    """The derivatives of sums."""

    sums: Float[Array, "part direction term column row"]
    weights: Float[Array, " part"]
    failed: Bool[Array, "column row"]
    numerical_error: Float[Array, "direction 1 row"]
    shares: Float[Array, "class column row"] | None


Summed = TypeVar("Summed", Totals, Derivatives)
