"""Where those who leave a patch arrive. Only a matrix that the user gave is ever held as a matrix."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcoexist.declared import Parameter, as_numbers

ByPatch = Float[jax.Array, "... patch"]
# A kernel with more weights than this is quicker by Fourier transform.
_MOST_SHIFTS = 32
# Shares that were meant to sum to 1 may exceed it by rounding, in float32 too.
_ROUNDING = 1e-6


def mean_over_patches(x: ByPatch) -> Float[jax.Array, "... 1"]:
    """As a product with a vector, which XLA does several times as fast as a sum."""
    count = x.shape[-1]
    return (x.reshape(-1, count) @ jnp.ones(count, x.dtype) / count).reshape(*x.shape[:-1], 1)


@dataclass(frozen=True)
class Spread:
    """Evenly over all the patches, which lie on a ring or a grid of this shape."""

    shape: tuple[int, ...]
    # As bytes, so that a spread can key a cache.
    content: bytes = field(default=b"", repr=False)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def digest(self) -> str:
        return f"{self!r} {hashlib.sha256(self.content).hexdigest()}"

    @property
    def arriving(self) -> np.ndarray:
        """The share of those who leave each patch that arrive anywhere."""
        return np.ones(1)

    def arrivals(self, leaving: ByPatch) -> ByPatch:
        return mean_over_patches(leaving)

    def disperse(self, x: ByPatch, fraction: jax.Array) -> ByPatch:
        return (1 - fraction) * x + fraction * self.arrivals(x)

    def flow(self, x: ByPatch, rate: jax.Array) -> ByPatch:
        """What dispersal adds to the rate of change, in continuous time."""
        return rate * (self.arrivals(x) - x)


class _Matrix(Spread):
    @property
    def arriving(self) -> np.ndarray:
        return np.frombuffer(self.content).reshape(self.count, self.count).sum(axis=0)

    def arrivals(self, leaving: ByPatch) -> ByPatch:
        return leaving @ jnp.asarray(np.frombuffer(self.content).reshape(self.count, self.count).T, leaving.dtype)


class _Kernel(Spread):
    """``content`` has the share that moves by each offset, with no movement first."""

    @property
    def arriving(self) -> np.ndarray:
        return np.frombuffer(self.content).sum(keepdims=True)

    def arrivals(self, leaving: ByPatch) -> ByPatch:
        weights, axes = np.frombuffer(self.content).reshape(self.shape), tuple(range(-len(self.shape), 0))
        laid_out = leaving.reshape(*leaving.shape[:-1], *self.shape)
        if np.count_nonzero(weights) <= _MOST_SHIFTS:
            moved = (float(weights[tuple(k)]) * jnp.roll(laid_out, k.tolist(), axes) for k in np.argwhere(weights))
            return sum(moved, jnp.zeros_like(laid_out)).reshape(leaving.shape)
        # The transform sees shares, which cannot all underflow. Its rounding must not make a density negative.
        total = laid_out.sum(axis=axes, keepdims=True)
        spectrum = jnp.fft.rfftn(laid_out / jnp.where(total > 0, total, 1), axes=axes)
        spectrum = spectrum * jnp.broadcast_to(np.fft.rfftn(weights), spectrum.shape).astype(spectrum.dtype)
        return (total * jnp.abs(jnp.fft.irfftn(spectrum, self.shape, axes))).reshape(leaving.shape)


def by_matrix(given: Any, shape: tuple[int, ...]) -> Spread:
    shares, count = as_numbers("dispersal", given), math.prod(shape)
    if shares.shape != (count, count):
        raise ValueError(f"A dispersal matrix must be {count} x {count}, as (to, from), but has shape {shares.shape}.")
    Parameter(0, 0).check("dispersal", shares)
    totals = shares.sum(axis=0)
    if totals.max() > 1 + _ROUNDING:
        cure = " Its rows do, so transpose it." if shares.sum(axis=1).max() <= 1 + _ROUNDING else ""
        raise ValueError(
            f"dispersal creates individuals: column {totals.argmax() + 1} sums to {totals.max():.6g}. The matrix is "
            f"(to, from), so each column must sum to at most 1.{cure}"
        )
    return _Matrix(shape, (shares / np.maximum(totals, 1)).tobytes())


def by_kernel(given: Any, shape: tuple[int, ...]) -> Spread:
    weights = _of_distance(given, shape) if callable(given) else _centred(as_numbers("kernel", given), shape)
    return _Kernel(shape, weights.tobytes())


def _of_distance(function: Callable[[np.ndarray], Any], shape: tuple[int, ...]) -> np.ndarray:
    offsets = np.meshgrid(*(np.minimum(np.arange(n), n - np.arange(n)) for n in shape), indexing="ij")
    weights = as_numbers("kernel", function(np.sqrt(np.square(offsets).sum(axis=0))))
    Parameter(0, 0).check("kernel", weights)
    if weights.shape != shape or not weights.any():
        raise ValueError("kernel must return one weight for each distance that it is given, and not all of them 0.")
    return weights / weights.sum()


def _centred(shares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if shares.ndim != len(shape) or not all(n % 2 for n in shares.shape):
        raise ValueError(
            f"kernel has shape {shares.shape}, and the patches have shape {shape}. It needs as many axes as they "
            "have, each of odd length, with the home patch in the middle. For a grid, pass shape=(rows, columns)."
        )
    Parameter(0, 0).check("kernel", shares)
    if shares.sum() > 1 + _ROUNDING:
        raise ValueError(f"kernel creates individuals: it sums to {shares.sum():.6g}. Divide it by its sum.")
    weights = np.zeros(shape)
    places = np.ix_(*((np.arange(n) - n // 2) % size for n, size in zip(shares.shape, shape, strict=True)))
    np.add.at(weights, places, shares / max(shares.sum(), 1))
    return weights
