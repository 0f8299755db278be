"""Models with stages, sizes or patches. Each species is a total, as in any map, and a mix that sums to 1.

The residents' mixes belong to a row. An invader's depends on its own parameters, so it is held apart, with the
column axis, and the residents are still computed once for each row. A mix is held as plain shares, or in log space
as their logs. It is no level: it need never settle, and it may be too large to keep a history of.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.subdivided import MIX, Mix, Subdivided, unless_negative, without_mix
from jaxcoexist.engine import equations
from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.backends.layout import during
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.steppers.base import Levels, Moment, State, Year, floor
from jaxcoexist.engine.steppers.maps import MapStepper, Progress, Step
from jaxcoexist.engine.steppers.measure import Measure
from jaxcoexist.engine.symbolic.outline import Shapes
from jaxcoexist.numerics import factored
from jaxcoexist.numerics.hoisting import hoisted

INVADER_MIX = "invader's mix"
_MIXES = (MIX, INVADER_MIX)
# From this many stages, it costs more to form each cell's matrix than to multiply by its parts.
_MANY_STAGES = 16


class MixStepper(MapStepper):
    by_column = (INVADER_MIX,)
    has_detail = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        assert not plan.clamped
        self._classes = plan.outline.state[MIX][1]
        # Which species are invaders is known, or else any may be one whose parameters differ between columns.
        self._invaders: slice | None = None
        if plan.invader is not None:
            self._invaders = slice(plan.invader, plan.invader + 1)
        elif not all(edit.moves_residents for edit in plan.edits):
            self._invaders = slice(None)

    @property
    def shapes(self) -> Shapes:
        return without_mix(super().shapes)

    def is_density(self, name: str) -> bool:
        return self.plan.log_space if name in _MIXES else super().is_density(name)

    def start(self, values: Arrays, scale: jax.Array, other_scale: jax.Array, given: Arrays) -> Arrays:
        state = super().start(values, scale, other_scale, given)
        # Only a mix with some of every class is sure to find the invader's fastest way to grow.
        even = jnp.full_like(state[MIX], -np.log(self._classes) if self.plan.log_space else 1 / self._classes)
        mix = jnp.where(scale[:, None] > 0, state[MIX], even)
        state[MIX] = mix if self.plan.invader is None else self.of_residents(mix)
        return state if self._invaders is None else state | {INVADER_MIX: even[self._invaders]}

    def _nudged(self, variables: Arrays) -> Arrays:
        # As a density, so that an empty stage stays empty.
        return super()._nudged(without_mix(variables)) | {MIX: super()._nudged({"N": variables[MIX]})["N"]}

    def projector(self, model: Subdivided, limiting: Arrays) -> Callable[[Mix, slice], Mix]:
        """What a year does to the mixes of some species, before they are scaled to sum to 1."""
        if self.plan.log_space or not self._has_large_matrices:
            return functools.partial(model._apply, equations.transitions(model, limiting))
        # A negative factor need not make a negative entry. Its NaN sends the cell to log space, which decides.
        terms = jax.tree.map(unless_negative, factored.terms_of(lambda: equations.transitions(model, limiting)))

        def project(mix: Mix, species: slice) -> Mix:
            own = jax.tree.map(lambda x: x if len(x) == 1 else x[species], terms)
            return sum((term.times(mix) for term in own), jnp.zeros_like(mix))

        return project

    @property
    def _has_large_matrices(self) -> bool:
        return self.plan.outline.local is None and self._classes >= _MANY_STAGES and not self.plan.unrolled

    def _equations(self, model: Model, variables: Arrays, log: bool) -> Year:
        assert isinstance(model, Subdivided)
        everyone = self.plan.invader is None
        N, state = self.with_absent(variables["N"]), self.other_state(variables)
        invading = state.pop(INVADER_MIX, None)
        state[MIX] = state[MIX] if everyone else self.with_absent(state[MIX], 1 / self._classes)
        limiting = equations.factors(model, N, state)
        project = self.projector(model, limiting)

        def carry(mix: Mix, species: slice) -> tuple[jax.Array, Mix]:
            return equations.total_and_shares(project(mix, species), mix)

        growth, mix = carry(state[MIX], slice(None)) if everyone else self._of_residents(carry, state[MIX])
        other = equations.advance(model, N, state, limiting) | {MIX: mix}
        if invading is not None and self._invaders is not None:
            own, other[INVADER_MIX] = carry(invading, self._invaders)
            growth, limiting[MIX] = _placed(growth, own, self._invaders), _placed(state[MIX], invading, self._invaders)
        return Year(limiting, growth, other)

    def _of_residents(
        self, carry: Callable[[Mix, slice], tuple[jax.Array, Mix]], mix: Mix
    ) -> tuple[jax.Array, jax.Array]:
        """Every species' growth, unknown for those that are not followed, and the residents' next mixes."""
        runs = [slice(run[0], run[-1] + 1) for run in self._runs() if self.plan.present[run[0]]]
        growth, mixes = zip((mix[:0, 0], mix[:0]), *(carry(mix[run], run) for run in runs), strict=True)
        return self.with_absent(jnp.concatenate(growth), np.nan), jnp.concatenate(mixes)

    def _year(self, values: Arrays, variables: Arrays) -> Year:
        # Growth here is never negative, and without a guard the invader's can be computed alone.
        return super()._year(values, variables) if self.plan.log_space else self.year(values, variables)

    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        now = super().moment(values, variables)
        return dataclasses.replace(now, state=without_invader(now.state) | {MIX: now.factors[MIX]})

    def _measures_at_once(self, cells: Cells) -> bool:
        return True

    def _stepping(self, cells: Cells, forcing: Forcing, block: Block) -> Step:
        residents, values = super()._stepping(cells, forcing, block), forcing.parameters.values(block.drivers)

        def invader(values: Arrays, variables: Arrays) -> Arrays:
            return {INVADER_MIX: self.step(values, variables)[INVADER_MIX]}

        def step(year: jax.Array, variables: Any) -> Any:
            after = residents(year, without_invader(variables))
            return after | cells.lift(invader)(during(values, year, 1), variables) if self._invaders else after

        return step

    def _scan(self, cells: Cells, year: Callable[..., Any], start: Progress, count: int) -> tuple[Progress, Any]:
        return cells.scan(hoisted(year, start, jnp.zeros((), int)) if self._has_large_matrices else year, start, count)

    def _years(
        self, cells: Cells, forcing: Forcing, first: Any, block: Block, measure: Measure | None
    ) -> tuple[Progress, Any]:
        if measure is None or not measure.telescopes or self.plan.invader is None:
            return super()._years(cells, forcing, first, block, measure)
        # Scaled back to 1 only at the end of the block, the invader's vector holds the product of its growth.
        last = self._unscaled_years(cells, forcing, first, block)
        mix, total = cells.layout.lift(_rescaled)(last.variables[INVADER_MIX])
        return last._replace(variables=last.variables | {INVADER_MIX: mix}, total=total), None

    def _unscaled_years(self, cells: Cells, forcing: Forcing, first: Any, block: Block) -> Progress:
        residents, values = super()._stepping(cells, forcing, block), forcing.parameters.values(block.drivers)

        def step(year: jax.Array, variables: Any) -> Any:
            invader = cells.lift(self._projected_invader)(during(values, year, 1), variables)
            return residents(year, without_invader(variables)) | {INVADER_MIX: invader}

        return self._through(cells, block, step, first, self._watched)[0]

    def _projected_invader(self, values: Arrays, variables: Arrays) -> Mix:
        model = self.plan.structure.build(values)
        assert isinstance(model, Subdivided) and self._invaders is not None
        limiting = self.year(values, without_invader(variables)).factors
        return self.projector(model, limiting)(variables[INVADER_MIX], self._invaders)

    def detail(self, state: State) -> State:
        return {name: x for name, x in state.items() if name in _MIXES}

    def has_returned(self, then: State, now: State) -> Bool[jax.Array, "1 row"]:
        def same(name: str) -> jax.Array:
            old, new, is_log = then[name], now[name], self.is_density(name)
            close = (new == old) | (jnp.abs(new - old) <= self.rounding * (jnp.abs(new) + is_log))
            if is_log or name in _MIXES:
                # What is too rare to matter, and has fallen, will never matter again.
                close |= (old < (floor(old) if is_log else np.exp(floor(old)))) & (new <= old)
            return in_every(close)

        return functools.reduce(jnp.logical_and, map(same, then))

    def by_variable(self, levels: Levels) -> State:
        """Each class of a mix has its species' level, and so has an absent species' mix none."""
        found = super().by_variable(levels)
        each = jax.vmap(self.with_absent, -1, -1)(found["N"][:, 0, 0])[:, None, None, None]
        return found | {MIX: jnp.broadcast_to(each, (len(each), self._classes, *each.shape[2:]))}

    def condensed(self, moments: State) -> State:
        """Uneven weights, so that a change in the mix shows even when the total stays the same."""
        weights = (1 + np.arange(self._classes) * 0.6180339887 % 1).reshape(-1, 1, 1, 1)
        return moments | {
            name: (x * jnp.broadcast_to(weights, x.shape).astype(x.dtype)).sum(axis=-4)
            for name, x in self.detail(moments).items()
        }


def without_invader(variables: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in variables.items() if name != INVADER_MIX}


def _rescaled(parts: Mix) -> tuple[Mix, jax.Array]:
    total = parts.sum(axis=-1)
    return parts / total[:, None], total


def _placed(whole: jax.Array, part: jax.Array, where: slice) -> jax.Array:
    start, stop, _ = where.indices(len(whole))
    return jnp.concatenate([whole[:start], part, whole[stop:]])


def in_every(holds: Bool[jax.Array, "... row"]) -> Bool[jax.Array, "1 row"]:
    """Whether something holds in all the entries and columns of each row."""
    return holds.all(axis=tuple(range(holds.ndim - 1)))[None]
