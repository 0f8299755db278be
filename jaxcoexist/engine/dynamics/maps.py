"""Models in discrete time.

A block of years normally runs on plain floats, which is fast. In log space each year runs on wide numbers
instead, which cannot underflow.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.dynamics.base import BlockResult, Conditions, Dynamics, Moment, Terms, moment_of
from jaxcoexist.engine.dynamics.space import Evaluation, density, floor, moved, trace
from jaxcoexist.engine.plan import Cell
from jaxcoexist.engine.symbolic.tracing import has_own_log_growth
from jaxcoexist.numerics import wide

# A population that was lifted to the floor starts to matter to the others when it reaches this share of its log.
_RISEN = 0.85


class Residents(NamedTuple):
    #: At the start of the block, with densities as logs.
    first: Arrays
    now: Arrays
    high: Arrays
    low: Arrays


State = Carry[Residents, Arrays]


class Map(Dynamics[Residents, Arrays]):
    rounding = 1e-14
    shares_residents = True

    @property
    def _in_logs(self) -> bool:
        return self.plan.mode.log_space

    def _evaluate(self, values: Arrays, variables: Arrays) -> Evaluation:
        """In log space, with growth and the other populations as logs."""
        space = self.space
        if not self._in_logs:
            found = space.evaluate(values, variables)
            return found._replace(growth=_not_negative(found.growth))
        own_log = has_own_log_growth(self.plan.structure.kind)
        numbers = {name: wide.density(x) if space.is_density(name) else x for name, x in variables.items()}
        found = wide.call(functools.partial(space.evaluate, values, log=own_log), numbers)
        return Evaluation(
            factors={name: wide.plain(x) for name, x in found.factors.items()},
            growth=(wide.rounded if own_log else wide.log)(found.growth),
            other={name: (wide.log if space.is_density(name) else wide.plain)(x) for name, x in found.other.items()},
        )

    def _moment(self, values: Arrays, variables: Arrays, found: Evaluation) -> Moment:
        plain = self.space.on_densities(density, variables) if self._in_logs else variables
        return moment_of(self.space, values, plain, found)

    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        return self._moment(values, variables, self._evaluate(values, variables))

    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        growth = model_calls.growth(model, factors, self._in_logs)
        return growth if self._in_logs else _not_negative(growth)

    def _next(self, variables: Arrays, found: Evaluation) -> Arrays:
        N, growth = variables["N"], self.space.of_residents(found.growth)
        grown = jnp.where(-np.inf == N, N, N + growth) if self._in_logs else N * growth
        return found.other | {"N": N if self.plan.mode.clamped else grown}

    def change(self, values: Arrays, variables: Arrays) -> Arrays:
        after = self._next(variables, self._evaluate(values, variables))
        return jax.tree.map(lambda new, old: jnp.where(old == -np.inf, 0, new - old), after, variables)

    def start(self, variables: Arrays, cell: Cell) -> State:
        return self._opened(variables)

    def restart(self, state: State, variables: Arrays) -> State:
        return self._opened(variables)

    def _opened(self, variables: Arrays) -> State:
        first = {name: x for name, x in variables.items() if name not in self.space.own}
        now = first if self._in_logs else self.space.on_densities(density, first)
        seen = lax.stop_gradient(self.space.watched(now))
        return Carry(Residents(self.space.watched(first), now, seen, seen), {x: variables[x] for x in self.space.own})

    def variables(self, state: State) -> Arrays:
        return state.shared.now | state.own

    def step(self, state: State, now: Conditions) -> tuple[State, Terms, None]:
        residents, variables = state.shared, self.variables(state)
        found = self._evaluate(now.values, variables)
        shared = found if now.resident_values is None else self._evaluate(now.resident_values, residents.now)
        after = {name: x for name, x in self._next(residents.now, shared).items() if name in residents.now}
        high, low, seen = lax.stop_gradient((residents.high, residents.low, self.space.watched(after)))
        residents = Residents(
            residents.first, after, jax.tree.map(_higher, high, seen), jax.tree.map(self._lower, low, seen)
        )
        own = {name: found.other[name] for name in state.own}
        return Carry(residents, own), now.observe(self._moment(now.values, variables, found)), None

    def _lower(self, low: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where((x < low) & (x > -np.inf) if self._in_logs else x < low, x, low)

    def close(self, state: State) -> BlockResult:
        space, (first, now, high, low) = self.space, state.shared
        now, failed = self._revived(now), Carry(jnp.zeros((), bool), jnp.zeros((), bool))
        if not self._in_logs:
            failed = Carry(
                self._left_range(state.shared) | space.has_underflowed(now), space.has_underflowed(state.own)
            )
            high, low = (space.on_densities(moved, lax.stop_gradient(first), x) for x in (high, low))
            now = space.on_densities(moved, first, now)
        return BlockResult(now | state.own, space.levels(high), space.levels(low), failed, jnp.zeros(()))

    def _revived(self, variables: Arrays) -> Arrays:
        """Leave a trace of an undeclared population that has underflowed. If it comes back, the cell is flagged."""
        names = self.space.uses.undeclared if self.plan.mode.nudged else ()
        return variables | {x: jnp.where(_is_lost(variables[x]), trace(variables[x]), variables[x]) for x in names}

    def _left_range(self, residents: Residents) -> Bool[jax.Array, ""]:
        """Whether a density reached zero or infinity, or rose to matter from below the floor."""
        failed = jnp.zeros((), bool)
        for name in filter(self.space.is_density, residents.first):
            first, now, high, low = (variables[name] for variables in residents)
            lifted = (first < floor(first)) & (high > np.exp(_RISEN * floor(first)))
            failed |= (((first > -np.inf) & (lifted | _is_lost(low))) | (low < 0) | ~jnp.isfinite(high + now)).any()
        return failed


def _is_lost(x: jax.Array) -> Bool[jax.Array, ...]:
    """Zero on a CPU. A GPU keeps subnormal numbers, but not all their digits."""
    return jnp.abs(x) < jnp.finfo(x.dtype).tiny


def _higher(high: jax.Array, x: jax.Array) -> jax.Array:
    # Unlike jnp.maximum, this does not let a NaN erase an infinity before it.
    return jnp.where(x > high, x, high)


def _not_negative(growth: jax.Array) -> jax.Array:
    # Two negative factors would multiply to a plausible product. Zero sends the cell to log space.
    return jnp.maximum(growth, 0)
