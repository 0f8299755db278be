"""What it takes to move one cell's community through time. ``Map`` and ``Flow`` are the two ways."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.dynamics.space import Evaluation, Levels, Space
from jaxcoexist.engine.forcing.parameters import Parameters, Year
from jaxcoexist.engine.plan import START, START_MIX, START_OTHER, Cell
from jaxcoexist.numerics.arrays import Array, library

Shared = TypeVar("Shared")
Own = TypeVar("Own")
Terms = Float[jax.Array, " term"]


@dataclass(frozen=True)
class Moment:
    """One cell at one time, as an observer sees it. Arrays over species include the absent ones."""

    model: Model
    N: Float[jax.Array, " species"]
    state: Arrays
    factors: Arrays
    #: In log space a log, and otherwise a factor to multiply.
    growth: Float[jax.Array, " species"]
    #: At a pulse, its log growth for any parameters and factors, which stands in for the dynamics' ``growth``.
    pulse: Callable[[Model, Arrays], jax.Array] | None = None
    invader: int | Int[jax.Array, ""] = 0
    #: The model in a year that is independent of this one, if that was asked for.
    other_year: Model | None = None
    extras: Arrays = field(default_factory=dict)

    @property
    def invader_growth(self) -> Float[jax.Array, ""]:
        if isinstance(self.invader, int):
            return self.growth[self.invader]
        return jnp.where(jnp.arange(len(self.growth)) == self.invader, self.growth, 0).sum()


class Conditions(NamedTuple):
    """What acts on a cell in one step."""

    year: Year
    steps_a_year: int
    parameters: Parameters
    values: Arrays
    #: The same without what is the invader's own, or None if nothing is.
    resident_values: Arrays | None
    observe: Callable[[Moment], Terms]
    terms: int
    #: Whether the terms are growth, to which a pulse adds.
    of_growth: bool
    #: The packed variables that the community is watched for coming round to, if any.
    origin: Float[jax.Array, " entry"] | None


class Cut(NamedTuple):
    """Where a step last came round to the origin."""

    #: Of the step, before that. It is zero if there was no such moment.
    share: Float[jax.Array, ""]
    #: By which it missed the origin, as a share of one of the solver's steps.
    gap: Float[jax.Array, ""]
    #: How often it did so in the step.
    times: Float[jax.Array, ""]


#: A step's cut, and its terms before and after it.
Lap = Carry[Cut, tuple[Terms, Terms]]


class BlockResult(NamedTuple):
    """What happened to a community over a block of years."""

    #: At its end, with densities as logs.
    variables: Arrays
    high: Levels
    #: The lowest that is not zero. On plain floats a zero counts, and the block has then failed.
    low: Levels
    #: Whether this way of computing failed, for the residents or for the invader, and a more robust one is needed.
    failed: Carry[Bool[jax.Array, ""], Bool[jax.Array, ""]]
    #: A bound on what a solver's own error does to the sum of growth.
    solver_error: Float[jax.Array, ""]


class Dynamics(ABC, Generic[Shared, Own]):
    #: In float64, the relative difference within which two states are the same.
    rounding: ClassVar[float]
    #: Whether cells that differ only in the invader can share the work on their residents.
    shares_residents: ClassVar[bool]

    def __init__(self, space: Space) -> None:
        self.space, self.plan = space, space.plan

    @property
    def has_turns(self) -> bool:
        """Whether the community may cycle with a period of its own, which is no whole number of steps."""
        return False

    def first_variables(self, cell: Cell) -> Arrays:
        parameters = Parameters(self.plan, cell, residents_only=True)
        scales = parameters.leaves[START], parameters.leaves[START_OTHER]
        variables = self.space.start(parameters.first_values(), *scales, cell.initial)
        is_scattered = any(override.leaf == START_MIX for override in self.plan.overrides)
        return self.space.scattered(variables, parameters.leaves[START_MIX]) if is_scattered else variables

    @abstractmethod
    def start(self, variables: Arrays, cell: Cell) -> Carry[Shared, Own]:
        """The state in which to begin the first block, from variables with densities as logs."""

    @abstractmethod
    def restart(self, state: Carry[Shared, Own], variables: Arrays) -> Carry[Shared, Own]:
        """The same for any later block."""

    @abstractmethod
    def step(self, state: Carry[Shared, Own], now: Conditions) -> tuple[Carry[Shared, Own], Terms, Lap | None]:
        """The state a step later, the step's share of the year's observed terms, and a lap if there is an origin."""

    @abstractmethod
    def close(self, state: Carry[Shared, Own]) -> BlockResult: ...

    @abstractmethod
    def variables(self, state: Carry[Shared, Own]) -> Arrays:
        """Within a block. Densities are logs in log space, and otherwise plain."""

    @abstractmethod
    def moment(self, values: Arrays, variables: Arrays) -> Moment: ...

    @abstractmethod
    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        """As a ``Moment`` has it, for factors that need not be those of any moment."""

    @abstractmethod
    def change(self, values: Arrays, variables: Arrays) -> Arrays:
        """In log space, how the variables move in a unit of time. It is zero at an equilibrium."""

    def year_length(self, state: Carry[Shared, Own]) -> Float[jax.Array, ""]:
        """In the model's own unit of time, after the burn-in."""
        return jnp.ones(())

    def own_shares(self, variables: Arrays) -> Float[Array, "class column row"] | None:
        """From some variables of many cells, those that differ within a row, as plain numbers."""
        if not (self.shares_residents and self.space.own):
            return None
        (name,) = self.space.own
        x = variables[name].reshape(-1, *variables[name].shape[-2:])
        return library(x).exp(x) if self.space.is_density(name) else x

    def check(self) -> None:
        """Warn of anything in the model that may make a run wrong."""

    def repeats_after(self, years: jax.Array, state: Carry[Shared, Own], cell: Cell) -> Bool[jax.Array, ""]:
        """Whether the forcing, which is not random, is the same again so many years later."""
        return Parameters(self.plan, cell, residents_only=True).repeat_after(years)


def moment_of(space: Space, values: Arrays, plain: Arrays, found: Evaluation) -> Moment:
    state = space.shown_state(plain, found.factors)
    return Moment(space.plan.structure.build(values), space.with_absent(plain["N"]), state, found.factors, found.growth)
