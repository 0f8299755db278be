"""The cost's gradient and curvature, which steer a search and say what the data can identify."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxcoexist.engine import devices
from jaxcoexist.fitting import _cost
from jaxcoexist.fitting._likelihood import Design, Likelihood, Problem, Result, Sample, Scalar, Vector, take
from jaxcoexist.fitting._noise import Seeds
from jaxcoexist.fitting._terms import ZEROS

Vectors = Float[np.ndarray, "search entry"]
Matrices = Float[np.ndarray, "search entry entry"]

#: Searches in one call. A call lasts as long as its slowest search, and one size means one compilation.
LANES = 16
#: An entry is not identified if its standard error is more than this many units (see ``Slope.unit``).
FLAT = 100.0


class Slope(NamedTuple):
    """The cost about a point."""

    cost: Float[np.ndarray, " search"]
    gradient: Vectors
    #: Fisher's information. For the noise's entries it is the sum of squared scores, and with extra zeros or a
    #: random effect it is approximate.
    information: Matrices
    #: The same with no plant counting for more than 1, so that a lack of noise cannot hide a gap in the design.
    coverage: Matrices
    #: The change in an entry that multiplies the most affected plant's expected seeds by e.
    unit: Vectors

    @property
    def step(self) -> Vectors:
        """An entry's standard error if the others were known, and at most a unit."""
        return 1 / np.sqrt(np.maximum(np.einsum("sii->si", self.information), self.unit**-2.0))


def _gram(rows: jax.Array, weights: jax.Array | np.ndarray) -> jax.Array:
    return (rows.T * weights) @ rows


def _unit(rows: jax.Array) -> jax.Array:
    reach = jnp.max(jnp.abs(rows), 0)
    return 1 / jnp.where(reach > 1e-100, reach, 1)


def _information(likelihood: Likelihood, vector: Vector, plant: Design, seeds: Seeds, log_mean: Scalar) -> Scalar:
    """About one plant's log mean. A zero counts only as far as it is not an extra one."""
    spread = likelihood.spread(vector, plant)
    information = likelihood.noise.information(log_mean, spread)
    if not likelihood.zeros:
        return information
    ordinary = likelihood.noise.log_density(seeds, log_mean, spread)
    share = jax.nn.sigmoid(ordinary - jnp.log(likelihood.working(ZEROS, vector, plant))) * likelihood.noise.gap
    return information * jnp.where(seeds.number > 0, 1, share)


def _of_zeros(likelihood: Likelihood, vector: Vector, design: Design, sample: Sample) -> tuple[jax.Array, jax.Array]:
    """The coverage and the units of the entries for extra zeros."""
    own = likelihood.among(ZEROS)
    rows = jax.vmap(jax.grad(lambda x, plant: likelihood.natural(ZEROS, x, plant)), (None, 0))(vector, design)[:, own]
    entries = [entry for entry in likelihood.entries if entry.term is ZEROS]
    # A slope's unit multiplies some plant's odds by e.
    loads = [rows[:, k] if x.covariate is None else design.covariates[:, x.covariate] for k, x in enumerate(entries)]
    return _gram(rows, sample.weights), _unit(jnp.stack(loads, 1))


def _slope(likelihood: Likelihood, design: Design, vector: Vector, sample: Sample) -> tuple[jax.Array, ...]:
    design, sample = _cost.without_absent(design, sample)
    weights, effects = sample.weights, jnp.zeros(len(design.group))
    if likelihood.effect:
        around = _cost.peak(likelihood, vector, design, sample)
        effects = _cost.effects_at(around.place, vector, design, sample)
    log_means, (jacobian, by_effect) = jax.vmap(jax.value_and_grad(likelihood.log_mean, (0, 2)), (None, 0, 0))(
        vector[likelihood.curve], design, effects
    )
    each = (vector, design, sample.seeds, log_means)
    densities, (scores, by_mean) = jax.vmap(jax.value_and_grad(likelihood.log_density, (0, 3)), (None, 0, 0, 0))(*each)
    scores = scores[:, likelihood.curve.stop : len(vector) - bool(likelihood.effect)]
    own = jax.vmap(_information, (None, None, 0, 0, 0))(likelihood, *each)
    spreads = int(likelihood.among(*likelihood.noise.terms).sum())
    information = [_gram(jacobian, weights * own), _gram(scores, weights)]
    blocks = [(_gram(jacobian, weights * jnp.minimum(own, 1)), _unit(jacobian)), (jnp.eye(spreads), jnp.ones(spreads))]
    if likelihood.zeros:
        blocks.append(_of_zeros(likelihood, vector, design, sample))
    if likelihood.effect:
        cost, gradient = jax.value_and_grad(_cost.marginal_cost, 1)(
            likelihood, vector, design, sample, around, likelihood.effect.nodes
        )
        # As in a linear mixed model, a group's effect takes up part of what its plants say about the curve.
        times = _cost.times_drawn(likelihood, design, sample)
        about_effect = _cost.by_group(likelihood, design, sample, own * by_effect**2)
        shared = _cost.by_group(likelihood, design, sample, (own * by_effect)[:, None] * jacobian)
        kept = 1 / (1 + vector[-1] * about_effect)
        information[0] -= _gram(shared, times * vector[-1] * kept)
        information.append(_gram((about_effect * kept)[:, None], times / 2))
        unit = _unit(by_effect[:, None]) ** 2
        blocks.append((jnp.diag(unit**-2), unit))
    else:
        cost, gradient = -weights @ densities, -jnp.concatenate([(weights * by_mean) @ jacobian, weights @ scores])
    coverage, units = zip(*blocks, strict=True)
    return cost, gradient, block_diag(*information), block_diag(*coverage), jnp.concatenate(units)


def _slopes(likelihood: Likelihood, design: Design, vectors: jax.Array, samples: Sample) -> tuple[jax.Array, ...]:
    return jax.vmap(lambda vector, sample: _slope(likelihood, design, vector, sample))(vectors, samples)


def in_lanes(kernel: Callable[..., Result], problem: Problem, first: np.ndarray, *batched: object) -> Result:
    """A kernel's results for every row of its batched arguments, as NumPy arrays."""
    count, compiled = len(first), problem.likelihood.compiled(kernel)
    with devices.on_host():
        design = jax.device_put(problem.design)
        groups = (np.minimum(np.arange(start, start + LANES), count - 1) for start in range(0, count, LANES))
        results = [compiled(design, *take((first, *batched), group)) for group in groups]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def slopes(problem: Problem, vectors: Vectors, samples: Sample | None = None) -> Slope:
    """By default for the data. Where the cost or a derivative is no number, the cost is infinite and the rest 0."""
    samples = problem.repeated(len(vectors)) if samples is None else samples
    slope, free = Slope(*map(np.asarray, in_lanes(_slopes, problem, vectors, samples))), problem.free
    gradient, unit = np.where(free, slope.gradient, 0), np.where(free, slope.unit, 1)
    information, coverage = (np.where(np.outer(free, free), x, 0) for x in (slope.information, slope.coverage))
    with np.errstate(all="ignore"):
        sound = np.isfinite(slope.cost + (gradient + (information + coverage).sum(1) + unit + 1 / unit).sum(1))
    gradient[~sound], information[~sound], coverage[~sound], unit[~sound] = 0, 0, 0, 1
    return Slope(np.where(sound, slope.cost, np.inf), gradient, information, coverage, unit)


def outer(vectors: Vectors) -> Matrices:
    return vectors[:, :, None] * vectors[:, None, :]


def spectrum(matrices: Matrices, unit: Vectors, among: np.ndarray) -> tuple[Vectors, Matrices]:
    """Eigenvalues and eigenvectors in units. Entries not ``among`` those wanted get the eigenvalue 1."""
    among = np.broadcast_to(among, unit.shape)
    return np.linalg.eigh(matrices * outer(unit * among) + np.eye(unit.shape[1]) * ~among[:, None, :])


def inverse(matrices: Matrices, unit: Vectors, among: np.ndarray) -> Matrices:
    """Covariances, which are huge rather than undefined along a direction that has no information."""
    values, axes = spectrum(matrices, unit, among)
    return (axes / np.maximum(values, FLAT**-6)[:, None, :]) @ axes.mT * outer(unit * among)


def unidentified(problem: Problem, slope: Slope) -> np.ndarray:
    """The entries that others can stand in for, and those whose estimates ran off to infinity."""
    variances = np.einsum("sii->si", inverse(slope.coverage, slope.unit, problem.free))
    return problem.free & (variances > (FLAT * slope.unit) ** 2)
