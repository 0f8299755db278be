"""Models in discrete time.

A block of years normally runs on plain floats, which is fast. In log space each year runs on wide numbers
instead, which cannot underflow.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import equations
from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.backends.layout import during, join, years_onto_time_axis
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.steppers.base import Moment, Passage, State, Stepper, Year, density, floor, trace
from jaxcoexist.engine.steppers.measure import Measure
from jaxcoexist.engine.symbolic.outline import has_own_log_growth
from jaxcoexist.numerics import wide

# A population that was lifted to the floor starts to matter to the others when it reaches this share of its log.
_RISEN = 0.85
#: The step of every cell, from a year's place in the block and the variables.
Step = Callable[[jax.Array, Any], Any]


class Progress(NamedTuple):
    variables: Any
    high: Any
    low: Any
    total: Any


class MapStepper(Stepper):
    def _year(self, values: Arrays, variables: Arrays) -> Year:
        """With growth and the other populations in the plan's terms."""
        if not self.plan.log_space:
            year = self.year(values, variables)
            return year._replace(growth=_not_negative(year.growth))
        own_log = has_own_log_growth(self.plan.structure.kind)
        year = wide.call(functools.partial(self.year, values, log=own_log), self.on_densities(wide.exp, variables))
        other = {name: (wide.log if self.is_density(name) else wide.plain)(x) for name, x in year.other.items()}
        return Year(jax.tree.map(wide.plain, year.factors), (wide.plain if own_log else wide.log)(year.growth), other)

    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        year = self._year(values, variables)
        plain = self.on_densities(density, variables) if self.plan.log_space else variables
        model = self.plan.structure.build(values)
        return Moment(model, self.with_absent(plain["N"]), self.other_state(plain), year.factors, year.growth)

    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        growth = equations.growth(model, factors, self.plan.log_space)
        return growth if self.plan.log_space else _not_negative(growth)

    def step(self, values: Arrays, variables: Arrays) -> Arrays:
        year, N = self._year(values, variables), variables["N"]
        growth = self.of_residents(year.growth)
        grown = jnp.where(-np.inf == N, N, N + growth) if self.plan.log_space else N * growth
        return {**year.other, "N": N if self.plan.clamped else grown}

    def change(self, values: Arrays, variables: Arrays) -> Arrays:
        return jax.tree.map(
            lambda new, old: jnp.where(old == -np.inf, 0, new - old), self.step(values, variables), variables
        )

    def advance(self, cells: Cells, forcing: Forcing, state: State, block: Block, measure: Measure | None) -> Passage:
        first = state if self.plan.log_space else self.on_densities(density, state)
        at_once = measure if self._measures_at_once(cells) else None
        last, moments = self._years(cells, forcing, cells.layout.split(first), block, at_once)
        observed = moments
        if measure is not None:
            values, blocking = forcing.parameters.values(block.drivers), self.plan.blocking
            observed = measure.sums(
                last.total if at_once else measure.over(cells, values, moments, blocking.years, blocking.group)
            )
        after = self._revived(join(last.variables))
        high, low = (self.levels(x) for x in lax.stop_gradient(join((last.high, last.low))))
        if self.plan.log_space:
            return Passage(after, high, low, jnp.zeros((1, cells.rows), bool), observed)
        return self._as_logs(state, after, high, low, observed)

    def _revived(self, state: State) -> State:
        """Leave a trace of an undeclared population that has underflowed. If it comes back, the cell is flagged."""
        names = self.uses.undeclared if self.plan.nudged else ()
        return state | {name: jnp.where(state[name] == 0, trace(state[name]), state[name]) for name in names}

    def _measures_at_once(self, cells: Cells) -> bool:
        """With nothing to share, a year is measured as it is computed, and its exponentials serve twice.

        In registers, a block's years cannot be kept to be measured later.
        """
        return self.plan.unrolled and (cells.columns == 1 or self.plan.loops.in_registers)

    def _stepping(self, cells: Cells, forcing: Forcing, block: Block) -> Step:
        values = forcing.parameters.values(block.drivers, residents_only=True)
        return lambda year, variables: cells.lift(self.step)(during(values, year, 1), variables)

    def _watched(self, variables: Any) -> Any:
        """Those whose extremes are kept."""
        return {name: variables[name] for name in self.shapes}

    def _scan(self, cells: Cells, year: Callable[..., Any], start: Progress, count: int) -> tuple[Progress, Any]:
        return cells.scan(year, start, count)

    def _years(
        self, cells: Cells, forcing: Forcing, first: Any, block: Block, measure: Measure | None
    ) -> tuple[Progress, Any]:
        step = self._stepping(cells, forcing, block)
        if measure is None:
            return self._through(cells, block, step, first, self._watched, lambda k, now: (None, now.variables))
        values = forcing.parameters.values(block.drivers)

        def observe(k: jax.Array, now: Progress) -> tuple[Any, None]:
            return measure.add_moment(cells, now.total, k, during(values, k, 1), now.variables), None

        return self._through(cells, block, step, first, self._watched, observe, measure.blank(cells))

    def _through(
        self,
        cells: Cells,
        block: Block,
        step: Step,
        first: Any,
        watched: Callable[[Any], Any],
        observe: Callable[[jax.Array, Progress], tuple[Any, Any]] = lambda k, now: (None, None),
        total: Any = None,
    ) -> tuple[Progress, Any]:
        """A block's years. ``observe`` gives the new total, and whatever is to be recorded of the year."""

        # Unlike jnp.maximum, these do not let a NaN erase an infinity before it.
        def higher(high: jax.Array, x: jax.Array) -> jax.Array:
            return jnp.where(x > high, x, high)

        def lower(low: jax.Array, x: jax.Array) -> jax.Array:
            return jnp.where((x < low) & (x > -np.inf) if self.plan.log_space else x < low, x, low)

        def year(now: Progress, k: jax.Array) -> tuple[Progress, Any]:
            after = jax.tree.map(
                lambda new, old: jnp.broadcast_to(new, old.shape), step(k, now.variables), now.variables
            )
            if self.plan.blocking.padded:
                after = jax.tree.map(functools.partial(jnp.where, block.active[k]), after, now.variables)
            seen = lax.stop_gradient(watched(after))
            extremes = jax.tree.map(higher, now.high, seen), jax.tree.map(lower, now.low, seen)
            total, recorded = observe(k, now)
            return Progress(after, *cells.stored_whole(extremes, k), total), recorded

        seen = lax.stop_gradient(watched(first))
        last, moments = self._scan(cells, year, Progress(first, seen, seen, total), len(block.years))
        return last, years_onto_time_axis(moments)

    def _as_logs(self, before: State, after: State, high: jax.Array, low: jax.Array, observed: Any) -> Passage:
        """The end of a block on plain floats. A density that was lifted to the floor goes back down by as much."""
        start = lax.stop_gradient(self.levels(before))
        dense = self.densities[:, None, None]
        lifted = (start < floor(start)) & (high > np.exp(_RISEN * floor(start)))
        failed = dense & (
            ((start > -np.inf) & (lifted | (low <= 0))) | (low < 0) | ~jnp.isfinite(high + self.levels(after))
        )
        high, low = (jnp.where(dense, _moved(start, x), x) for x in (high, low))
        return Passage(self.on_densities(_moved, before, after), high, low, failed.any(axis=0), observed)


def _not_negative(growth: jax.Array) -> jax.Array:
    # Two negative factors would multiply to a plausible product. Zero sends the cell to log space.
    return jnp.maximum(growth, 0)


def _moved(log_x: jax.Array, new_density: jax.Array) -> jax.Array:
    """The log density after ``density(log_x)`` has become ``new_density``."""
    return wide.safe_log(new_density) + jnp.where(log_x == -np.inf, 0, jnp.minimum(log_x - floor(log_x), 0))
