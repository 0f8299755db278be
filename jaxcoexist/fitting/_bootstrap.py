"""Draws of the parameters from refits to resampled or simulated plants."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcoexist.fitting import _search
from jaxcoexist.fitting._estimate import Estimate, fits_exactly
from jaxcoexist.fitting._likelihood import Sample
from jaxcoexist.fitting._noise import Seeds
from jaxcoexist.fitting._view import View, largest_set_without
from jaxcoexist.read._plants import some

METHODS = ("resample", "simulate")
# With a larger share of failures, the refits that are left no longer stand for the uncertainty.
_MOST_FAILING = 0.25
# So many refits are tried before that share is judged, lest a few draws be refused by chance.
_FAIR_TRIAL = 100
# A sample loses all of so many plants less than 1% of the time.
_FEW = 5
# Samples times plants held at once.
_MOST_CELLS = 2**20


class Refits(NamedTuple):
    vectors: np.ndarray
    failed: int
    reasons: Counter[str]


def _samples(estimate: Estimate, method: str, count: int, random: np.random.Generator) -> Sample:
    problem = estimate.problem
    likelihood, sample, plants = problem.likelihood, problem.repeated(count), len(problem.rows)
    if method == "simulate":
        means = np.tile(likelihood.means(estimate.vector, problem.design), (count, 1))
        spread = estimate.vector[likelihood.spread]
        if math.isfinite(estimate.degrees_of_freedom):
            # The maximum-likelihood sigma is too small, by the share of the scatter that the curve absorbed.
            spread = spread + math.log(plants / estimate.degrees_of_freedom) / 2
        return sample._replace(seeds=Seeds.of(likelihood.noise.simulate(random, means, spread)))
    weights, levels = np.zeros((count, len(problem.seeds))), np.asarray(problem.design.level)[:plants]
    for rows in map(np.flatnonzero, levels.T if likelihood.levels else [np.ones(plants)]):
        if len(rows):
            weights[:, rows] = random.multinomial(len(rows), np.full(len(rows), 1 / len(rows)), count)
    return sample._replace(weights=weights)


def _refit(view: View, estimate: Estimate, n: int, method: str, random: np.random.Generator) -> Refits:
    """``n`` sound refits. One fails if it does not converge, or loses a parameter that the model needs."""
    problem = estimate.problem
    needed = [item for item in view.needed() if item.estimate is estimate]
    # An entry that ran off to infinity would be slow to come back, so it starts again from a first guess.
    has_value = [verdict.has_value for verdict in estimate.verdicts]
    start = np.where(has_value, estimate.vector, view.study.starts(problem, 3)[1])
    kept, failed, reasons = np.empty((0, len(start))), 0, Counter[str]()
    while len(kept) < n:
        count = min(n - len(kept), max(_MOST_CELLS // len(problem.seeds), 1))
        found = _search.search(problem, start[None], _samples(estimate, method, count, random), last_step=2e-3)
        lost = _search.unidentified(problem, found.slope)
        faults = {f"{item.label} not identified": lost[:, item.place] for item in needed}
        other = ~np.any(list(faults.values()), 0) & (~found.converged | fits_exactly(problem, found.vectors))
        faults[f"no maximum for {problem.species}"] = other
        reasons += Counter({reason: int(where.sum()) for reason, where in faults.items()})
        bad = np.any(list(faults.values()), 0)
        kept, failed = np.concatenate([kept, found.vectors[~bad]]), failed + int(bad.sum())
        if failed > _MOST_FAILING * max(len(kept) + failed, _FAIR_TRIAL):
            raise ValueError(
                f"{failed} of {len(kept) + failed} refits of {problem.species} failed, too many for the rest to show "
                f"the uncertainty: {_explain(reasons)}. {_cure(view, method)}"
            )
    return Refits(kept, failed, reasons)


def _explain(reasons: Counter[str]) -> str:
    return some((f"{reason} ({count})" for reason, count in reasons.most_common()), 4)


def _cure(view: View, method: str) -> str:
    rare = [x for x in view.needed() if x.estimate.problem.free[x.place] and x.estimate.problem.seen[x.place] < _FEW]
    if not rare or method != "resample":
        return "Leave such species out with fit.select(species=[...]), or fit again with bounds or a simpler form."
    common = largest_set_without(view.species, rare)
    choose = f", or choose species that were often seen together, as in fit.select(species={common})" * bool(common)
    return f"Use method='simulate', which keeps every plant's neighbours{choose}."


def bootstrap(view: View, n: int, method: str, seed: int) -> pd.DataFrame:
    view.require_values()
    columns: dict[str, np.ndarray] = {}
    failed, reasons = {}, Counter[str]()
    for estimate in view.estimates:
        if view.columns(estimate, estimate.vector):
            # Keyed by the problem, so that a species' samples do not depend on which others were chosen.
            place = next(k for k, other in enumerate(view.everything) if other is estimate)
            refits = _refit(view, estimate, n, method, np.random.default_rng([seed, place]))
            columns |= view.columns(estimate, refits.vectors)
            failed[estimate.problem.species], reasons = refits.failed, reasons + refits.reasons
    if total := sum(failed.values()):
        share = 1 - math.prod(n / (n + count) for count in failed.values())
        warnings.warn(
            f"{total} of {n * len(failed) + total} refits failed and were drawn again: {_explain(reasons)}. A "
            f"probability from these draws may therefore be off by up to {share:.2g}. {_cure(view, method)}",
            stacklevel=3,
        )
    table = view.table_of_draws(columns)
    table.attrs = {"method": method, "seed": seed, "failed": failed}
    return table
