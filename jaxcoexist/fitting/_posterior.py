"""Posterior draws from the same likelihood, by NumPyro's No-U-Turn sampler."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

try:
    from numpyro import diagnostics, distributions, infer
except ImportError:
    raise ImportError('fit.posterior needs NumPyro. Install it with pip install ".[bayes]".') from None

from jaxcoexist._compat import quick_compiling
from jaxcoexist.engine import devices
from jaxcoexist.fitting import _cost, _model
from jaxcoexist.fitting._bootstrap import inner_start
from jaxcoexist.fitting._estimate import Estimate
from jaxcoexist.fitting._likelihood import Design, Likelihood, Sample, Vector, take
from jaxcoexist.fitting._request import match
from jaxcoexist.fitting._slopes import slopes
from jaxcoexist.fitting._terms import SD, ZEROS, Scale
from jaxcoexist.fitting._view import View
from jaxcoexist.read._sheets import some

Priors = Mapping[str, distributions.Distribution]
Sampler = Callable[..., tuple[jax.Array, jax.Array]]
# The default prior's standard deviation, in units that each multiply some plant's expected seeds by e.
_PRIOR_WIDTH = 10.0
# The scale of the half-normal prior of a random effect's standard deviation, in the same units.
_PRIOR_SD = 2.0
# Vehtari et al. (2021) ask for these. Past Gelman and Rubin's older limit, the draws are refused.
_GOOD_R_HAT, _GOOD_DRAWS_A_CHAIN, _WORST_R_HAT = 1.01, 100, 1.1


class _Space(NamedTuple):
    """By entry: the bounds, the default prior, and a step of about one standard error."""

    low: np.ndarray
    high: np.ndarray
    free: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    step: np.ndarray

    def vector(self, position: Vector) -> Vector:
        """The working values at a position of the sampler, which is unbounded and starts near zero."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)
        above, below = (jnp.maximum(gap, self.step) for gap in (self.centre - low, high - self.centre))
        between = low + (high - low) * jax.nn.sigmoid(jnp.log(above / below) + position * self.step / above)
        from_low = low + above * jnp.exp(jnp.where(has_low, position, 0) * self.step / above)
        from_high = high - below * jnp.exp(-jnp.where(has_high, position, 0) * self.step / below)
        unbounded = self.centre + self.step * position
        moved = jnp.select([has_low & has_high, has_low, has_high], [between, from_low, from_high], unbounded)
        return jnp.where(self.free, moved, self.centre)


def _space(view: View, estimate: Estimate, priors: Priors) -> _Space:
    problem = estimate.problem
    centre = inner_start(view, estimate)
    slope = slopes(problem, centre[None])
    low, high = problem.low.copy(), problem.high.copy()
    for k, entry in enumerate(problem.likelihood.entries):
        if entry.term.name in priors and entry.covariate is None and problem.free[k]:
            support, scale = priors[entry.term.name].support, entry.term.scale
            least = max(float(getattr(support, "lower_bound", -math.inf)), -math.inf if scale is Scale.PLAIN else 0.0)
            most = min(float(getattr(support, "upper_bound", math.inf)), 1 if scale is Scale.ODDS else math.inf)
            ends = sorted(scale.working([least, most]))
            low[k], high[k] = max(low[k], ends[0]), min(high[k], ends[1])
            if low[k] >= high[k]:
                raise ValueError(f"The prior of {entry.term.name} allows no value within its bounds. Widen either.")
    centre = np.where(problem.free, np.clip(centre, low, high), centre)
    return _Space(low, high, problem.free, centre, _PRIOR_WIDTH * slope.unit[0], slope.step[0])


def _energy(
    likelihood: Likelihood, priors: Priors, space: _Space, design: Design, sample: Sample, position: Vector
) -> jax.Array:
    """Minus the log of the posterior density of the sampler's position."""
    vector, stretch = jax.jvp(space.vector, (position,), (jnp.ones_like(position),))
    log_prior = -0.5 * ((vector - space.centre) / space.width) ** 2
    for term in likelihood.terms:
        own = np.flatnonzero([entry.term is term and entry.covariate is None for entry in likelihood.entries])
        prior = priors.get(term.name)
        if prior is None and term is ZEROS:
            prior = distributions.Uniform()
        elif prior is None and term is SD:
            prior = distributions.HalfNormal(_PRIOR_SD * jnp.sqrt(space.width[-1] / _PRIOR_WIDTH))
        if prior is not None:
            value, slope = jax.jvp(term.scale.natural, (vector[own],), (jnp.ones(len(own)),))
            log_prior = log_prior.at[own].set(prior.log_prob(value) + jnp.log(jnp.abs(slope)))
        elif term.per_neighbor and term.scale is Scale.PLAIN:
            # Flat in the log of large effects. Flat in the effects themselves, it would favour large ones, and
            # Beverton-Holt's yield would rise with them: to twice its estimate, with six kinds of neighbour.
            effect = vector[own] * jnp.resize(jnp.max(jnp.asarray(design.counts), 0), own.shape)
            log_prior = log_prior.at[own].set(-0.5 * ((jnp.arcsinh(effect) / _PRIOR_WIDTH) ** 2 + jnp.log1p(effect**2)))
    # Held entries wander harmlessly, so that all the species share one compilation.
    log_prior = jnp.where(space.free, log_prior + jnp.log(jnp.where(space.free, stretch, 1)), -0.5 * position**2)
    return _cost.cost(likelihood, vector, design, sample) - log_prior.sum()


def _sampler(likelihood: Likelihood, priors: Priors, draws: int, chains: int, warmup: int) -> Sampler:
    """Compiled as a whole, because NumPyro on its own would compile again for each species."""

    def run(key: jax.Array, space: _Space, design: Design, sample: Sample) -> tuple[jax.Array, jax.Array]:
        energy = functools.partial(_energy, likelihood, priors, space, design, sample)
        kernel = infer.NUTS(potential_fn=energy, dense_mass=True, target_accept_prob=0.9)
        lengths = {"num_warmup": warmup, "num_samples": draws, "num_chains": chains}
        sampler = infer.MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
        first, second = jax.random.split(key)
        sampler.run(first, init_params=jax.random.uniform(second, (chains, len(space.free)), minval=-2, maxval=2))
        return space.vector(sampler.get_samples(group_by_chain=True)), sampler.get_extra_fields()["diverging"].sum()

    return jax.jit(run, compiler_options=quick_compiling())


def posterior(view: View, n: int, chains: int, warmup: int, priors: Priors, seed: int) -> pd.DataFrame:
    view.require_values()
    study = view.study
    terms = list(dict.fromkeys(term.name for x in study.likelihoods.values() for term in x.terms))
    priors = {match("parameter", name, terms): prior for name, prior in priors.items()}
    for name, prior in priors.items():
        if not isinstance(prior, distributions.Distribution) or prior.shape():
            raise TypeError(f"The prior of {name} must be a NumPyro distribution of one number, but got {prior!r}.")
    length, estimates = max(math.ceil(n / chains), 4), _model.uncertain(view)
    samplers = {x: _sampler(x, priors, length, chains, warmup) for x in study.likelihoods.values()}
    columns: dict[str, np.ndarray] = {}
    others: dict[str, np.ndarray] = {}
    divergences = {}
    for place, estimate in enumerate(view.everything):
        if any(estimate is other for other in estimates):
            problem, space = estimate.problem, _space(view, estimate, priors)
            with devices.on_host():
                key = jax.random.fold_in(jax.random.key(seed), place)
                found, diverged = samplers[problem.likelihood](key, space, problem.design, take(problem.repeated(1), 0))
            columns |= _model.columns(view, estimate, np.asarray(found))
            others |= _scatter(view, estimate, np.asarray(found))
            divergences[problem.species] = int(diverged)
    table = _model.table_of_draws(view, {name: draws.ravel() for name, draws in columns.items()}, n, seed)
    table.insert(0, "chain", np.repeat(np.arange(1, chains + 1), length)[:n])
    quantiles = {name: np.quantile(draws, [0.025, 0.5, 0.975]).tolist() for name, draws in others.items()}
    checks = _checks(columns | {k: x for k, x in others.items() if k.startswith(f"{SD.name}[")}, divergences, chains)
    table.attrs = {"method": "posterior", "seed": seed, "scatter": quantiles, **checks}
    return table


def _scatter(view: View, estimate: Estimate, vectors: np.ndarray) -> dict[str, np.ndarray]:
    """The draws of the noise's parameters, the zeros and the random effect, which no analysis takes."""
    return {
        x.name: (x.entry.term.scale if x.entry.covariate is None else Scale.PLAIN).natural(vectors[..., x.place])
        for x in view.items()
        if x.estimate is estimate and not x.is_of_curve and estimate.problem.free[x.place]
    }


def _checks(columns: dict[str, np.ndarray], divergences: dict[str, int], chains: int) -> dict[str, object]:
    with np.errstate(all="ignore"):
        r_hat = {name: float(diagnostics.split_gelman_rubin(draws)) for name, draws in columns.items()}
        effective = {name: float(diagnostics.effective_sample_size(draws)) for name, draws in columns.items()}
    cure = "Ask for more draws and a longer warmup, or give firmer priors."
    if apart := [f"{name} ({value:.2f})" for name, value in r_hat.items() if not value <= _WORST_R_HAT]:
        raise ValueError(f"The chains did not converge: R-hat is above {_WORST_R_HAT} for {some(apart, 6)}. {cure}")
    enough = _GOOD_DRAWS_A_CHAIN * chains
    doubts = {
        f"R-hat is above {_GOOD_R_HAT} for": [name for name, value in r_hat.items() if value > _GOOD_R_HAT],
        f"There are fewer than {enough} effective draws of": [k for k, value in effective.items() if value < enough],
        "Some transitions diverged for": [f"{name} ({count})" for name, count in divergences.items() if count],
    }
    if sentences := [f"{doubt} {some(names, 6)}." for doubt, names in doubts.items() if names]:
        warnings.warn(" ".join([*sentences, cure]), stacklevel=4)
    return {"r_hat": r_hat, "effective_draws": effective, "divergences": divergences}
