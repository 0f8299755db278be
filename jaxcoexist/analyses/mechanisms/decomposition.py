"""The exact partition of Ellner, Snyder, Adler and Hooker (2019), in two passes over one trajectory."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.analyses.mechanisms.scenarios import Names, Scenario, environment_of, factors_of, scenarios_for
from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.structure import Structure
from jaxcoexist.contract.subdivided import Subdivided
from jaxcoexist.engine import (
    RETRY,
    Batches,
    Job,
    Moment,
    Plan,
    Results,
    Run,
    Sum,
    Terms,
    Totals,
    trace_equations,
)
from jaxcoexist.numerics import perron

Combination = dict[Scenario, int]
# What each kind of model calls the part that is due to the species' own mixes.
_OF_THE_MIX = {"stage": "stage_mix", "patch": "fitness_density"}


def _sum(*signed: tuple[int, Combination]) -> Combination:
    total: Combination = {}
    for sign, combination in signed:
        for scenario, weight in combination.items():
            total[scenario] = total.get(scenario, 0) + sign * weight
    return {scenario: weight for scenario, weight in total.items() if weight}


def _effect(structure: Structure, kind: str, E: Names, C: Names) -> Combination:
    in_time = any(spec.name in E for spec in structure.varying)
    in_space = bool(C) and any(spec.name in E and spec.patches for spec in structure.specs)

    def of_factors(parameters: Names, *, unrelated: bool = False, elsewhere: bool = False) -> Combination:
        unrelated, elsewhere = unrelated and in_time, elsewhere and in_space
        return _sum(
            (1, {Scenario(parameters, C, unrelated, elsewhere): 1}), (-1, {Scenario(parameters, (), unrelated): 1})
        )

    together, same_year = of_factors(E), of_factors(E, elsewhere=True)
    apart = of_factors(E, unrelated=True, elsewhere=True)
    # The interactions are differences of differences, so they vanish exactly where growth is additive.
    return {
        "environment": _sum((1, {Scenario(E): 1}), (-1, {Scenario(): 1})),
        "competition": of_factors(()),
        "interaction": _sum((1, apart), (-1, of_factors(()))),
        "storage": _sum((1, same_year), (-1, apart)),
        "spatial_storage": _sum((1, together), (-1, same_year)),
    }[kind]


def mechanisms(structure: Structure, by_parameter: bool, by_factor: bool) -> dict[str, Combination]:
    """Each mechanism as a signed sum of scenarios. Together they make the scenario in which all varies."""
    E, C = tuple(spec.name for spec in environment_of(structure)), factors_of(trace_equations(structure))
    found = {"baseline": {Scenario(): 1}}
    for kind in ("environment", "competition", "interaction", "storage", *["spatial_storage"] * bool(structure.local)):
        whole = _effect(structure, kind, E, C)
        each_E = [(name,) for name in E] if by_parameter and kind != "competition" and E else [()]
        each_C = [(name,) for name in C] if by_factor and kind != "environment" and C else [()]
        parts = {
            ":".join((kind, *e, *c)): _effect(structure, kind, e or E, c or C)
            for e, c in itertools.product(each_E, each_C)
        }
        if len(parts) > 1:
            parts[f"{kind}:joint"] = _sum((1, whole), *((-1, part) for part in parts.values()))
        found |= parts
    if issubclass(structure.kind, Subdivided):
        found[_OF_THE_MIX[structure.kind._dimension]] = {Scenario(own_mix=True): 1, Scenario(E, C): -1}
    return found


@dataclass(frozen=True)
class _Levels:
    plan: Plan

    def __call__(self, now: Moment) -> Terms:
        return scenarios_for(self.plan).levels(now)


@dataclass(frozen=True)
class _GenerationTimes:
    plan: Plan

    def __call__(self, values: Arrays, extras: Arrays) -> jax.Array:
        model, _ = scenarios_for(self.plan).at_means(values, extras["means"])
        return jnp.broadcast_to(jnp.asarray(model.generation_time(), float), (self.plan.structure.count,))


@dataclass(frozen=True)
class _StableMix:
    plan: Plan

    def __call__(self, values: Arrays, extras: Arrays) -> Arrays:
        held = scenarios_for(self.plan)
        return perron.dominant(held.matrices(*held.at_means(values, extras["means"])))._asdict()


@dataclass(frozen=True)
class _Growth:
    """Every species' growth in every scenario, against the baseline of the whole run and then that of the batch."""

    plan: Plan
    scenarios: tuple[Scenario, ...]

    def __call__(self, now: Moment) -> Terms:
        held, extras = scenarios_for(self.plan), dict(now.extras)
        batch = extras.pop("batch")
        baselines = [{name: x[k] for name, x in extras.items()} for k in range(2)]
        return jnp.concatenate([held.growth(s, one, now, batch) for one in baselines for s in self.scenarios])


def _growth_in(scenarios: tuple[Scenario, ...], run: Run) -> tuple[Totals, np.ndarray]:
    """The sums of growth, and the means of the levels."""
    held, first = scenarios_for(run.plan), run.totals(Sum(_Levels(run.plan)))
    means = first.sums.sum(axis=0) / first.weights.sum()

    def baseline(means: np.ndarray) -> Results:
        return {"means": means} | (
            run.in_each_cell(_StableMix(run.plan), {"means": means}) if held.has_stable_mix else {}
        )

    # Measured against its own means, each batch is a whole replicate, so their scatter also covers the
    # uncertainty of the means. The estimate itself uses the means of the whole run.
    def extras(batch: int) -> Results:
        own = baseline(first.sums[batch] / first.weights[batch])
        return {name: np.stack([whole[name], own[name]]) for name in whole} | {"batch": np.full((1, 1), float(batch))}

    whole, varies = baseline(means), bool(run.plan.structure.varying)
    growth = Sum(_Growth(run.plan, scenarios), of_growth=True, unrelated=varies, repeats=held.repeats)
    return run.totals(growth, extras), means


def _contributions(found: dict[str, Combination], times: np.ndarray | None, run: Run) -> Results:
    """Each mechanism's difference between the invader and the residents. Without ``times``, the model gives them."""
    plan, scenarios = run.plan, _scenarios_in(found)
    (growth, means), count, invader = _growth_in(scenarios, run), plan.structure.count, plan.invader or 0
    sums = growth.sums.reshape(len(growth.sums), 2, len(scenarios), count, *growth.sums.shape[2:])
    times = run.in_each_cell(_GenerationTimes(plan), {"means": means}) if times is None else times.reshape(-1, 1, 1)
    comparison = (
        -np.reshape(plan.present, (count, 1, 1)).astype(float) * times / times[invader] / max(sum(plan.present), 1)
    )
    comparison[invader] = 1
    compared = (sums * comparison.astype(sums.dtype)).sum(axis=3)
    weights = np.array([[combination.get(s, 0) for s in scenarios] for combination in found.values()], sums.dtype)
    effects = np.einsum("ms,bks...->bkm...", weights, compared)
    growth = run.checked(growth._replace(sums=effects[..., None, :, :], numerical_error=np.zeros(1, sums.dtype)))
    value, replicates = (Batches.of(effects[:, k], run.schedule, run.spread) for k in range(2))
    return {
        "contribution": value.mean,
        "contribution_se": replicates.error(plan) + growth.numerical_error[0],
        "generation_time": times[invader],
        RETRY: growth.failed | ~np.isfinite(value.mean + replicates.mean).all(axis=0),
    }


def _scenarios_in(found: dict[str, Combination]) -> tuple[Scenario, ...]:
    return tuple(sorted({scenario for combination in found.values() for scenario in combination}))


def job(structure: Structure, found: dict[str, Combination], scaled: bool, generation_times: np.ndarray | None) -> Job:
    """Any ``generation_times`` are in the engine's order of species."""
    times = generation_times if scaled else np.ones(structure.count)
    terms = 2 * len(_scenarios_in(found)) * structure.count
    return Job(functools.partial(_contributions, found, times), weight=terms, runs=2, interpolates=times is not None)
