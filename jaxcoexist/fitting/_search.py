"""Many searches for a maximum likelihood at once, and the checks of where they ended.

Optimistix's BFGS does the searching. It knows no bounds and starts with no idea of scale, so it works in
coordinates that cannot leave the bounds and in which the likelihood is nearly round.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxcoexist.fitting._likelihood import Design, Likelihood, Problem, Sample, Vector

Vectors = Float[np.ndarray, "search entry"]
Matrices = Float[np.ndarray, "search entry entry"]
Result = TypeVar("Result")

#: Searches in one call. A call lasts as long as its slowest search, and one size means one compilation.
LANES = 16
#: An entry is not identified if its standard error is more than this many units (see ``Slope.unit``).
FLAT = 100.0
# A search has converged when a Newton step would add less than this to the log-likelihood.
_MOST_GAIN = 1e-5
# If BFGS stops too soon, as it can just inside a bound, it is begun afresh with new coordinates and more patience.
_MOST_STEPS, _ROUNDS = 80, 5
# A search begins at least this many standard errors from a bound, and one that ends within the second is on it.
_CLEARANCE, _TOUCHING = 0.3, 1e-3


class Slope(NamedTuple):
    """The cost about a point."""

    cost: Float[np.ndarray, " search"]
    gradient: Vectors
    #: Fisher's information. For the noise's own parameter it is the sum of squared scores.
    information: Matrices
    #: The same with no plant counting for more than 1, so that a lack of noise cannot hide a gap in the design.
    coverage: Matrices
    #: The change in an entry that multiplies the most affected plant's expected seeds by e.
    unit: Vectors

    @property
    def step(self) -> Vectors:
        """An entry's standard error if the others were known, and at most a unit."""
        return 1 / np.sqrt(np.maximum(np.einsum("sii->si", self.information), self.unit**-2.0))


class Found(NamedTuple):
    vectors: Vectors
    slope: Slope
    converged: np.ndarray


class _Box(NamedTuple):
    """A smooth map from all numbers onto the bounded range, after Box (1966). A bound is reached at zero."""

    low: Vectors
    high: Vectors
    unit: Vectors

    def _parts(self, library: ModuleType) -> tuple[Any, Any, Any, Any]:
        has_low, has_high = library.isfinite(self.low), library.isfinite(self.high)
        both, one = has_low & has_high, has_low ^ has_high
        anchor = library.where(has_low, self.low, library.where(has_high, self.high, 0))
        # Past a tenth of a unit from a lone bound the map is exponential, which straightens Beverton-Holt's ridge.
        outward = library.where(has_low, 0.1, -0.1) * self.unit
        return both, one, anchor, library.where(both, self.high - self.low, library.where(one, outward, self.unit))

    def inside(self, free: Any, library: ModuleType = np) -> Any:
        both, one, anchor, size = self._parts(library)
        away = library.sinh(library.where(one, free, 0) / 2) ** 2
        return anchor + size * library.where(both, library.sin(free) ** 2, library.where(one, away, free))

    def outside(self, vectors: Vectors) -> Vectors:
        both, one, anchor, size = self._parts(np)
        share = (vectors - anchor) / size
        root = np.sqrt(np.abs(share))
        return np.where(both, np.arcsin(np.minimum(root, 1)), np.where(one, 2 * np.arcsinh(root), share))


def _slopes(likelihood: Likelihood, design: Design, vectors: jax.Array, samples: Sample) -> Slope:
    def one(vector: Vector, sample: Sample) -> Slope:
        noise, spread, weights = likelihood.noise, vector[likelihood.spread], jnp.asarray(sample.weights)
        log_means, jacobian = jax.vmap(jax.value_and_grad(likelihood.log_mean), (None, 0))(
            vector[likelihood.curve], design
        )
        densities, (by_mean, by_spread) = jax.vmap(jax.value_and_grad(noise.log_density, (1, 2)), (0, 0, None))(
            sample.seeds, log_means, spread
        )
        information = noise.information(log_means, spread)
        reach = jnp.max(jnp.abs(jacobian) * (weights > 0)[:, None], 0)
        parts: Any = (
            -weights @ densities,
            -jnp.concatenate([(weights * by_mean) @ jacobian, weights @ by_spread]),
            block_diag((jacobian.T * weights * information) @ jacobian, (by_spread.T * weights) @ by_spread),
            block_diag((jacobian.T * weights * jnp.minimum(information, 1)) @ jacobian, jnp.eye(len(spread))),
            jnp.concatenate([1 / jnp.where(reach > 1e-100, reach, 1), jnp.ones(len(spread))]),
        )
        return Slope(*parts)

    return jax.vmap(one)(vectors, samples)


def _descend(
    likelihood: Likelihood,
    design: Design,
    origins: jax.Array,
    bases: jax.Array,
    boxes: _Box,
    samples: Sample,
    last_steps: np.ndarray,
) -> jax.Array:
    import optimistix

    def one(origin: Vector, basis: jax.Array, box: _Box, sample: Sample, last_step: Any) -> Vector:
        def cost(steps: Vector, _: None) -> jax.Array:
            return likelihood.cost(box.inside(origin + basis @ steps, jnp), design, sample)

        solver: optimistix.BFGS = optimistix.BFGS(rtol=0.0, atol=last_step)
        steps = optimistix.minimise(cost, solver, jnp.zeros_like(origin), max_steps=_MOST_STEPS, throw=False).value
        return origin + basis @ steps

    return jax.vmap(one)(origins, bases, boxes, samples, last_steps)


@functools.cache
def quick_compiling() -> dict[str, bool] | None:
    """Compiling outlasts a thousand refits, and XLA's older CPU emitters halve it. Not every release has them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return None
    return options if jax.default_backend() == "cpu" else None


@functools.cache
def _compiled(kernel: Callable[..., Result]) -> Callable[..., Result]:
    return jax.jit(kernel, static_argnums=0, compiler_options=quick_compiling())


def _in_lanes(kernel: Callable[..., Result], problem: Problem, *batched: Any) -> Result:
    count = len(batched[0])
    with jax.enable_x64(True):
        design = jax.device_put(problem.design)
        groups = (np.minimum(np.arange(first, first + LANES), count - 1) for first in range(0, count, LANES))
        results = [_compiled(kernel)(problem.likelihood, design, *take(batched, group)) for group in groups]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def take(batch: Result, chosen: Any) -> Result:
    return jax.tree.map(lambda array: array[chosen], batch)


def slopes(problem: Problem, vectors: Vectors, samples: Sample) -> Slope:
    """Where the cost or its derivatives are not numbers, the cost is infinite and the rest is harmless."""
    slope = _in_lanes(_slopes, problem, vectors, samples)
    free = problem.free
    gradient, unit = np.where(free, slope.gradient, 0), np.where(free, slope.unit, 1)
    information, coverage = (np.where(np.outer(free, free), x, 0) for x in (slope.information, slope.coverage))
    sound = np.isfinite(slope.cost + (gradient + information.sum(1) + unit + 1 / unit).sum(1))
    gradient[~sound], information[~sound], coverage[~sound], unit[~sound] = 0, 0, 0, 1
    return Slope(np.where(sound, slope.cost, np.inf), gradient, information, coverage, unit)


def _outer(vectors: Vectors) -> Matrices:
    return vectors[:, :, None] * vectors[:, None, :]


def spectrum(matrices: Matrices, unit: Vectors, among: np.ndarray) -> tuple[Vectors, Matrices]:
    """Eigenvalues and eigenvectors in units. Entries not ``among`` those wanted get the eigenvalue 1."""
    among = np.broadcast_to(among, unit.shape)
    return np.linalg.eigh(matrices * _outer(unit * among) + np.eye(unit.shape[1]) * ~among[:, None, :])


def errors_in_units(matrices: Matrices, unit: Vectors, among: np.ndarray) -> Vectors:
    """Standard errors, which are huge rather than undefined along a direction that has no information."""
    values, vectors = spectrum(matrices, unit, among)
    return np.sqrt(np.sum(vectors**2 / np.maximum(values, FLAT**-6)[:, None, :], 2))


def unidentified(problem: Problem, slope: Slope) -> np.ndarray:
    """The entries that others can stand in for, and those whose estimates ran off to infinity."""
    return problem.free & (errors_in_units(slope.coverage, slope.unit, problem.free) > FLAT)


def _one_round(problem: Problem, vectors: Vectors, slope: Slope, samples: Sample, last_step: float) -> Vectors:
    free = problem.free
    low, high = np.where(free, problem.low, -np.inf), np.where(free, problem.high, np.inf)
    box = _Box(*np.broadcast_arrays(low, high, slope.unit))
    # On a bound the map is flat, and a search would never leave it.
    clearance = np.minimum(_CLEARANCE * slope.step, (high - low) / 4)
    origins = box.outside(np.clip(vectors, low + clearance, high - clearance))
    # These differences only shape the coordinates, so they need not be exact.
    before, here, after = (box.inside(origins + shift) for shift in (-1e-3, 0, 1e-3))
    stretch, bend = (after - before) / 2e-3, (after - 2 * here + before) / 1e-6
    near_bound = np.minimum(here - low, high - here) < 2 * slope.step
    own = 1 + np.where(near_bound, np.maximum(slope.gradient * bend, 0), 0)
    values, axes = np.linalg.eigh(slope.information * _outer(stretch) + own[:, None, :] * np.eye(len(free)))
    bases = free[:, None] * axes / np.sqrt(np.maximum(values, 1))[:, None, :]
    ends = box.inside(_in_lanes(_descend, problem, origins, bases, box, samples, np.full(len(vectors), last_step)))
    return np.where(free & np.isfinite(ends).all(1, keepdims=True), ends, vectors)


def _judge(problem: Problem, vectors: Vectors, slope: Slope) -> Found:
    """Settle on the bounds that were reached, and check the conditions for a maximum whatever the optimiser said."""
    bound = np.where(slope.gradient > 0, problem.low, problem.high)
    pressed = problem.free & (np.abs(vectors - bound) < _TOUCHING * slope.step)
    settled = np.where(pressed, bound, vectors)
    values, axes = spectrum(slope.information, slope.unit, problem.free & ~pressed)
    pull = np.einsum("si,sij->sj", slope.gradient * slope.unit * ~pressed, axes)
    gain = np.sum(pull**2 / np.maximum(values, FLAT**-2) / 2 + slope.gradient * (vectors - settled), 1)
    return Found(settled, slope, np.isfinite(slope.cost) & (gain < _MOST_GAIN))


def search(problem: Problem, starts: Vectors, samples: Sample, last_step: float) -> Found:
    """Maximise the likelihood of each sample, from its own start or from one that all share.

    BFGS stops once its steps are shorter than ``last_step`` standard errors.
    """
    count = len(np.asarray(samples.weights))
    with np.errstate(all="ignore"):
        # The samples are much like the data, whose slope serves to shape the first round's coordinates.
        first = take((starts, slopes(problem, starts, problem.repeated(len(starts)))), np.arange(count) % len(starts))
        found = Found(*first, np.zeros(count, bool))
        for attempt in range(_ROUNDS):
            going = np.flatnonzero(~found.converged & np.isfinite(found.slope.cost))
            if not len(going):
                break
            theirs = take(samples, going)
            ends = _one_round(problem, found.vectors[going], take(found.slope, going), theirs, last_step / 10**attempt)
            judged = _judge(problem, ends, slopes(problem, ends, theirs))
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(judged), strict=True):
                whole[going] = part
    return found
