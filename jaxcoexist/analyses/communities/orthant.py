"""The share of all directions that lies between a matrix's columns, as a multiple of one orthant's.

Competitors leave a share far too small for SciPy's normal integral, whose tolerance is absolute. So a narrow cone is
integrated over its own cross-section, and a wide or uneven one by Botev's (2017) minimax tilting.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erfcx, gammaln, log_ndtr, ndtri_exp
from scipy.stats import qmc

# Independent scramblings of a Sobol sequence, whose scatter gives the error, and the points in each.
_REPLICATES, _POINTS = 16, 256
# Numbers held at a time.
_CHUNK = 2**21
# Below this relative error, the second method is not tried.
_GOOD_ENOUGH = 1e-3
# Any tilt gives an unbiased estimate, so it need only be near the best.
_MOST_ROUNDS, _NEAR_BEST = 200, 1e-3

Matrices = Float[np.ndarray, "matrix n n"]
Shares = Float[np.ndarray, " matrix"]
Points = Float[np.ndarray, "point n"]
LogWeights = Float[np.ndarray, "matrix point"]


class Size(NamedTuple):
    value: Shares
    relative_error: Shares

    @classmethod
    def of(cls, log_weights: LogWeights) -> Size:
        peak = log_weights.max(axis=-1)
        means = np.exp(log_weights - peak[:, None]).reshape(-1, _REPLICATES, _POINTS).mean(axis=-1)
        mean = means.mean(axis=-1)
        return cls(np.exp(peak) * mean, means.std(axis=-1, ddof=1) / mean / _REPLICATES**0.5)


def cone_size(columns: Matrices, seed: int) -> Size:
    """2ⁿ P(A⁻¹ z > 0) for standard normal z. Each matrix A has columns of unit length, and an inverse."""
    count = columns.shape[-1]
    if count <= 3 or not len(columns):
        return Size(_solid_angle(columns), np.zeros(len(columns)))
    rng = np.random.default_rng(seed)
    points = np.concatenate([qmc.Sobol(count, seed=rng).random(_POINTS) for _ in range(_REPLICATES)])
    points, size = np.maximum(points, np.finfo(float).eps), max(1, _CHUNK // points.size)
    parts = [_better_estimate(columns[start : start + size], points) for start in range(0, len(columns), size)]
    return Size(*map(np.concatenate, zip(*parts, strict=True)))


def _better_estimate(columns: Matrices, points: Points) -> Size:
    found = Size.of(_over_the_cross_section(columns, points))
    if len(rough := np.flatnonzero(found.relative_error > _GOOD_ENOUGH)):
        bounds = _triangular(columns[rough])
        tilted = Size.of(_over_tilted_normals(bounds, _tilt(bounds), points))
        better = tilted.relative_error < found.relative_error[rough]
        for old, new in zip(found, tilted, strict=True):
            old[rough[better]] = new[better]
    return found


def _over_the_cross_section(columns: Matrices, points: Points) -> LogWeights:
    """The normal density integrated along the ray through each of some even mixtures of the columns."""
    count = columns.shape[-1]
    mixtures = np.log(points) / np.log(points).sum(axis=-1, keepdims=True)
    constant = (count - 1) * np.log(2) + gammaln(count / 2) - gammaln(count) - count / 2 * np.log(np.pi)
    lengths = np.linalg.norm(columns @ mixtures.T, axis=-2)
    return constant + np.linalg.slogdet(columns).logabsdet[:, None] - count * np.log(lengths)


def _solid_angle(columns: Matrices) -> Shares:
    """Exact in up to three dimensions; in three it is Van Oosterom and Strackee's formula."""
    count = columns.shape[-1]
    first, second = np.triu_indices(count, 1)
    volume, cosines = abs(np.linalg.det(columns)), (columns[..., first] * columns[..., second]).sum(axis=(-2, -1))
    angle = 2 * np.arctan2(volume, 1 + cosines) if count == 3 else np.arctan2(volume, cosines)
    return angle / (np.pi / 2)


def _triangular(columns: Matrices) -> Matrices:
    """A lower triangular B with a unit diagonal, for which B z > 0 is the same cone, rotated."""
    lower = np.linalg.qr(np.linalg.inv(columns).mT).R.mT
    diagonal = np.diagonal(lower, axis1=-2, axis2=-1)
    return lower * np.sign(diagonal)[:, None, :] / abs(diagonal)[:, :, None]


def _hazard(t: np.ndarray) -> np.ndarray:
    """The normal density over the normal distribution function."""
    return np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))


def _solve(matrices: Matrices, right: Float[np.ndarray, "matrix n"]) -> Float[np.ndarray, "matrix n"]:
    """Zero for a matrix that rounding has made singular, so that it does not stop the others."""
    usable, found = np.isfinite(np.linalg.slogdet(matrices).logabsdet), np.zeros(right.shape)
    found[usable] = np.linalg.solve(matrices[usable], right[usable][..., None])[..., 0]
    return found


def _tilt(bounds: Matrices) -> Float[np.ndarray, "matrix n"]:
    """The means to draw from, (B - I)ᵀ h. With h the hazard at t, the best solves t + h = B Bᵀ h."""
    identity = np.eye(bounds.shape[-1])
    coupling, t = bounds @ bounds.mT - identity, np.zeros(bounds.shape[:-1])
    for _ in range(_MOST_ROUNDS):
        h = _hazard(t)
        residual, fall = (coupling @ h[..., None])[..., 0] - t, h * (t + h)
        step = _solve(identity + coupling * fall[:, None, :], residual)
        # The equation is the gradient of a convex function of h, so Newton's decrement damps the step. Where a
        # bound hardly binds, h is flat and hides a long step.
        decrement = np.sqrt(abs((residual * fall * step).sum(axis=-1)))
        length = np.maximum(decrement, (abs(step) / (1 + abs(t))).max(axis=-1))[:, None]
        if not (searching := length > _NEAR_BEST).any():
            break
        t += np.where(searching, step / (1 + length), 0)
    return (_hazard(t)[:, None, :] @ (bounds - identity))[:, 0]


def _over_tilted_normals(bounds: Matrices, tilt: Float[np.ndarray, "matrix n"], points: Points) -> LogWeights:
    """Draw each variable within the bound that the earlier ones set, and multiply the chances."""
    count = bounds.shape[-1]
    z, total = np.zeros((len(bounds), count, len(points))), np.zeros((len(bounds), len(points)))
    log_points = np.log(points)
    for k in range(count):
        mean = tilt[:, k, None]
        log_chance = log_ndtr(mean + (bounds[:, k, None, :k] @ z[:, :k])[:, 0])
        z[:, k] = mean - ndtri_exp(log_chance + log_points[:, k])
        total += log_chance + mean * (mean / 2 - z[:, k])
    return total + count * np.log(2)
