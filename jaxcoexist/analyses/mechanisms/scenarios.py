"""Growth with some things held at their means: in a plain model, with stages, and in a landscape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxcoexist.contract.landscape import Landscape
from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.structure import Form, Structure
from jaxcoexist.contract.subdivided import MIX, Subdivided, unless_negative
from jaxcoexist.engine import equations
from jaxcoexist.engine.backends.layout import Whole
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.steppers.base import Moment
from jaxcoexist.engine.steppers.mixes import MixStepper
from jaxcoexist.engine.symbolic.outline import Outline
from jaxcoexist.numerics import perron, wide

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


def environment_of(structure: Structure) -> tuple[Form, ...]:
    """The parameters that differ between years or between patches."""
    return tuple(form for form in structure.forms if form.environment is not None or form.patches)


def factors_of(sketch: Outline) -> Names:
    return tuple(name for name in sketch.factors if not (sketch.structure.subdivided and name == MIX))


class Baseline(NamedTuple):
    means: Float[jax.Array, " level"]
    # With stages, the eigenvectors of the matrices at these means.
    stable: perron.Dominant | None


class Scenarios:
    """``levels`` and ``growth`` are functions of one cell."""

    #: Whether a community that repeats itself gives the same scenarios in every batch.
    repeats = True

    def __init__(self, run: Run) -> None:
        self.run, self.structure = run, run.plan.structure
        blank = {form.name: jnp.zeros(form.shape) for form in self.structure.forms}
        factors = {name: jnp.zeros(shape) for name, shape in run.plan.outline.factors.items()}
        self._unravel = ravel_pytree(self._levels(blank, factors))[1]

    def _levels(self, parameters: Arrays, factors: Arrays) -> tuple[Arrays, Arrays]:
        environment = {form.name: parameters[form.name] for form in environment_of(self.structure)}
        return environment, {name: factors[name] for name in factors_of(self.run.plan.outline)}

    def _parameters(self, model: Model) -> Arrays:
        return {form.name: getattr(model, form.name) for form in self.structure.forms}

    def levels(self, now: Moment) -> Float[jax.Array, " level"]:
        """All that has a mean."""
        return ravel_pytree(self._levels(self._parameters(now.model), now.factors))[0]

    def at_means(self, function: Callable[[Model, Arrays], Any], means: Float[jax.Array, "level column row"]) -> Any:
        """A function of the model and the factors in every cell, as (..., column, row)."""

        def cell(values: Arrays, means: jax.Array) -> Any:
            environment, factors = self._unravel(means)
            return function(self.structure.build(values | environment), factors)

        values = self.run.forcing.parameters.whole(self.run.forcing.first_drivers(), residents_only=False)
        return jax.tree.map(lambda x: x[..., 0, :, :], Whole.lift(cell)(values, means[:, None]))

    def baselines(self, means: Float[jax.Array, "stretch level column row"]) -> Baseline:
        return Baseline(means, None)

    def growth(
        self, scenario: Scenario, baseline: Baseline, now: Moment, other_year: Model | None, batch: jax.Array
    ) -> Float[jax.Array, " species"]:
        """In the plan's terms."""
        if scenario.own_mix:
            # The mix of a species that takes no part is not followed.
            takes_part = np.array(self.run.plan.present) | (np.arange(len(now.N)) == self.run.plan.invader)
            return jnp.where(takes_part, now.growth, 1)
        mean_E, mean_C = self._unravel(baseline.means)
        source = other_year if scenario.unrelated else now.model
        E = mean_E | {name: getattr(source, name) for name in scenario.parameters}
        C = mean_C | {name: now.factors[name] for name in scenario.factors}
        model = self.structure.build(self._parameters(now.model) | E)
        return now.pulse(model, C) if now.pulse else self._growth(model, C, scenario, baseline, batch)

    def _growth(self, model: Model, factors: Arrays, scenario: Scenario, baseline: Baseline, batch: jax.Array) -> Any:
        return self.run.stepper.growth(model, factors)

    def _in_the_plans_terms(self, growth: Callable[[], jax.Array]) -> jax.Array:
        return wide.log_of(growth) if self.run.plan.log_space else growth()


class _WithStages(Scenarios):
    """Each species has the stable mix of its matrix at the means, and its stages count by their reproductive value.

    So the baseline is the log of that matrix's eigenvalue, and no term depends on the units of a stage.
    """

    def baselines(self, means: Float[jax.Array, "stretch level column row"]) -> Baseline:
        def stable(model: Any, factors: Arrays) -> perron.Dominant:
            return perron.dominant(equations.transitions(model, factors))

        return Baseline(means, lax.map(lambda one: self.at_means(stable, one), means))

    def _growth(self, model: Model, factors: Arrays, scenario: Scenario, baseline: Baseline, batch: jax.Array) -> Any:
        stepper, stable = self.run.stepper, baseline.stable
        assert isinstance(stepper, MixStepper) and isinstance(model, Subdivided) and stable is not None
        return self._in_the_plans_terms(
            lambda: (stable.value * stepper.projector(model, factors)(stable.mix, slice(None))).sum(axis=-1)
        )


class _InLandscape(Scenarios):
    """Each species is spread evenly, so its growth is the mean over the patches. Means are over patches too."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._count = run.plan.outline.state[MIX][1]
        self._partners = min(self._count, max(_MOST_PAIRS // self._count, 1))
        # A sample of the pairs changes with the batch, so that the error allows for it.
        self.repeats = self._partners == self._count

    def _levels(self, parameters: Arrays, factors: Arrays) -> tuple[Arrays, Arrays]:
        environment, factors = super()._levels(parameters, factors)
        environment |= {f.name: parameters[f.name].mean(-1, keepdims=True) for f in self.structure.forms if f.patches}
        return environment, {name: x.mean(-1, keepdims=True) for name, x in factors.items()}

    def _pairings(self, batch: jax.Array) -> jax.Array:
        """For each patch, the patches whose factors it meets, as (partner, patch)."""
        shuffled = np.random.default_rng(0).permutation(self._count)
        turns = np.arange(self._partners)[:, None] + np.arange(self._count)
        return jnp.asarray(shuffled)[
            (turns + (0 if self.repeats else batch.astype(int) * self._partners)) % self._count
        ]

    def _growth(self, model: Model, factors: Arrays, scenario: Scenario, baseline: Baseline, batch: jax.Array) -> Any:
        assert isinstance(model, Landscape)
        factors = {name: jnp.broadcast_to(x, (*x.shape[:-1], self._count)) for name, x in factors.items()}

        def mean_growth(factors: Arrays) -> jax.Array:
            return (unless_negative(model._transitions(factors)) * model._kept()).mean(axis=-1)

        if not scenario.elsewhere:
            return self._in_the_plans_terms(lambda: mean_growth(factors))
        met = {name: jnp.take(x, self._pairings(batch), axis=-1, mode="clip") for name, x in factors.items()}
        return self._in_the_plans_terms(lambda: jax.vmap(mean_growth, -2)(met).mean(axis=0))


def scenarios_for(run: Run) -> Scenarios:
    if not run.plan.structure.subdivided:
        return Scenarios(run)
    return _WithStages(run) if run.plan.outline.local is None else _InLandscape(run)
