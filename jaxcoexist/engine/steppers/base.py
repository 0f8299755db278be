"""The interface of a stepper, and what steppers have in common.

Between blocks of years, a community's state is a dict: "N" for the residents, and the model's other variables.
Densities are held as logs, so a population can crash far below the smallest float and come back.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import equations
from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.forcing.drivers import Drivers
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.steppers.measure import Measure
from jaxcoexist.engine.symbolic.outline import Shapes
from jaxcoexist.engine.symbolic.variables import uses
from jaxcoexist.numerics import cancellation
from jaxcoexist.numerics.wide import safe_log

State = dict[str, Float[jax.Array, "... 1 1 row"]]
#: One number for each variable that is watched for settling, with densities as logs.
Levels = Float[jax.Array, "variable 1 row"]
# How far a start is moved: well above rounding, and too little to matter where a total is conserved.
_NUDGE = {"float64": 1e-9, "float32": 1e-4}
# The log density below which a population is too rare to matter to any other.
_FLOOR = {"float64": -200.0, "float32": -30.0}
# As a multiple of the floor. It is just above where wide numbers stop coming out exactly as plain ones.
_TRACE = 1.75


class Role(IntEnum):
    """What a level is."""

    SPECIES = 0
    POPULATION = 1
    # Any other state: a resource, a trait.
    CONDITION = 2
    # A clock, which acts on the species and never settles.
    CLOCK = 3
    # A tally that acts on nothing.
    IDLE = 4


@dataclass(frozen=True)
class Moment:
    """One cell at one time. Arrays over species include the absent ones."""

    model: Model
    N: Float[jax.Array, " species"]
    state: Arrays
    factors: Arrays
    # In the plan's terms: a log, or a factor to multiply.
    growth: Float[jax.Array, " species"]
    # At a pulse, its log growth for any parameters and factors, which stands in for the stepper's ``growth``.
    pulse: Callable[[Model, Arrays], jax.Array] | None = None


class Passage(NamedTuple):
    """What happened to the residents over a block."""

    state: State
    high: Levels
    # The lowest that is not zero.
    low: Levels
    # Whether plain floats failed, so that the row must be run again in log space.
    left_range: Bool[jax.Array, "1 row"]
    # The measure's terms summed over the block or, with no measure, the variables at every moment.
    observed: Any
    # A bound on what a solver's own error does to the mean of growth.
    solver_error: Float[jax.Array, "column row"] | None = None


class Year(NamedTuple):
    """What the equations give for one cell."""

    factors: Arrays
    growth: jax.Array
    other: Arrays


def floor(x: jax.Array | np.ndarray) -> float:
    return _FLOOR[x.dtype.name]


def trace(x: jax.Array | np.ndarray) -> float:
    """A size far below the floor, under which a plain float can no longer be trusted to follow a population."""
    return math.exp(_TRACE * floor(x))


def density(log_x: jax.Array) -> jax.Array:
    """A density below the floor takes part in the equations at the floor."""
    return jnp.where(log_x == -np.inf, 0, jnp.exp(jnp.maximum(log_x, floor(log_x))))


class Stepper(ABC):
    """Methods that take ``values`` are functions of one cell. Those that take ``cells`` serve them all."""

    #: Moments a step at which the community is seen.
    samples: int = 1
    #: In float64, the relative difference within which two states are the same.
    rounding: ClassVar[float] = 1e-14
    #: The variables that are an invader's own, and so have the column axis too.
    by_column: ClassVar[tuple[str, ...]] = ()
    #: Whether there is state that the levels do not show.
    has_detail: ClassVar[bool] = False

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.uses = uses(plan.outline)
        self.residents = np.flatnonzero(plan.present)

    @abstractmethod
    def advance(self, cells: Cells, forcing: Forcing, state: State, block: Block, measure: Measure | None) -> Passage:
        """Take the residents through a block, and either sum a measure over it or return its moments."""

    @abstractmethod
    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        """The variables are as ``advance`` shows them: densities are logs in log space, and otherwise plain."""

    @abstractmethod
    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        """Growth in the plan's terms, for factors that need not be those of any moment."""

    @abstractmethod
    def change(self, values: Arrays, variables: Arrays) -> Arrays:
        """In log space, how the variables move in a unit of time. It is zero at an equilibrium."""

    def in_pulse(self, now: Moment, number: int) -> Moment:
        """The same moment, with the growth of one of the model's pulses."""
        raise NotImplementedError

    def repeats_after(self, cells: Cells, forcing: Forcing, steps: jax.Array) -> Bool[jax.Array, "1 row"]:
        """Whether the forcing, which is not random, is the same again so many steps later."""
        return forcing.repeats_after(steps)

    def moment_drivers(self, forcing: Forcing, block: Block) -> Drivers:
        """The drivers at each of a block's moments."""
        return block.drivers

    def start(self, values: Arrays, scale: jax.Array, other_scale: jax.Array, given: Arrays) -> Arrays:
        """The first variables, with densities as logs."""
        variables = equations.initial(self.plan.structure.build(values))
        variables = {
            name: x * (scale if name == "N" else other_scale if self.is_density(name) else 1)
            for name, x in variables.items()
        }
        if self.plan.nudged:
            variables = self._nudged(variables)
        if self.plan.clamped:
            variables["N"] = scale
        variables.update(given)
        return self.on_densities(safe_log, {**variables, "N": self.of_residents(variables["N"])})

    def _nudged(self, variables: Arrays) -> Arrays:
        """Each entry moved by a different amount, which takes it off any equilibrium or line of symmetry."""
        nudged, first = dict(variables), 1
        for name, x in sorted(variables.items()):
            irregular = 0.3 + 0.7 * (np.arange(first, first + x.size) ** 2 * 0.6180339887 % 1)
            step, first = (_NUDGE[x.dtype.name] * irregular).reshape(x.shape).astype(x.dtype), first + x.size
            if self.is_density(name):
                nudged[name] = x * (1 - step)
            elif name not in self.uses.switches | self.uses.clocks:
                nudged[name] = x * (1 - step) + jnp.where(x == 0, step, 0)
        return nudged

    def year(self, values: Arrays, variables: Arrays, *, log: bool = False) -> Year:
        """The model's equations on plain densities, with any digits that cancel in them restored."""
        model = self.plan.structure.build(values)

        def evaluate(names: tuple[str, ...], variables: Arrays) -> Year:
            if names:
                x = variables[names[0]]
                return cancellation.accurately(lambda x: evaluate(names[1:], {**variables, names[0]: x}), x)
            return self._equations(model, variables, log)

        return evaluate(self.uses.cancelling, variables)

    def _equations(self, model: Model, variables: Arrays, log: bool) -> Year:
        N, state = self.with_absent(variables["N"]), self.other_state(variables)
        limiting = equations.factors(model, N, state)
        return Year(limiting, equations.growth(model, limiting, log), equations.other_state(model, N, state, limiting))

    @property
    def shapes(self) -> Shapes:
        """Of the variables, as the levels hold them."""
        return {"N": (len(self.residents),), **self.plan.outline.state}

    def detail(self, state: State) -> State:
        """The part of the state that the levels do not show."""
        return {}

    def has_returned(self, then: State, now: State) -> Bool[jax.Array, "1 row"]:
        """Whether the ``detail`` is as it was."""
        return jnp.ones((1, 1), bool)

    def condensed(self, moments: State) -> State:
        """The variables in a form that is small enough to record, and repeats when they do."""
        return moments

    def levels(self, state: State) -> Levels:
        """The residents first, and then every entry of the other variables."""
        arrays = [state[name] for name in self.shapes]
        return jnp.concatenate([x.reshape(math.prod(x.shape[:-3]), *x.shape[-2:]) for x in arrays])

    def by_variable(self, levels: Levels) -> State:
        """The inverse of ``levels``."""
        shapes = self.shapes
        parts = jnp.split(levels, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
        return {name: x.reshape(*shapes[name], 1, *levels.shape[1:]) for name, x in zip(shapes, parts, strict=True)}

    def _by_level(self, describe: Callable[[str], int]) -> np.ndarray:
        shapes = self.shapes
        return np.repeat([describe(name) for name in shapes], [math.prod(shape) for shape in shapes.values()])

    def _role(self, name: str) -> Role:
        if name == "N":
            return Role.SPECIES
        if name in self.uses.idle:
            return Role.IDLE
        return Role.POPULATION if self.is_density(name) else Role.CLOCK if name in self.uses.clocks else Role.CONDITION

    @functools.cached_property
    def roles(self) -> np.ndarray:
        return self._by_level(self._role)

    @functools.cached_property
    def densities(self) -> np.ndarray:
        """Which of the levels are log densities."""
        return self._by_level(self.is_density)

    @functools.cached_property
    def thresholded(self) -> np.ndarray:
        """Which of the levels the equations may set to zero on purpose."""
        return self._by_level(self.uses.thresholded.__contains__)

    @functools.cached_property
    def undeclared(self) -> np.ndarray:
        """Which of the levels behave as populations, but are held as plain floats."""
        return self._by_level(self.uses.undeclared.__contains__)

    def is_density(self, name: str) -> bool:
        return name == "N" or name in self.plan.structure.kind.populations

    def on_densities(self, function: Callable[..., Any], variables: dict[str, Any], *rest: Any) -> dict[str, Any]:
        """Apply a function to the densities in one dict of variables or several, and keep the rest of the last."""
        last = rest[-1] if rest else variables
        return {
            name: function(x, *(other[name] for other in rest)) if self.is_density(name) else last[name]
            for name, x in variables.items()
        }

    @staticmethod
    def other_state(variables: dict[str, Any]) -> dict[str, Any]:
        return {name: x for name, x in variables.items() if name != "N"}

    def _runs(self) -> list[np.ndarray]:
        present = np.array(self.plan.present)
        return np.split(np.arange(len(present)), np.flatnonzero(present[1:] != present[:-1]) + 1)

    def of_residents(self, x: jax.Array) -> jax.Array:
        # Slices rather than a gather, which is slower and hides from XLA what is unused.
        return jnp.concatenate([x[:0], *(x[r[0] : r[-1] + 1] for r in self._runs() if self.plan.present[r[0]])])

    def with_absent(self, x: jax.Array, fill: float = 0) -> jax.Array:
        pieces, taken = [], 0
        for run in self._runs():
            if self.plan.present[run[0]]:
                pieces.append(x[taken : taken + len(run)])
                taken += len(run)
            else:
                pieces.append(jnp.full((len(run), *x.shape[1:]), fill, x.dtype))
        return jnp.concatenate(pieces)
