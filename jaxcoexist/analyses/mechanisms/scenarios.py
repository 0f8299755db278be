"""Growth with some things held at their means: in a plain model, with stages, and in a landscape."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxcoexist.contract.landscape import Landscape
from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.structure import ParameterSpec, Structure
from jaxcoexist.contract.subdivided import MIX, Subdivided
from jaxcoexist.engine import Moment, Plan, Stages, TracedEquations, dynamics_for, model_calls
from jaxcoexist.numerics import wide

Names = tuple[str, ...]
# Each year, the parameters of a patch meet the factors of every patch if that makes no more pairs than this.
_MOST_PAIRS = 1024


class Scenario(NamedTuple):
    """Which parameters and factors vary; the rest are held at their means."""

    parameters: Names = ()
    factors: Names = ()
    # Take the parameters from an unrelated year, which keeps their distribution and breaks the dependence.
    unrelated: bool = False
    # In the same way, take the factors from unrelated patches.
    elsewhere: bool = False
    # With each species spread over its stages or patches as it really is.
    own_mix: bool = False


def environment_of(structure: Structure) -> tuple[ParameterSpec, ...]:
    """The parameters that differ between years or between patches."""
    return tuple(spec for spec in structure.specs if spec.environment is not None or spec.patches)


def factors_of(equations: TracedEquations) -> Names:
    return tuple(name for name in equations.factors if not (equations.structure.subdivided and name == MIX))


class Scenarios:
    """Its methods are functions of one cell.

    A *baseline* is a dict of arrays: the ``"means"`` of the levels, and whatever else follows from them.
    """

    #: Whether a community that repeats itself gives the same scenarios in every batch.
    repeats = True
    #: Whether a baseline has more than its means.
    has_stable_mix = False

    def __init__(self, plan: Plan) -> None:
        self.plan, self.structure, self.dynamics = plan, plan.structure, dynamics_for(plan)

    def _unravel(self, means: Float[jax.Array, " level"]) -> tuple[Arrays, Arrays]:
        blank = {spec.name: jnp.zeros(spec.shape) for spec in self.structure.specs}
        factors = {name: jnp.zeros(shape) for name, shape in self.plan.equations.factors.items()}
        return ravel_pytree(self._levels(blank, factors))[1](means)

    def _levels(self, parameters: Arrays, factors: Arrays) -> tuple[Arrays, Arrays]:
        environment = {spec.name: parameters[spec.name] for spec in environment_of(self.structure)}
        return environment, {name: factors[name] for name in factors_of(self.plan.equations)}

    def _parameters(self, model: Model) -> Arrays:
        return {spec.name: getattr(model, spec.name) for spec in self.structure.specs}

    def levels(self, now: Moment) -> Float[jax.Array, " level"]:
        """All that has a mean."""
        return ravel_pytree(self._levels(self._parameters(now.model), now.factors))[0]

    def at_means(self, values: Arrays, means: Float[jax.Array, " level"]) -> tuple[Model, Arrays]:
        """The model and the factors."""
        environment, factors = self._unravel(means)
        return self.structure.build(values | environment), factors

    def growth(
        self, scenario: Scenario, baseline: Arrays, now: Moment, batch: jax.Array
    ) -> Float[jax.Array, " species"]:
        """As a ``Moment`` has it."""
        if scenario.own_mix:
            # The mix of a species that takes no part is not followed.
            takes_part = np.array(self.plan.present) | (np.arange(len(now.N)) == self.plan.invader)
            return jnp.where(takes_part, now.growth, 1)
        mean_E, mean_C = self._unravel(baseline["means"])
        source = now.other_year if scenario.unrelated else now.model
        E = mean_E | {name: getattr(source, name) for name in scenario.parameters}
        C = mean_C | {name: now.factors[name] for name in scenario.factors}
        model = self.structure.build(self._parameters(now.model) | E)
        return now.pulse(model, C) if now.pulse else self._growth(model, C, scenario, baseline, batch)

    def _growth(
        self, model: Model, factors: Arrays, scenario: Scenario, baseline: Arrays, batch: jax.Array
    ) -> jax.Array:
        return self.dynamics.growth(model, factors)

    def _in_the_plans_terms(self, growth: Callable[[], jax.Array]) -> jax.Array:
        return wide.log_of(growth) if self.plan.mode.log_space and not self.structure.continuous else growth()

    def matrices(self, model: Model, factors: Arrays) -> Float[jax.Array, "species to from"]:
        """At the means, where there is a stable mix."""
        assert isinstance(model, Subdivided)
        return model_calls.transitions(model, factors)


class _WithStages(Scenarios):
    """Each species has the stable mix of its matrix at the means, and its stages count by their reproductive value.

    So the baseline is the log of that matrix's eigenvalue, and no term depends on the units of a stage.
    """

    has_stable_mix = True

    def _growth(
        self, model: Model, factors: Arrays, scenario: Scenario, baseline: Arrays, batch: jax.Array
    ) -> jax.Array:
        space = self.dynamics.space
        assert isinstance(space, Stages) and isinstance(model, Subdivided)
        return self._in_the_plans_terms(
            lambda: (baseline["value"] * space.projector(model, factors)(baseline["mix"], slice(None))).sum(axis=-1)
        )


class _InLandscape(Scenarios):
    """Each species is spread evenly, so its growth is the mean over the patches. Means are over patches too.

    Within a patch, any stages are mixed and valued as they would be at the means.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._count = plan.equations.shown[MIX][-1]
        self.has_stable_mix = len(plan.equations.shown[MIX]) > 2
        self._partners = min(self._count, max(_MOST_PAIRS // self._count, 1))
        # A sample of the pairs changes with the batch, so that the error allows for it.
        self.repeats = self._partners == self._count

    def _levels(self, parameters: Arrays, factors: Arrays) -> tuple[Arrays, Arrays]:
        environment, factors = super()._levels(parameters, factors)
        environment |= {f.name: parameters[f.name].mean(-1, keepdims=True) for f in self.structure.specs if f.patches}
        return environment, {name: x.mean(-1, keepdims=True) for name, x in factors.items()}

    def _everywhere(self, factors: Arrays) -> Arrays:
        return {name: jnp.broadcast_to(x, (*x.shape[:-1], self._count)) for name, x in factors.items()}

    def matrices(self, model: Model, factors: Arrays) -> Float[jax.Array, "species to from"]:
        return super().matrices(model, self._everywhere(factors))[..., 0]

    def _pairings(self, batch: jax.Array) -> jax.Array:
        """For each patch, the patches whose factors it meets, as (partner, patch)."""
        shuffled = np.random.default_rng(0).permutation(self._count)
        turns = np.arange(self._partners)[:, None] + np.arange(self._count)
        return jnp.asarray(shuffled)[
            (turns + (0 if self.repeats else batch.astype(int) * self._partners)) % self._count
        ]

    def _growth(
        self, model: Model, factors: Arrays, scenario: Scenario, baseline: Arrays, batch: jax.Array
    ) -> jax.Array:
        assert isinstance(model, Landscape)
        factors = self._everywhere(factors)

        def mean_growth(factors: Arrays) -> jax.Array:
            if not self.has_stable_mix:
                return model._unmoved(model._transitions(factors), jnp.ones((1, 1))).mean(axis=-1)
            parts = model._unmoved(model._transitions(factors), baseline["mix"][..., None]).mean(axis=-1)
            return (baseline["value"] * parts).sum(axis=-1)

        if not scenario.elsewhere:
            return self._in_the_plans_terms(lambda: mean_growth(factors))
        met = {name: jnp.take(x, self._pairings(batch), axis=-1, mode="clip") for name, x in factors.items()}
        return self._in_the_plans_terms(lambda: jax.vmap(mean_growth, -2)(met).mean(axis=0))


def scenarios_for(plan: Plan) -> Scenarios:
    if not plan.structure.subdivided:
        return Scenarios(plan)
    return _WithStages(plan) if plan.equations.local is None else _InLandscape(plan)
