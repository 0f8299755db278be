"""One problem's maximum likelihood, with an error and a verdict for each entry."""

from __future__ import annotations

import enum
import functools
import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxcoexist.engine import advice_for, devices
from jaxcoexist.fitting import _cost, _errors
from jaxcoexist.fitting._likelihood import Problem, take
from jaxcoexist.fitting._noise import LogNormal
from jaxcoexist.fitting._search import search
from jaxcoexist.fitting._slopes import FLAT, LANES, slopes, spectrum, unidentified
from jaxcoexist.fitting._starts import starts
from jaxcoexist.fitting._study import Study
from jaxcoexist.numerics import captured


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
    #: Of each entry's Student's t.
    freedom: np.ndarray
    verdicts: list[Verdict]
    #: NaN if no maximum was found.
    log_likelihood: float
    #: How many of the curve's entries the design can tell apart.
    rank: int

    @property
    def parameters(self) -> int:
        return self.rank + int(self.problem.free[self.problem.likelihood.curve.stop :].sum())

    @property
    def is_sound(self) -> bool:
        """Whether there are plants, and a maximum was found for them."""
        return bool(len(self.problem.rows)) and not math.isnan(self.log_likelihood)

    @functools.cached_property
    def _effects_and_cost(self) -> tuple[jax.Array, jax.Array]:
        problem = self.problem
        with devices.on_host():
            kernel = problem.likelihood.compiled(_cost.effects_and_cost)
            return kernel(self.vector, problem.design, take(problem.repeated(1), 0))

    @property
    def effects(self) -> np.ndarray:
        """Each plant's likeliest random effect."""
        problem = self.problem
        return np.asarray(self._effects_and_cost[0]) if problem.likelihood.effect else np.zeros(len(problem.seeds))

    @functools.cached_property
    def quadrature_error(self) -> float:
        """By how much a finer rule changes the log-likelihood."""
        if not (self.problem.likelihood.effect and len(self.problem.rows)):
            return 0.0
        return abs(float(self._effects_and_cost[1]) - slopes(self.problem, self.vector[None]).cost[0])

    @functools.cached_property
    def means(self) -> np.ndarray:
        """Each plant's curve in its own group, without any extra zeros."""
        problem = self.problem
        if not self.is_sound:
            return np.full(len(problem.seeds), np.nan)
        return problem.likelihood.means(self.vector, problem.design, self.effects)


def fits_exactly(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """Whether sigma fell to its floor, so that the data say nothing of the error."""
    sigmas = problem.free & problem.likelihood.among(*LogNormal.terms)
    return np.any(vectors[..., sigmas] < math.log(10 * LogNormal.terms[0].low), -1)


def log_likelihood_of(problem: Problem, cost: float) -> float:
    return float(problem.weights @ problem.likelihood.noise.constant(problem.seeds) - cost)


def estimate(study: Study, problem: Problem) -> Estimate:
    verdicts = np.where(np.isnan(problem.fixed), Verdict.NEVER_SEEN, Verdict.FIXED).astype(object)
    plants, unknown = len(problem.rows), np.full(len(verdicts), np.nan)
    if not plants:
        return Estimate(problem, np.nan_to_num(problem.fixed), unknown, unknown, list(map(Verdict, verdicts)), 0.0, 0)
    guesses = starts(study, problem, LANES)
    check_form(problem, guesses[0])
    rank = _rank(problem, guesses)
    found = search(problem, guesses, problem.repeated(len(guesses)), last_step=1e-4)
    # A converged search beats one that is better only by rounding.
    best = take(found, [int(np.argmin(found.slope.cost - 1e-4 * found.converged))])
    vector, converged = best.vectors[0], bool(best.converged[0])

    verdicts[problem.free] = Verdict.OK if converged else Verdict.NOT_CONVERGED
    verdicts[_errors.on_bound(problem, vector) & converged] = Verdict.ON_BOUND
    verdicts[unidentified(problem, best.slope)[0] & np.isfinite(best.slope.cost[0])] = Verdict.NOT_IDENTIFIED
    too_few = min(plants - rank, _errors.residual_freedom(problem, rank)) <= 0
    if (too_few and problem.free[problem.likelihood.curve.stop :].any()) or fits_exactly(problem, vector):
        verdicts[problem.free], converged = Verdict.NOT_IDENTIFIED, False
    if not converged:
        return Estimate(problem, vector, unknown, unknown, list(map(Verdict, verdicts)), math.nan, rank)
    covariance, freedom = _errors.covariance_and_freedom(problem, vector, rank)
    errors = np.sqrt(np.where(verdicts == Verdict.OK, covariance.diagonal(), np.nan))
    log_likelihood = log_likelihood_of(problem, best.slope.cost[0])
    return Estimate(problem, vector, errors, freedom, list(map(Verdict, verdicts)), log_likelihood, rank)


def check_form(problem: Problem, vector: np.ndarray) -> None:
    """Trace a user's function as it is now, which also makes JAX forget any older trace of its helpers."""
    likelihood, name = problem.likelihood, problem.likelihood.form.name
    if likelihood.form.model:
        return
    try:
        with devices.on_host():
            shape = captured.trace(likelihood.log_mean, vector, take(problem.design, 0))[1].shape
    except Exception as error:
        if advice := advice_for(error):
            raise ValueError(f"{name} {advice}.") from error
        raise ValueError(
            f"{name} failed on one plant's {likelihood.neighbors} counts of neighbours: "
            f"{str(error).partition(chr(10))[0]} Write it with jax.numpy, and declare any parameter that has a value "
            "for each neighbour with the default jc.pairwise(). For one neighbour's count, add an argument such as "
            "weeds='N[weeds]'."
        ) from error
    if shape:
        raise ValueError(f"{name} must give one number, the seeds of one plant, but gives the shape {shape}.")


def _rank(problem: Problem, guesses: np.ndarray) -> int:
    """Taken at the starts, where an estimate that will run off to infinity still counts."""
    slope, form = slopes(problem, guesses), problem.likelihood.form
    if np.isinf(slope.cost).all():
        positive = " Give a term that has a random effect a lower bound of 0." * bool(problem.likelihood.effect)
        raise ValueError(
            f"At every starting point, {form.name} gives some {problem.species} seeds that are not above 0, or has "
            f"no derivative. Check it and any fixed values or bounds, or give start={{'name': value}}.{positive}"
        )
    curve = problem.free & problem.likelihood.among(*form.terms)
    values, _ = spectrum(slope.coverage, slope.unit, curve)
    return int((values > FLAT**-4).sum(1).max() - (~curve).sum())
