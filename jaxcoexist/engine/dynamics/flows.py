"""Models in continuous time.

A step is a piece of time, which ``ode/`` solves. What is observed is integrated along with the equations, under the
same control of error, so nothing falls between samples. A "year" is one unit of time if the environment changes with
each, and otherwise a tick whose length each cell chooses.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.dynamics.base import BlockResult, Conditions, Cut, Dynamics, Lap, Moment, Terms
from jaxcoexist.engine.dynamics.ode import control, ticks
from jaxcoexist.engine.dynamics.ode.integrate import integrate
from jaxcoexist.engine.dynamics.ode.laps import Origin, Passage
from jaxcoexist.engine.dynamics.ode.methods import Vector
from jaxcoexist.engine.dynamics.ode.system import BLIND_LEGS, Piece, Scalar, System
from jaxcoexist.engine.dynamics.space import Role, Space
from jaxcoexist.engine.forcing.parameters import Parameters
from jaxcoexist.engine.plan import Cell

# Below this share of its starting size, a variable's error is absolute and not relative.
_LEAST_SHARE = {"float64": 1e-6, "float32": 1e-2}
# As a log density.
_TOO_RARE = -25


class _Scales(NamedTuple):
    burn_in_tick: Scalar
    tick: Scalar
    #: The size below which a variable's error is absolute.
    least: Vector
    #: Of each cycle and pulse.
    periods: list[Scalar]


class Solution(NamedTuple):
    y: Vector
    pace: control.Pace
    # Since the start of the block.
    high: Vector
    low: Vector
    error: Scalar
    failed: Bool[jax.Array, ""]
    scales: _Scales


State = Carry[Solution, None]


def _lap(passage: Passage, integrals: Terms, tick: Scalar) -> Lap:
    before, after = passage.integrals / tick, (integrals - passage.integrals) / tick
    return Carry(Cut(passage.time / tick, passage.gap, passage.times), (before, after))


class Flow(Dynamics[Solution, None]):
    # A cycle's hundreds of steps gather more rounding than a map's year.
    rounding = 1e-13
    # The invader's growth has a say in the length of each step.
    shares_residents = False

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.system = System(space)

    @property
    def has_turns(self) -> bool:
        structure = self.plan.structure
        return not (structure.varying or structure.pulsed or self.space.uses.clocks)

    def check(self) -> None:
        if self.system.is_blind:
            warnings.warn(
                f"In {self.plan.structure.kind.__name__}, a season or a clock goes into a long loop of jax.lax, where "
                f"the solver cannot see a switch. It may miss a spell of less than 1/{BLIND_LEGS} of a cycle, or any "
                "brief one that a clock sets. Work out what depends on time before the loop.",
                stacklevel=2,
            )

    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        return self.system.evaluate(values, variables)[1]

    def change(self, values: Arrays, variables: Arrays) -> Arrays:
        return self.system.evaluate(values, variables)[0]

    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        return model_calls.growth(model, factors, True)

    def start(self, variables: Arrays, cell: Cell) -> State:
        return self._opened(variables, self._scales(cell))

    def restart(self, state: State, variables: Arrays) -> State:
        return self._opened(variables, state.shared.scales)

    def _opened(self, variables: Arrays, scales: _Scales) -> State:
        """The solver forgets its pace, so that a block's end depends on nothing but the variables at its start."""
        y = self.system.layout.packed(self.space.normalised(variables))
        seen = lax.stop_gradient(y)
        return Carry(Solution(y, control.no_pace(y), seen, seen, jnp.zeros(()), jnp.zeros((), bool), scales), None)

    def _scales(self, cell: Cell) -> _Scales:
        parameters = Parameters(self.plan, cell, residents_only=True)
        values = parameters.first_values()
        start = self.space.followed(model_calls.initial(self.plan.structure.build(values)))
        size = lax.stop_gradient(jnp.abs(self.system.layout.packed(start)))
        least = _LEAST_SHARE[size.dtype.name] * jnp.where(size > 0, size, 1)
        periods = [fields["period"] for fields in parameters.cycles.values()]
        periods += [every for _, every in self.system.pulse_times(values)]
        if cell.ticks is None:
            return _Scales(jnp.ones(()), jnp.ones(()), least, periods)
        return _Scales(*ticks.lengths(self.space, values, start, cell.ticks, periods), least, periods)

    def variables(self, state: State) -> Arrays:
        return self.system.layout.unpacked(state.shared.y)

    def year_length(self, state: State) -> Scalar:
        return state.shared.scales.tick

    def step(self, state: State, now: Conditions) -> tuple[State, Terms, Lap | None]:
        before, scales = state.shared, state.shared.scales
        tick = jnp.where(now.year.in_burn_in, scales.burn_in_tick, scales.tick)
        piece = Piece(
            values=now.values,
            cycles=now.parameters.cycles,
            number=now.year.number,
            span=tick / now.steps_a_year,
            least=scales.least,
            observe=now.observe,
            terms=now.terms,
            of_growth=now.of_growth,
            origin=None if now.origin is None else self._origin(now.origin, scales),
        )
        end = integrate(self.system, piece, before.y, control.first_pace(before.pace, tick))
        after = before._replace(
            y=end.y,
            pace=end.pace,
            high=jnp.fmax(before.high, end.tally.high),
            low=jnp.fmin(before.low, end.tally.low),
            error=lax.stop_gradient(before.error + end.tally.error / tick),
            failed=before.failed | (end.tally.failed > 0),
        )
        return Carry(after, None), end.integrals / tick, end.passage and _lap(end.passage, end.integrals, tick)

    def _origin(self, y: Vector, scales: _Scales) -> Origin:
        size, dense = jnp.maximum(jnp.abs(y), scales.least / _LEAST_SHARE[y.dtype.name]), self.system.densities
        weights = jnp.where(dense, 1, 1 / size) * self.system.layout.by_name(
            lambda name: self.space.role(name) not in (Role.IDLE, Role.CLOCK)
        )
        return Origin(y, lax.stop_gradient(weights), floor=jnp.where(dense, _TOO_RARE, -jnp.inf))

    def close(self, state: State) -> BlockResult:
        end = state.shared
        high, low = (self.space.levels(self.system.layout.unpacked(x)) for x in (end.high, end.low))
        return BlockResult(self.variables(state), high, low, Carry(end.failed, jnp.zeros((), bool)), end.error)

    def repeats_after(self, years: Float[jax.Array, ""], state: State, cell: Cell) -> Bool[jax.Array, ""]:
        scales = state.shared.scales
        whole = ticks.is_whole(years * scales.tick, scales.periods)
        return whole & super().repeats_after(years, state, cell) if cell.ticks is None else whole
