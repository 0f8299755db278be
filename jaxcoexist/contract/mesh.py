"""The midpoint rule, which turns an integral projection model into a matrix."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

_COVERAGE: contextvars.ContextVar[list[jax.Array] | None] = contextvars.ContextVar("coverage", default=None)


@contextlib.contextmanager
def recording_coverage() -> Iterator[list[jax.Array]]:
    """A list that gains, for each kernel made meanwhile, the share of it that the mesh holds, as (..., from)."""
    found: list[jax.Array] = []
    token = _COVERAGE.set(found)
    try:
        yield found
    finally:
        _COVERAGE.reset(token)


@dataclass(frozen=True)
class Mesh:
    """Sizes from ``low`` to ``high`` in so many equal classes, to serve as a ``StructuredModel``'s ``stages``.

    Its kernels are scaled so that nobody is lost over the ends. An analysis warns if that is more than a
    small correction.

    >>> Mesh(0, 2, 4).z
    array([0.25, 0.75, 1.25, 1.75])
    """

    low: float
    high: float
    points: int

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"A mesh needs finite ends with low below high, but got {self.low} and {self.high}.")
        if not isinstance(self.points, int | np.integer) or self.points < 2:
            raise ValueError(f"A mesh's points must be a whole number of at least 2, but got {self.points!r}.")

    @property
    def width(self) -> float:
        return float(self.high - self.low) / int(self.points)

    @property
    def z(self) -> Float[np.ndarray, " size"]:
        """The midpoint of each class."""
        return self.low + self.width * (np.arange(self.points) + 0.5)

    def kernel(self, density: Float[jax.Array, "... to from"]) -> Float[jax.Array, "... to from"]:
        """The chance of reaching each class, from a probability density of next year's size at the midpoints."""
        if jnp.ndim(density) < 2 or jnp.shape(density)[-2] != self.points:
            raise ValueError(f"a density must have shape (..., {self.points}, from), but has {jnp.shape(density)}")
        total = jnp.sum(density, axis=-2)
        if (coverage := _COVERAGE.get()) is not None:
            coverage.append(total * self.width)
        return density / total[..., None, :]

    def normal(self, mean: Any, sd: Any) -> Float[jax.Array, "... to from"]:
        """The kernel of a normal size. ``mean`` and ``sd`` are numbers, (from,) or (species, from or 1)."""
        mean, sd = (jnp.atleast_1d(jnp.asarray(x, float))[..., None, :] for x in (mean, sd))
        return self.kernel(jnp.exp(-0.5 * ((self.z[:, None] - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi)))
