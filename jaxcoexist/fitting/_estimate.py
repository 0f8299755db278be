"""One problem's maximum likelihood, with an error and a verdict for each entry."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxcoexist.engine.equations import advice_for
from jaxcoexist.fitting import _search
from jaxcoexist.fitting._likelihood import Problem
from jaxcoexist.fitting._noise import LogNormal
from jaxcoexist.fitting._study import Study


class Verdict(enum.StrEnum):
    """The ``status`` column of a fit's table. The words are saved, so they never change."""

    OK = "ok"
    FIXED = "fixed"
    ON_BOUND = "on_bound"
    NEVER_SEEN = "never_seen"
    NOT_IDENTIFIED = "not_identified"
    NOT_CONVERGED = "not_converged"

    @property
    def has_value(self) -> bool:
        return self in (Verdict.OK, Verdict.FIXED, Verdict.ON_BOUND)


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    #: Where the search ended, on the working scale. Entries without a value hold numbers that mean nothing.
    vector: np.ndarray
    errors: np.ndarray
    verdicts: list[Verdict]
    #: NaN if no maximum was found.
    log_likelihood: float
    #: How many of the curve's entries the design can tell apart.
    rank: int

    @property
    def parameters(self) -> int:
        return self.rank + int(self.problem.free[self.problem.likelihood.spread].sum())

    @property
    def degrees_of_freedom(self) -> float:
        """For Student's t, which applies where sigma is estimated."""
        return _degrees_of_freedom(self.problem, self.rank)


def _degrees_of_freedom(problem: Problem, rank: int) -> float:
    estimated = isinstance(problem.likelihood.noise, LogNormal) and problem.free[-1]
    return len(problem.rows) - rank if estimated else math.inf


def fits_exactly(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """Whether sigma fell to its floor, so that the data say nothing of the error."""
    noise = problem.likelihood.noise
    if not (isinstance(noise, LogNormal) and problem.free[-1]):
        return np.zeros(vectors.shape[:-1], bool)
    return vectors[..., -1] < math.log(10 * noise.terms[0].low)


def on_bound(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    return problem.free & ((vectors == problem.low) | (vectors == problem.high))


def estimate(study: Study, problem: Problem) -> Estimate:
    verdicts = np.where(np.isnan(problem.fixed), Verdict.NEVER_SEEN, Verdict.FIXED).astype(object)
    plants, unknown = len(problem.rows), np.full(len(verdicts), np.nan)
    if not plants:
        return Estimate(problem, np.nan_to_num(problem.fixed), unknown, list(map(Verdict, verdicts)), 0.0, 0)
    starts = study.starts(problem, _search.LANES)
    rank = _rank(study, problem, starts)
    found = _search.search(problem, starts, problem.repeated(len(starts)), last_step=1e-4)
    # A converged search beats one that is better only by rounding.
    best = _search.take(found, [np.argmin(found.slope.cost - 1e-4 * found.converged)])
    vector, converged = best.vectors[0], bool(best.converged[0])

    verdicts[problem.free] = Verdict.OK if converged else Verdict.NOT_CONVERGED
    verdicts[on_bound(problem, vector) & converged] = Verdict.ON_BOUND
    verdicts[_search.unidentified(problem, best.slope)[0]] = Verdict.NOT_IDENTIFIED
    if (plants <= rank and problem.free[problem.likelihood.spread].any()) or fits_exactly(problem, vector):
        verdicts[problem.free], converged = Verdict.NOT_IDENTIFIED, False
    if not converged:
        return Estimate(problem, vector, unknown, list(map(Verdict, verdicts)), math.nan, rank)
    errors = np.where(verdicts == Verdict.OK, _errors(problem, best, rank), np.nan)
    log_likelihood = float(study.noise.constant(problem.seeds[:plants]).sum() - best.slope.cost[0])
    return Estimate(problem, vector, errors, list(map(Verdict, verdicts)), log_likelihood, rank)


def _rank(study: Study, problem: Problem, starts: np.ndarray) -> int:
    """Taken at the starts, where an estimate that will run off to infinity still counts."""
    try:
        shape = jax.eval_shape(problem.likelihood.log_mean, starts[0], _search.take(problem.design, 0)).shape
    except Exception as error:
        if advice := advice_for(error):
            raise ValueError(f"{study.form.name} {advice}.") from error
        raise ValueError(
            f"{study.form.name} failed on one plant's {len(study.neighbors)} counts of neighbours: "
            f"{str(error).partition(chr(10))[0]} Write it with jax.numpy, and declare any parameter that has a value "
            "for each neighbour with the default jc.pairwise()."
        ) from error
    if shape:
        raise ValueError(
            f"{study.form.name} must give one number, the seeds of one plant, but gives the shape {shape}."
        )
    with np.errstate(all="ignore"):
        slope = _search.slopes(problem, starts, problem.repeated(len(starts)))
    if np.isinf(slope.cost).all():
        raise ValueError(
            f"At every starting point, {study.form.name} gives some {problem.species} seeds that are not above 0, or "
            "has no derivative. Check it and any fixed values or bounds, or give start={'name': value}."
        )
    curve = problem.free & (np.arange(len(problem.free)) < problem.likelihood.curve.stop)
    values, _ = _search.spectrum(slope.coverage, slope.unit, curve)
    return int((values > _search.FLAT**-4).sum(1).max() - (~curve).sum())


def _errors(problem: Problem, best: _search.Found, rank: int) -> np.ndarray:
    """From Fisher's information, as R's nls and glm give them."""
    slope, likelihood = best.slope, problem.likelihood
    errors = (_search.errors_in_units(slope.information, slope.unit, problem.free) * slope.unit)[0]
    freedom = _degrees_of_freedom(problem, rank)
    errors *= math.sqrt(len(problem.rows) / freedom) if math.isfinite(freedom) else 1
    if likelihood.noise.terms and problem.free[-1] and not on_bound(problem, best.vectors[0])[-1]:
        # The noise's parameter is orthogonal to the rest, so its own curvature gives its error.
        step = min(0.01 * errors[-1], (best.vectors[0, -1] - problem.low[-1]) / 2)
        shifted = best.vectors + np.outer([-step, step], np.eye(len(errors))[-1])
        before, after = _search.slopes(problem, shifted, problem.repeated(2)).gradient[:, -1]
        errors[-1] = math.sqrt(2 * step / (after - before)) if after > before else math.nan
    return errors
