"""A fit as tables and as text."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcoexist.fitting._estimate import Estimate, Verdict
from jaxcoexist.fitting._forms import Scale
from jaxcoexist.fitting._noise import LogNormal, Poisson
from jaxcoexist.fitting._view import MEANINGS, Item, View, list_problems
from jaxcoexist.read._plants import some

# Seeds that are this often identical and not zero were more likely filled in than counted.
_SUSPECT_SHARE, _SUSPECT_PLANTS = 0.9, 10
# Poisson errors are at least sqrt(2) times too small once the scatter is this many times its due.
_OVERDISPERSED = 2.0
# With fewer plants than this for each parameter, the curve absorbs much of the scatter.
_PLANTS_A_PARAMETER = 3
_CURES = {
    Verdict.NEVER_SEEN: "No plant of the first species had the second as a neighbour.",
    Verdict.NOT_IDENTIFIED: "Other values fit as well, the estimate is infinite, or there are too few plants.",
    Verdict.NOT_CONVERGED: "Try start=, bounds= or a simpler form.",
    Verdict.ON_BOUND: "These have no standard error; fit.draws shows their uncertainty.",
}


def _numbers(item: Item) -> dict[str, float]:
    estimate, k = item.estimate, item.place
    if not item.verdict.has_value:
        return dict.fromkeys(["estimate", "se", "lower", "upper"], math.nan)
    scale = item.entry.term.scale if item.entry.covariate is None else Scale.PLAIN
    value, error, problem = estimate.vector[k], estimate.errors[k], estimate.problem
    reach = special.stdtrit(estimate.degrees_of_freedom, 0.975) * error
    ends = scale.natural(np.clip([value - reach, value + reach], problem.low[k], problem.high[k]))
    return {"estimate": scale.natural(value), "se": error * scale.slope(value), "lower": min(ends), "upper": max(ends)}


def _level(view: View, level: str | None) -> dict[str, str]:
    by = view.study.request.by
    return {"level": level or "all"} if by else {}


def table(view: View) -> pd.DataFrame:
    rows = [
        {"parameter": item.name, **_level(view, item.level), **_numbers(item)}
        | {"plants": item.estimate.problem.seen[item.place], "status": item.verdict.value}
        for item in view.items()
    ]
    return pd.DataFrame(rows).set_index("parameter")


def by_species(view: View) -> pd.DataFrame:
    def row(estimate: Estimate) -> dict[str, Any]:
        problem = estimate.problem
        return {
            "focal": problem.species,
            **_level(view, None if problem.level is None else view.study.levels[problem.level]),
            "plants": len(problem.rows),
            "parameters": estimate.parameters,
            "log_likelihood": estimate.log_likelihood,
            "aic": 2 * estimate.parameters - 2 * estimate.log_likelihood,
        }

    return pd.DataFrame(map(row, view.estimates)).set_index("focal")


def expected_seeds(estimate: Estimate) -> np.ndarray:
    problem = estimate.problem
    if math.isnan(estimate.log_likelihood):
        return np.full(len(problem.rows), np.nan)
    return problem.likelihood.means(estimate.vector, problem.design)[: len(problem.rows)]


def plants(view: View) -> pd.DataFrame:
    study = view.study
    fitted, residual = np.full((2, len(study.plants)), np.nan)
    for estimate in view.estimates:
        rows, spread = estimate.problem.rows, estimate.vector[study.likelihood.spread]
        if len(rows):
            fitted[rows] = expected_seeds(estimate)
            residual[rows] = study.noise.residuals(estimate.problem.seeds[: len(rows)], fitted[rows], spread)
    chosen = study.plants["focal"].isin(view.species)
    if view.level is not None:
        chosen &= study.plants[study.request.by] == view.level
    return study.plants.assign(fitted=fitted, residual=residual)[chosen.to_numpy()]


def doubts(view: View) -> list[str]:
    """What is wrong with the data or the noise, rather than with one parameter."""
    study, found, scattered = view.study, [], []
    for species in view.species:
        seeds = study.plants["response"][(study.plants["focal"] == species).to_numpy()]
        value, count = next(iter(seeds.value_counts().items()))
        if value and len(seeds) >= _SUSPECT_PLANTS and count >= _SUSPECT_SHARE * len(seeds):
            found.append(f"{count} of {species}'s {len(seeds)} responses are {value:g}. Check that they were measured.")
    sparse = [
        f"{e.problem.species} ({len(e.problem.rows)} plants for {e.parameters} parameters)"
        for e in view.estimates
        if study.noise.terms and len(e.problem.rows) < _PLANTS_A_PARAMETER * e.parameters
    ]
    if sparse:
        found.append(f"There are too few plants to trust the errors of {some(sparse)}.")
    if not isinstance(study.noise, LogNormal) and (fractions := int((study.plants["response"] % 1 != 0).sum())):
        found.append(f"{fractions} responses are not whole, so the likelihood of counts and its AIC are approximate.")
    for estimate in view.estimates if isinstance(study.noise, Poisson) else ():
        means = np.maximum(expected_seeds(estimate), np.finfo(float).tiny)
        pearson = np.sum((estimate.problem.seeds[: len(means)] - means) ** 2 / means)
        if pearson > _OVERDISPERSED * max(len(means) - estimate.rank, 1):
            scattered.append(estimate.problem.species)
    if scattered:
        found.append(
            f"The seeds of {some(dict.fromkeys(scattered))} scatter far more than Poisson noise does, so their errors "
            "are too small. Use noise='negative_binomial'."
        )
    return found


def warning(view: View) -> str:
    """Everything that the user should hear of at once. A non-focal neighbour that was never seen does no harm."""
    items = [x for x in view.items() if x.verdict is not Verdict.NEVER_SEEN or x.neighbor in (None, *view.species)]
    problems = list_problems(items)
    return " ".join([*problems, *["Print the fit to see them all."] * bool(problems), *doubts(view)])


def text(view: View) -> str:
    study, totals, numbers = view.study, by_species(view), table(view)
    chosen = {study.request.by: view.level} if view.level else {}
    lines = [
        f"{study.form.name} with {study.noise.name.replace('_', ' ')} noise, fitted to {totals['plants'].sum()} plants"
        + "".join(f"; {name} = {value}" for name, value in (chosen | view.covariates).items()),
        "",
        _show(numbers[numbers["status"] != Verdict.NEVER_SEEN], "{:.4g}", study.request.by),
        "",
        _show(totals, "{:.2f}", study.request.by),
        "",
    ]
    notes = ["lower and upper are a 95% interval."]
    notes += [f"The estimates are for {name} = {x:.6g}, its mean." for name, x in study.centres.items()]
    notes += [
        f"Given {k}: {some((f'{a} {x:g}' for a, x in v.dropna().items()), 100)}." for k, v in view.seed_bank().items()
    ]
    items = list(view.items())
    notes += [f"{x} {_CURES[verdict]}" for verdict in MEANINGS for x in list_problems(items, [verdict], len(items))]
    notes += doubts(view)
    if lacking := list(dict.fromkeys(totals.index[totals["log_likelihood"].isna()])):
        notes.append(f"There is no log-likelihood or AIC for the whole, because {some(lacking)} had no maximum.")
    else:
        notes.append(f"Log-likelihood {totals['log_likelihood'].sum():.2f}, AIC {totals['aic'].sum():.2f}.")
    return "\n".join([*lines, *(textwrap.fill(note, 79, subsequent_indent="  ") for note in notes)])


def _show(frame: pd.DataFrame, number: str, by: str | None) -> str:
    frame = frame.rename(columns={"level": by}).rename_axis(index=None, columns=frame.index.name)
    return frame.to_string(float_format=number.format, na_rep="-")
