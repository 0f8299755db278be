"""The exact partition of Ellner, Snyder, Adler and Hooker (2019), in two passes over one trajectory."""

from __future__ import annotations

import itertools
import operator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.analyses.mechanisms.scenarios import Names, Scenario, environment_of, factors_of, scenarios_for
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import Structure
from jaxcoexist.contract.subdivided import Subdivided
from jaxcoexist.engine.estimates.batches import Batches, library, takes_tracers
from jaxcoexist.engine.fold import Results
from jaxcoexist.engine.kernel import Kernel
from jaxcoexist.engine.loop.averages import Sum, totals
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.steppers.base import Moment
from jaxcoexist.engine.symbolic.outline import outline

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
    in_time = any(form.name in E for form in structure.varying)
    in_space = bool(C) and any(form.name in E and form.patches for form in structure.forms)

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
    E, C = tuple(form.name for form in environment_of(structure)), factors_of(outline(structure))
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


def _measure(run: Run, scenarios: tuple[Scenario, ...], scaled: bool) -> Any:
    structure, held = run.plan.structure, scenarios_for(run)
    first = totals(run, Sum(lambda now, extras, other_year: held.levels(now), history=False))
    lengths = jnp.diff(jnp.asarray(run.schedule.edges(len(first.sums), run.plan.blocking.years))).astype(float)
    means, batch_means = first.sums.sum(axis=0) / lengths.sum(), first.sums / lengths[:, None, None, None]
    baselines = held.baselines(jnp.concatenate([means[None], batch_means]))

    # Measured against its own means, each batch is a whole replicate, so their scatter also covers the
    # uncertainty of the means. The estimate itself uses the means of the whole run.
    def extras(batch: jax.Array) -> Any:
        both = [jax.tree.map(operator.itemgetter(k), baselines) for k in (0, batch + 1)]
        return both, jnp.full((1, 1), batch, float)

    def growth(now: Moment, extras: Any, other_year: Any) -> jax.Array:
        (both, batch) = extras
        return jnp.concatenate([held.growth(s, one, now, other_year, batch) for one in both for s in scenarios])

    def generation_time(model: Model, factors: Any) -> jax.Array:
        return jnp.broadcast_to(model.generation_time(), (structure.count,))

    varies = bool(structure.varying)
    second = totals(run, Sum(growth, extras, of_growth=True, unrelated=varies, history=False, may_stop=held.repeats))
    return second.sums, second.left_range, held.at_means(generation_time, means) if scaled else None


@takes_tracers
@dataclass(frozen=True)
class _Compare:
    """Turns each species' scenarios into invader-resident differences for each mechanism."""

    weights: tuple[tuple[int, ...], ...]
    # In the kernel's order of species, if the user gave them.
    generation_times: tuple[float, ...] | None

    def __call__(self, raw: Any, plan: Plan, schedule: Schedule) -> Results:
        sums, left_range, times = raw
        xp, count, invader = library(sums), plan.structure.count, plan.invader or 0
        sums = sums.reshape(len(sums), 2, -1, count, *sums.shape[2:])
        if times is None:
            times = np.reshape(self.generation_times or (1,) * count, (count, 1, 1))
        comparison = (
            -np.reshape(plan.present, (count, 1, 1)).astype(float) * times / times[invader] / max(sum(plan.present), 1)
        )
        comparison = xp.where(np.arange(count)[:, None, None] == invader, 1, comparison)
        compared = (sums * comparison.astype(sums.dtype)).sum(axis=3)
        effects = xp.einsum("ms,bks...->kbm...", np.array(self.weights, sums.dtype), compared)
        value, replicates = (Batches.of(x, plan, schedule) for x in effects)
        return {
            "contribution": value.mean,
            "contribution_se": replicates.error(plan),
            "generation_time": times[invader],
            "redo": left_range | ~xp.isfinite(effects).all(axis=(0, 1, 2)),
        }


def kernel(structure: Structure, found: dict[str, Combination], scaled: bool, generation_times: Any) -> Kernel:
    scenarios = tuple(sorted({scenario for combination in found.values() for scenario in combination}))
    weights = tuple(tuple(combination.get(s, 0) for s in scenarios) for combination in found.values())
    terms = 2 * len(scenarios) * structure.count
    compare = _Compare(weights, None if generation_times is None else tuple(generation_times))
    return Kernel(
        _measure,
        compare,
        (scenarios, scaled and generation_times is None),
        weight=terms,
        whole=terms > 72,
        unrelated=True,
    )
