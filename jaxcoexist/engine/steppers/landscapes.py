"""Landscapes: a mix over patches, and other state that has a value in each of them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.subdivided import MIX, without_mix
from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.steppers.base import Levels, Passage, State, floor
from jaxcoexist.engine.steppers.maps import MapStepper, Progress
from jaxcoexist.engine.steppers.measure import Measure
from jaxcoexist.engine.steppers.mixes import MixStepper, in_every
from jaxcoexist.engine.steppers.patchwise import Patchwise, can_unroll_patch
from jaxcoexist.engine.symbolic.outline import Shapes
from jaxcoexist.numerics.wide import safe_log


class _EveryPatch(MixStepper):
    """Its levels hold the other state of every patch."""

    def _unscaled_years(self, cells: Cells, forcing: Forcing, first: Any, block: Block) -> Progress:
        if not can_unroll_patch(self.plan):
            return super()._unscaled_years(cells, forcing, first, block)
        loop = Patchwise(self.plan, forcing, block)
        return loop.leave(self._through(cells, block, loop.step, loop.enter(first), loop.watched)[0])


class PatchStepper(MixStepper):
    """The other state has a value in every patch too. Its levels are means over the patches."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._by_patch = _EveryPatch(plan)

    @property
    def shapes(self) -> Shapes:
        return {name: shape if name == "N" else shape[:-1] for name, shape in self._by_patch.shapes.items()}

    def _nudged(self, variables: Arrays) -> Arrays:
        """Alike in every patch, so that identical patches stay one model."""
        other = without_mix(self.other_state(variables))
        nudge = jax.vmap(lambda x: MapStepper._nudged(self, x | {"N": variables["N"]}), -1, -1, axis_size=self._classes)
        nudged = nudge(other)
        return nudged | {"N": nudged["N"][:, 0], MIX: variables[MIX]}

    def levels(self, state: State) -> Levels:
        def mean(name: str) -> jax.Array:
            if not self.is_density(name):
                return state[name].mean(axis=-4)
            top = state[name].max(axis=-4, keepdims=True)
            top = jnp.where(jnp.isfinite(top), top, 0)
            return safe_log(jnp.exp(state[name] - top).mean(axis=-4)) + top.squeeze(-4)

        return super().levels({name: state[name] if name == "N" else mean(name) for name in self.shapes})

    def by_variable(self, levels: Levels) -> State:
        found = super().by_variable(levels)
        return found | {
            name: jnp.repeat(jnp.expand_dims(found[name], -4), self._classes, -4)
            for name in self.plan.outline.state
            if name != MIX
        }

    def detail(self, state: State) -> State:
        return self.other_state(state)

    def advance(self, cells: Cells, forcing: Forcing, state: State, block: Block, measure: Measure | None) -> Passage:
        passage = self._by_patch.advance(cells, forcing, state, block, measure)
        high, low = (self.levels(MapStepper.by_variable(self._by_patch, x)) for x in (passage.high, passage.low))
        left_range = passage.left_range
        # A patch that nobody reaches must come back from its own share, which plain floats may round to zero.
        for mix in () if self.plan.log_space else self._by_patch.detail(passage.state).values():
            left_range |= ~in_every(mix > np.exp(floor(mix)))
        return passage._replace(high=high, low=low, left_range=left_range)
