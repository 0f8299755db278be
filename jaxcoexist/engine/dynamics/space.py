"""A community's variables, and its equations on them. Here a species is one density; ``divided`` has the others.

The variables are a dict: "N" for the residents, and the model's other state. Between blocks of years, densities are
held as logs, so a population can crash far below the smallest float and come back.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from enum import IntEnum
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.symbolic.tracing import Shapes
from jaxcoexist.engine.symbolic.variables import uses
from jaxcoexist.numerics import cancellation
from jaxcoexist.numerics.wide import safe_log

Value = TypeVar("Value")
#: One number for each variable that is watched for settling, with densities as logs.
Levels = Float[jax.Array, " variable"]
# How far a start is moved: well above rounding, and too little to matter where a total is conserved.
_NUDGE = {"float64": 1e-9, "float32": 1e-4}
# The log density below which a population is too rare to matter to any other.
_FLOOR = {"float64": -200.0, "float32": -30.0}
# As a multiple of the floor. It is just above where wide numbers stop coming out exactly as plain ones.
_TRACE = 1.75
# How far a lasting disturbance moves a variable: just above rounding.
_SHAKE = {"float64": 1e-13, "float32": 1e-6}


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


class Evaluation(NamedTuple):
    """What the equations give for one cell."""

    factors: Arrays
    growth: jax.Array
    other: Arrays


def floor(x: jax.Array | np.ndarray) -> float:
    return _FLOOR[x.dtype.name]


def trace(x: jax.Array | np.ndarray) -> float:
    """A size far below the floor, under which a plain float can no longer be trusted to follow a population."""
    return math.exp(_TRACE * floor(x))


def shake(x: jax.Array | np.ndarray) -> float:
    return _SHAKE[x.dtype.name]


def irregular(x: jax.Array, first: int = 1) -> np.ndarray:
    """A number between 0.3 and 1 for each entry, with no symmetry among them."""
    return (0.3 + 0.7 * (np.arange(first, first + x.size) ** 2 * 0.6180339887 % 1)).reshape(x.shape).astype(x.dtype)


def density(log_x: jax.Array) -> jax.Array:
    """A density below the floor takes part in the equations at the floor."""
    return jnp.where(log_x == -np.inf, 0, jnp.exp(jnp.maximum(log_x, floor(log_x))))


def log_total(logs: jax.Array, axis: int) -> jax.Array:
    """The log of the sum along an axis, which is kept."""
    top = logs.max(axis=axis, keepdims=True)
    top = jnp.where(jnp.isfinite(top), top, 0)
    return safe_log(jnp.exp(logs - top).sum(axis=axis, keepdims=True)) + top


def moved(log_x: jax.Array, new_density: jax.Array) -> jax.Array:
    """The log density after ``density(log_x)`` has become ``new_density``. What was lifted goes back down."""
    return safe_log(new_density) + jnp.where(log_x == -np.inf, 0, jnp.minimum(log_x - floor(log_x), 0))


class Layout(NamedTuple):
    """Some variables as one vector."""

    shapes: Shapes

    def packed(self, variables: Arrays) -> jax.Array:
        return jnp.concatenate([variables[name].ravel() for name in self.shapes])

    def unpacked(self, vector: jax.Array) -> Arrays:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes.values()])[:-1])
        return {name: x.reshape(shape) for (name, shape), x in zip(self.shapes.items(), parts, strict=True)}

    def by_name(self, describe: Callable[[str], int]) -> np.ndarray:
        """For each entry, something about its variable."""
        return np.repeat(list(map(describe, self.shapes)), [math.prod(shape) for shape in self.shapes.values()])


class Space:
    #: The variables that are an invader's own, and so are not shared with the cells of its row.
    own: tuple[str, ...] = ()
    #: Whether there is state that the levels do not show.
    has_detail: ClassVar[bool] = False

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.uses = uses(plan.equations)
        self.residents = np.flatnonzero(plan.present)

    def start(self, values: Arrays, scale: jax.Array, other_scale: jax.Array, given: Arrays) -> Arrays:
        """The first variables, with densities as logs."""
        others = self.plan.structure.kind.populations
        variables = model_calls.initial(self.plan.structure.build(values))
        variables = {
            name: x * (scale if name == "N" else other_scale if name in others else 1) for name, x in variables.items()
        }
        if self.plan.mode.nudged:
            variables = self._nudged(variables)
        if self.plan.mode.clamped:
            variables["N"] = scale
        variables.update(given)
        return self.on_densities(safe_log, {**variables, "N": self.of_residents(variables["N"])})

    def _nudged(self, variables: Arrays) -> Arrays:
        """Each entry moved by a different amount, which takes it off any equilibrium or line of symmetry."""
        nudged, first = dict(variables), 1
        for name, x in sorted(variables.items()):
            step, first = _NUDGE[x.dtype.name] * irregular(x, first), first + x.size
            if self.is_density(name) and name not in self.plan.structure.kind._frequencies():
                nudged[name] = x * (1 - step)
            elif name not in self.uses.switches | self.uses.clocks:
                nudged[name] = x * (1 - step) + jnp.where(x == 0, step, 0)
        return nudged

    def scattered(self, variables: Arrays, number: jax.Array) -> Arrays:
        """The first variables of another start than the model's own, whose number is 0."""
        return variables

    def followed(self, whole: Arrays) -> Arrays:
        """Some plain variables of the whole community, as they are held here."""
        return {name: self.of_residents(x) if name == "N" else x for name, x in whole.items()}

    def shaken(self, variables: Arrays, *, forgets: jax.Array) -> Arrays:
        """Between blocks, off any set to which only rounding would hold a run.

        An undeclared frequency that has rounded to 1 is put just below it. If it then comes back, the cell is flagged.
        """

        def below_one(x: jax.Array) -> jax.Array:
            return jnp.where(jnp.abs(x - 1) < shake(x), 1 - shake(x), x)

        return variables | {name: below_one(variables[name]) for name in self.uses.saturating}

    def normalised(self, variables: Arrays) -> Arrays:
        """With the shares that a solver has moved, which are logs, summing to 1 again."""
        pairs = self.plan.structure.kind._frequencies()
        return variables | {name: variables[name] - log_total(variables[name], axis=0) for name in pairs}

    def evaluate(self, values: Arrays, variables: Arrays, *, log: bool = False) -> Evaluation:
        """The model's equations on plain densities, with any digits that cancel in them restored."""
        model = self.plan.structure.build(values)

        def accurately(names: tuple[str, ...], variables: Arrays) -> Evaluation:
            if not names:
                return self.as_written(model, variables, log=log)
            return cancellation.accurately(
                lambda x: accurately(names[1:], variables | {names[0]: x}), variables[names[0]]
            )

        # In continuous time only a density's slope is divided by the density, so only there do lost digits matter.
        in_every_variable = not self.plan.structure.continuous
        return accurately(tuple(x for x in self.uses.cancelling if in_every_variable or self.is_density(x)), variables)

    def as_written(self, model: Model, variables: Arrays, *, log: bool) -> Evaluation:
        N, state = self.with_absent(variables["N"]), self.other_state(variables)
        limiting = model_calls.factors(model, N, state)
        growth = model_calls.growth(model, limiting, log)
        return Evaluation(limiting, growth, model_calls.other_state(model, N, state, limiting))

    def shown_state(self, variables: Arrays, factors: Arrays) -> Arrays:
        """The other state as an observer sees it."""
        return self.other_state(variables)

    @property
    def shapes(self) -> Shapes:
        """Of the variables, as the levels hold them."""
        return {"N": (len(self.residents),), **self.plan.equations.state}

    @property
    def layout(self) -> Layout:
        """Of the variables in full."""
        return Layout(self.shapes)

    def watched(self, variables: dict[str, Value]) -> dict[str, Value]:
        """Those whose extremes are kept."""
        return {name: variables[name] for name in self.shapes}

    def levels(self, variables: Arrays) -> Levels:
        """The residents first, and then every entry of the other variables."""
        return Layout(self.shapes).packed(variables)

    def by_entry(self, levels: Levels) -> Arrays:
        """For every entry of the variables, the level that stands for it."""
        return Layout(self.shapes).unpacked(levels)

    def detail(self, variables: Arrays) -> Arrays:
        """The variables that the levels do not show in full."""
        return {}

    def is_negligible(self, name: str, x: jax.Array) -> Bool[jax.Array, ...]:
        """Whether the entries of a variable are too rare to matter."""
        return (x < floor(x)) & self.is_density(name)

    def has_underflowed(self, variables: Arrays) -> Bool[jax.Array, ""]:
        """Whether plain floats have lost some of that detail."""
        return jnp.zeros((), bool)

    def condensed(self, variables: Arrays) -> Arrays:
        """The variables in a form that is small enough to record, and repeats when they do."""
        return variables

    def _by_level(self, describe: Callable[[str], int]) -> np.ndarray:
        return Layout(self.shapes).by_name(describe)

    def role(self, name: str) -> Role:
        if name == "N":
            return Role.SPECIES
        if name in self.uses.idle:
            return Role.IDLE
        return Role.POPULATION if self.is_density(name) else Role.CLOCK if name in self.uses.clocks else Role.CONDITION

    @functools.cached_property
    def roles(self) -> np.ndarray:
        return self._by_level(self.role)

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

    @functools.cached_property
    def saturating(self) -> np.ndarray:
        """Which of them behave as frequencies."""
        return self._by_level(self.uses.saturating.__contains__)

    @functools.cached_property
    def by_chance(self) -> np.ndarray:
        """Which of the levels a threshold on a random number moves."""
        return self._by_level(self.uses.by_chance.__contains__)

    def is_density(self, name: str) -> bool:
        return name == "N" or name in self.plan.structure.kind._logged()

    def on_densities(self, function: Callable[..., jax.Array], variables: Arrays, *rest: Arrays) -> Arrays:
        """Apply a function to the densities in one dict of variables or several, and keep the rest of the last."""
        last = rest[-1] if rest else variables
        return {
            name: function(variables[name], *(other[name] for other in rest)) if self.is_density(name) else x
            for name, x in last.items()
        }

    @staticmethod
    def other_state(variables: dict[str, Value]) -> dict[str, Value]:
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
