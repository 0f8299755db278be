"""The share of all directions that lies between a matrix's columns, as a multiple of one orthant's."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

# Independent scramblings of a Sobol sequence, whose scatter gives the error, and the points in each.
_REPLICATES, _POINTS = 16, 256
# Numbers held at a time.
_CHUNK = 2**21

Matrices = Float[np.ndarray, "matrix n n"]
Shares = Float[np.ndarray, " matrix"]


def cone_size(columns: Matrices, seed: int) -> tuple[Shares, Shares]:
    """2ⁿ P(A⁻¹ z > 0) for standard normal z, and its standard error. Each matrix A must have an inverse."""
    count = columns.shape[-1]
    normals = np.linalg.inv(columns)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    if count <= 3:
        return _exact(normals), np.zeros(len(columns))
    rng = np.random.default_rng(seed)
    points = np.concatenate([qmc.Sobol(count - 1, seed=rng).random(_POINTS) for _ in range(_REPLICATES)])
    means, size = np.empty((len(columns), _REPLICATES)), max(1, _CHUNK // points.size)
    for start in range(0, len(columns), size):
        weights = _weights(_cholesky(normals[start : start + size]), points)
        means[start : start + size] = weights.reshape(-1, _REPLICATES, _POINTS).mean(axis=-1)
    return means.mean(axis=-1), means.std(axis=-1, ddof=1) / _REPLICATES**0.5


def _exact(normals: Matrices) -> Shares:
    """Sheppard's formula, which holds in up to three dimensions."""
    first, second = np.triu_indices(normals.shape[-1], 1)
    correlation = np.clip((normals[:, first] * normals[:, second]).sum(axis=-1), -1, 1)
    return np.maximum(1 + 2 / np.pi * np.arcsin(correlation).sum(axis=-1), 0)


def _cholesky(normals: Matrices) -> Matrices:
    """The factor of the normals' correlations, by QR so as not to square the condition number."""
    upper = np.linalg.qr(normals.mT, mode="r")
    return upper.mT * np.sign(np.diagonal(upper, axis1=-2, axis2=-1))[:, None, :]


def _weights(lower: Matrices, points: Float[np.ndarray, "point n-1"]) -> Float[np.ndarray, "matrix point"]:
    """Genz's method: draw each variable within its bound given the earlier ones, and multiply the chances."""
    count = lower.shape[-1]
    z, weight = np.zeros((len(lower), count, len(points))), np.ones((len(lower), len(points)))
    for k in range(count):
        chance = ndtr((lower[:, k, None, :k] @ z[:, :k])[:, 0] / lower[:, k, k, None])
        weight *= 2 * chance
        if k < count - 1:
            z[:, k] = -ndtri(np.maximum(chance * points[:, k], np.finfo(float).tiny))
    return weight
