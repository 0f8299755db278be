"""The step function of one resident community, which follows from the model contract.

Between blocks of years, densities are held as logs. A density below the floor takes part in the
equations at the floor, where it is too rare to matter, and its log keeps falling or rising at the rate
found there. So a population can crash far below the smallest float and come back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.logarithm import safe_log
from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import equations
from jaxcoexist.engine.plan import Plan


def floor(x: jax.Array) -> float:
    return -200.0 if x.dtype == np.float64 else -30.0


def density(log_x: jax.Array) -> jax.Array:
    return jnp.where(log_x == -np.inf, 0, jnp.exp(jnp.maximum(log_x, floor(log_x))))


def moved_log(log_x: jax.Array, new_density: jax.Array) -> jax.Array:
    """The log density after ``density(log_x)`` has become ``new_density``."""
    return safe_log(new_density) + jnp.where(log_x == -np.inf, 0, jnp.minimum(log_x - floor(log_x), 0))


def left_range(log_x: jax.Array, new_density: jax.Array) -> jax.Array:
    """Whether plain floats failed over a block: an underflow, an overflow, or a rise from the floor."""
    risen = (log_x < floor(log_x)) & (new_density > np.exp(0.85 * floor(log_x)))
    return ((new_density == 0) & (log_x > -np.inf)) | ~jnp.isfinite(new_density) | risen


@dataclass(frozen=True)
class Moment:
    """One cell at one time. Arrays over species include the absent ones."""

    model: Model
    N: jax.Array
    state: Arrays
    factors: Arrays


@dataclass(frozen=True)
class Dynamics:
    """Functions of one cell. Its variables are a dict: "N" for the residents, and the other state."""

    plan: Plan

    @property
    def residents(self) -> np.ndarray:
        return np.flatnonzero(self.plan.present)

    def is_density(self, name: str) -> bool:
        return name == "N" or name in self.plan.structure.kind.populations

    def on_densities(self, function: Callable[..., Any], variables: dict[str, Any], *rest: Any) -> dict[str, Any]:
        """Apply an elementwise function to the densities, in either layout, and leave the rest."""
        return {
            name: jax.tree.map(function, x, *(other[name] for other in rest))
            if self.is_density(name)
            else (rest[-1][name] if rest else x)
            for name, x in variables.items()
        }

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
                pieces.append(jnp.full(len(run), fill, x.dtype))
        return jnp.concatenate(pieces)

    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        model = self.plan.structure.build(values)
        state = {name: x for name, x in variables.items() if name != "N"}
        N = self.with_absent(variables["N"])
        return Moment(model, N, state, equations.factors(model, N, state))

    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        """Growth in the plan's terms: a log, or a factor to multiply."""
        result = equations.growth(model, factors, self.plan.log_space)
        # Two negative factors would multiply to a plausible product. Zero sends the cell to log space.
        return result if self.plan.log_space else jnp.maximum(result, 0)

    def resident_log_growth(self, values: Arrays, variables: Arrays) -> jax.Array:
        now = self.moment(values, variables)
        return self.of_residents(equations.growth(now.model, now.factors, True))

    def start(self, values: Arrays, scale: jax.Array, other_scale: jax.Array, given: Arrays) -> Arrays:
        """The first year's variables, with densities as logs."""
        variables = equations.initial(self.plan.structure.build(values))
        variables = {
            name: x * (scale if name == "N" else other_scale if self.is_density(name) else 1)
            for name, x in variables.items()
        }
        if self.plan.clamped:
            variables["N"] = scale
        variables.update(given)
        return self.on_densities(safe_log, {**variables, "N": self.of_residents(variables["N"])})

    def step(self, values: Arrays, variables: Arrays) -> Arrays:
        """One year of a discrete model, on densities or, in log space, on their logs."""
        plain = self.on_densities(density, variables) if self.plan.log_space else variables
        now = self.moment(values, plain)
        other = equations.other_state(now.model, now.N, now.state, now.factors)
        growth, N = self.of_residents(self.growth(now.model, now.factors)), variables["N"]
        if self.plan.log_space:
            other = self.on_densities(moved_log, {name: variables[name] for name in other}, other)
            grown = jnp.where(-np.inf == N, N, N + growth)
        else:
            grown = N * growth
        return {**other, "N": N if self.plan.clamped else grown}

    def velocity(self, values: Arrays, variables: Arrays) -> Arrays:
        """The rates of change of a continuous model, with densities as logs."""
        plain = self.on_densities(density, variables)
        now = self.moment(values, plain)
        change = equations.other_state(now.model, now.N, now.state, now.factors)
        per_capita = self.on_densities(
            lambda x, dx: dx / jnp.where(x == 0, 1, x), {name: plain[name] for name in change}, change
        )
        growth = self.of_residents(self.growth(now.model, now.factors))
        return {**per_capita, "N": jnp.where((plain["N"] == 0) | self.plan.clamped, 0, growth)}
