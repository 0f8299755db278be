"""The exact partition of Ellner, Snyder, Adler and Hooker (2019), in two passes over one trajectory."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcoexist.contract.structure import Structure
from jaxcoexist.engine.backends.layout import Whole
from jaxcoexist.engine.estimates.batches import Batches, library
from jaxcoexist.engine.fold import Results
from jaxcoexist.engine.kernel import Kernel
from jaxcoexist.engine.loop.averages import Sum, totals
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.steppers.base import Moment
from jaxcoexist.engine.symbolic.outline import outline

Names = tuple[str, ...]


class Scenario(NamedTuple):
    """Which parameters and factors vary; the rest are held at their means."""

    parameters: Names = ()
    factors: Names = ()
    # Take the parameters from an unrelated year, which keeps their distribution and breaks the dependence.
    unrelated: bool = False


Combination = dict[Scenario, int]


def _sum(*signed: tuple[int, Combination]) -> Combination:
    total: Combination = {}
    for sign, combination in signed:
        for scenario, weight in combination.items():
            scenario = scenario._replace(unrelated=scenario.unrelated and bool(scenario.parameters))
            total[scenario] = total.get(scenario, 0) + sign * weight
    return {scenario: weight for scenario, weight in total.items() if weight}


def _effect(kind: str, E: Names, C: Names) -> Combination:
    def of_factors(parameters: Names, unrelated: bool = False) -> Combination:
        return _sum((1, {Scenario(parameters, C, unrelated): 1}), (-1, {Scenario(parameters, (), unrelated): 1}))

    # Both interactions are differences of differences, so they vanish exactly where growth is additive.
    return {
        "environment": _sum((1, {Scenario(E): 1}), (-1, {Scenario(): 1})),
        "competition": of_factors(()),
        "interaction": _sum((1, of_factors(E, True)), (-1, of_factors(()))),
        "storage": _sum((1, of_factors(E)), (-1, of_factors(E, True))),
    }[kind]


def mechanisms(structure: Structure, by_parameter: bool, by_factor: bool) -> dict[str, Combination]:
    """Each mechanism as a signed sum of scenarios. Together they make the scenario in which all varies."""
    E, C = tuple(form.name for form in structure.varying), tuple(outline(structure).factors)
    found = {"baseline": {Scenario(): 1}}
    for kind in ("environment", "competition", "interaction", "storage"):
        whole = _effect(kind, E, C)
        each_E = [(name,) for name in E] if by_parameter and kind != "competition" and E else [()]
        each_C = [(name,) for name in C] if by_factor and kind != "environment" and C else [()]
        parts = {":".join((kind, *e, *c)): _effect(kind, e or E, c or C) for e, c in itertools.product(each_E, each_C)}
        if len(parts) > 1:
            parts[f"{kind}:joint"] = _sum((1, whole), *((-1, part) for part in parts.values()))
        found |= parts
    return found


def _measure(run: Run, scenarios: tuple[Scenario, ...], scaled: bool) -> Any:
    structure = run.plan.structure
    varying = [form.name for form in structure.varying]
    shapes = ({form.name: form.shape for form in structure.varying}, run.plan.outline.factors)
    unravel = ravel_pytree(tuple({name: jnp.zeros(shape) for name, shape in group.items()} for group in shapes))[1]

    def parameters(model: Any) -> dict[str, jax.Array]:
        return {form.name: getattr(model, form.name) for form in structure.forms}

    def levels(now: Moment, extras: Any, other_year: Any) -> jax.Array:
        return ravel_pytree(({name: getattr(now.model, name) for name in varying}, now.factors))[0]

    def growth(now: Moment, baselines: Any, other_year: Any) -> jax.Array:
        terms = []
        for (mean_E, mean_C), scenario in itertools.product(map(unravel, baselines), scenarios):
            source = other_year if scenario.unrelated else now.model
            E = mean_E | {name: getattr(source, name) for name in scenario.parameters}
            C = mean_C | {name: now.factors[name] for name in scenario.factors}
            terms.append(run.stepper.growth(structure.build(parameters(now.model) | E), C))
        return jnp.concatenate(terms)

    first = totals(run, Sum(levels, history=False))
    lengths = jnp.diff(jnp.asarray(run.schedule.edges(len(first.sums), run.plan.blocking.years))).astype(float)
    means, batch_means = first.sums.sum(axis=0) / lengths.sum(), first.sums / lengths[:, None, None, None]
    # Measured against its own means, each batch is a whole replicate, so their scatter also covers the
    # uncertainty of the means. The estimate itself uses the means of the whole run.
    second = totals(
        run,
        Sum(growth, lambda batch: (means, batch_means[batch]), of_growth=True, unrelated=bool(varying), history=False),
    )

    def generation_time(values: Any, means: jax.Array) -> jax.Array:
        return jnp.broadcast_to(structure.build(values | unravel(means)[0]).generation_time(), (structure.count,))

    values = run.forcing.parameters.whole(run.forcing.first_drivers(), residents_only=False)
    times = Whole.lift(generation_time)(values, means[:, None])[:, 0] if scaled else None
    return second.sums, second.left_range, times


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
        finishes_on_device=True,
    )
