"""Species that are divided into stages or patches. Each is then a total, as in any model, and a mix that sums to 1.

An invader's mix depends on its own parameters, so it is held apart from the residents'. A mix is held as plain
shares, or in log space as their logs. It is no level: it need never settle, and may be too large to keep a history of.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.subdivided import MIX, Mix, Subdivided, unless_negative, without_mix
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.dynamics.space import Evaluation, Layout, Levels, Space, floor, irregular, log_total, shake
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.symbolic.tracing import Shapes
from jaxcoexist.numerics import factored

_INVADER_MIX = "invader's mix"
_MIXES = (MIX, _INVADER_MIX)
# From this many stages, it costs more to form each cell's matrix than to multiply by its parts.
_MANY_STAGES = 16
# The shares of a scattered start differ by up to this much on a log scale.
_SCATTER = 4
#: What a year does to the mixes of some species, before they are scaled to sum to 1.
Projector = Callable[[Mix, slice], Mix]


class Divided(Space):
    has_detail = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.classes = plan.equations.state[MIX][1]
        # Which species is the invader is known, or else any may be one whose parameters differ within a row.
        self._invaders = slice(None) if plan.invader is None else slice(plan.invader, plan.invader + 1)
        self.own = (_INVADER_MIX,) if plan.invader is not None or plan.has_own_overrides else ()

    @property
    def shapes(self) -> Shapes:
        return without_mix(super().shapes)

    @property
    def layout(self) -> Layout:
        count, whole = self.plan.structure.count, {"N": (len(self.residents),), **self.plan.equations.state}
        followed, invading = count if self.plan.invader is None else len(self.residents), range(count)[self._invaders]
        return Layout(whole | {MIX: (followed, self.classes)} | dict.fromkeys(self.own, (len(invading), self.classes)))

    def is_density(self, name: str) -> bool:
        return self.plan.mode.log_space if name in _MIXES else super().is_density(name)

    def start(self, values: Arrays, scale: jax.Array, other_scale: jax.Array, given: Arrays) -> Arrays:
        variables = super().start(values, scale, other_scale, given)
        # Only a mix with some of every class is sure to find the invader's fastest way to grow.
        even = jnp.full_like(variables[MIX], -np.log(self.classes) if self.is_density(MIX) else 1 / self.classes)
        mix = jnp.where(scale[:, None] > 0, variables[MIX], even)
        # In a flow, a log that is minus infinity could not move.
        mix = self._lifted(mix) if self.plan.structure.continuous else mix
        variables[MIX] = mix if self.plan.invader is None else self.of_residents(mix)
        return variables | dict.fromkeys(self.own, even[self._invaders])

    def _nudged(self, variables: Arrays) -> Arrays:
        # As a density, so that no share becomes negative.
        return super()._nudged(without_mix(variables)) | {MIX: super()._nudged({"N": variables[MIX]})["N"]}

    def _lifted(self, mix: Mix) -> Mix:
        return jnp.maximum(mix, np.log(shake(mix)).item() if self.is_density(MIX) else shake(mix))

    def scattered(self, variables: Arrays, number: jax.Array) -> Arrays:
        mix = variables[MIX]
        turns = number * irregular(mix) * np.arange(2, 2 + mix.size, dtype=mix.dtype).reshape(mix.shape)
        logs = _SCATTER * (turns - jnp.floor(turns))
        logs -= log_total(logs, axis=-1)
        return variables | {MIX: jnp.where(number == 0, mix, logs if self.is_density(MIX) else jnp.exp(logs))}

    def followed(self, whole: Arrays) -> Arrays:
        mix = jnp.maximum(whole[MIX], shake(whole[MIX]) * (whole[MIX] == 0))
        mixes = {MIX: mix if self.plan.invader is None else self.of_residents(mix)}
        return super().followed(whole) | mixes | dict.fromkeys(self.own, mix[self._invaders])

    def shaken(self, variables: Arrays, *, forgets: jax.Array) -> Arrays:
        """Classes that are alike would stay so for ever once they agreed in every digit, so each is moved a little.

        A transient can also bury a share so deep that it could not come back within the run. So whenever the run
        ``forgets``, which is at ever longer intervals, the rarest are lifted.
        """
        found, exact = (
            super().shaken(variables, forgets=forgets),
            {_INVADER_MIX, *self.uses.switches, *self.uses.clocks},
        )
        for name, x in self.detail(found).items():
            if name == MIX or name not in exact:
                step = shake(x) * irregular(x)
                found[name] = x - step if self.is_density(name) else x * (1 - step)
        return found | {name: jnp.where(forgets, self._lifted(found[name]), found[name]) for name in (MIX, *self.own)}

    def normalised(self, variables: Arrays) -> Arrays:
        mixes = {name: variables[name] - log_total(variables[name], axis=-1) for name in (MIX, *self.own)}
        return super().normalised(variables) | mixes

    def projector(self, model: Subdivided, limiting: Arrays) -> Projector:
        return functools.partial(model._apply, model_calls.transitions(model, limiting))

    def as_written(self, model: Model, variables: Arrays, *, log: bool) -> Evaluation:
        assert isinstance(model, Subdivided)
        everyone = self.plan.invader is None
        N, state = self.with_absent(variables["N"]), self.other_state(variables)
        invading = state.pop(_INVADER_MIX, None)
        state[MIX] = state[MIX] if everyone else self.with_absent(state[MIX], 1 / self.classes)
        limiting = model_calls.factors(model, N, state)
        project = self.projector(model, limiting)

        def carry(mix: Mix, species: slice) -> tuple[jax.Array, Mix]:
            return model_calls.growth_and_mix(model, project(mix, species), mix)

        growth, mix = carry(state[MIX], slice(None)) if everyone else self._carry_residents(carry, state[MIX])
        other = model_calls.advance(model, N, state, limiting) | {MIX: mix}
        if invading is not None:
            own, other[_INVADER_MIX] = carry(invading, self._invaders)
            growth = _placed(growth, own, self._invaders)
            limiting[MIX] = _placed(state[MIX], invading, self._invaders)
        return Evaluation(limiting, growth, other)

    def _carry_residents(self, carry: Callable[[Mix, slice], tuple[jax.Array, Mix]], mix: Mix) -> tuple[jax.Array, Mix]:
        """Every species' growth, unknown for those that are not followed, and the residents' next mixes."""
        runs = [slice(run[0], run[-1] + 1) for run in self._runs() if self.plan.present[run[0]]]
        growth, mixes = zip((mix[:0, 0], mix[:0]), *(carry(mix[run], run) for run in runs), strict=True)
        return self.with_absent(jnp.concatenate(growth), np.nan), jnp.concatenate(mixes)

    def shown_state(self, variables: Arrays, factors: Arrays) -> Arrays:
        return {name: x for name, x in self.other_state(variables).items() if name not in _MIXES} | {MIX: factors[MIX]}

    def by_entry(self, levels: Levels) -> Arrays:
        """Each class of a mix has its species' level, and so an absent species' mix has none."""
        found = super().by_entry(levels)
        return found | {MIX: jnp.repeat(self.with_absent(found["N"])[:, None], self.classes, axis=1)}

    def detail(self, variables: Arrays) -> Arrays:
        return {name: x for name, x in variables.items() if name in _MIXES}

    def is_negligible(self, name: str, x: jax.Array) -> Bool[jax.Array, ...]:
        is_share = name in _MIXES and not self.is_density(name)
        return x < np.exp(floor(x)) if is_share else super().is_negligible(name, x)

    def condensed(self, variables: Arrays) -> Arrays:
        """Uneven weights, so that a change in the mix shows even when the total stays the same."""
        weights = jnp.asarray(1 + np.arange(self.classes) * 0.6180339887 % 1, float)
        return variables | {name: x @ weights[: x.shape[-1]] for name, x in self.detail(variables).items()}


class Stages(Divided):
    def projector(self, model: Subdivided, limiting: Arrays) -> Projector:
        if self.plan.mode.log_space or self.classes < _MANY_STAGES:
            return super().projector(model, limiting)
        # A negative factor need not make a negative entry. Its NaN sends the cell to log space, which decides.
        terms = jax.tree.map(unless_negative, factored.terms_of(lambda: model_calls.transitions(model, limiting)))

        def project(mix: Mix, species: slice) -> Mix:
            own = jax.tree.map(lambda x: x if len(x) == 1 else x[species], terms)
            return sum((term.times(mix) for term in own), jnp.zeros_like(mix))

        return project


class Patches(Divided):
    """The other state has a value in every patch too. Its levels are means over the patches."""

    @property
    def shapes(self) -> Shapes:
        return {name: shape if name == "N" else shape[:-1] for name, shape in super().shapes.items()}

    def levels(self, variables: Arrays) -> Levels:
        def mean(name: str) -> jax.Array:
            if not self.is_density(name):
                return variables[name].mean(axis=-1)
            return log_total(variables[name], axis=-1)[..., 0] - math.log(variables[name].shape[-1])

        return super().levels({name: variables[name] if name == "N" else mean(name) for name in self.shapes})

    def by_entry(self, levels: Levels) -> Arrays:
        found = super().by_entry(levels)
        local = self.other_state(self.watched(found))
        return found | {
            name: jnp.broadcast_to(x[..., None], self.plan.equations.state[name]) for name, x in local.items()
        }

    def detail(self, variables: Arrays) -> Arrays:
        return self.other_state(variables)

    def has_underflowed(self, variables: Arrays) -> Bool[jax.Array, ""]:
        """A patch that nobody reaches must come back from its own share, which plain floats may round to zero."""
        mixes = [x for name, x in variables.items() if name in _MIXES]
        return functools.reduce(jnp.logical_or, (~(x > np.exp(floor(x))).all() for x in mixes), jnp.zeros((), bool))


def _placed(whole: jax.Array, part: jax.Array, where: slice) -> jax.Array:
    start, stop, _ = where.indices(len(whole))
    return jnp.concatenate([whole[:start], part, whole[stop:]])
