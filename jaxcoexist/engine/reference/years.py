"""The reference's own environments: its draws are not the engine's."""

from __future__ import annotations

import bisect
import math
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import ParameterSpec, split
from jaxcoexist.env import Markov, Periodic, Series, Steps
from jaxcoexist.env._base import Environment
from jaxcoexist.env._distributions import Distribution


def draw_years(model: Model, count: int, seed: int) -> dict[str, np.ndarray]:
    """The time, and each random or recorded parameter, for so many years.

    A random parameter that differs by patch has only a seed for each year.
    """
    from scipy.signal import lfilter

    years = {" time": np.arange(count, dtype=float)}
    for number, spec in enumerate(split(model)[0].varying):
        value: Environment = getattr(model, spec.name)
        if is_drawn_late(spec):
            years[spec.name] = np.random.default_rng([seed, 1, number]).integers(2**62, size=count)
        elif isinstance(value, Markov):
            years[spec.name] = value.values[_regimes(value, count, seed)]
        elif isinstance(value, Series):
            # Series of one length draw the same rows.
            length, rng = len(value.values), np.random.default_rng([seed, 0, len(value.values)])
            rows = (
                rng.choice(length, count, p=value.weights / value.weights.sum()) if value.resample else np.arange(count)
            )
            years[spec.name] = value.values[rows % length]
        elif not isinstance(value, Periodic | Steps):
            rng, rho, phi = np.random.default_rng([seed, 1, number]), float(value.rho), float(value.autocorrelation)  # type: ignore[attr-defined]
            correlation = rho + (1 - rho) * np.eye(spec.size)
            z = rng.multivariate_normal(np.zeros(spec.size), correlation, count + 1)
            z = lfilter([(1 - phi**2) ** 0.5], [1, -phi], z[1:], axis=0, zi=phi * z[:1])[0].reshape(count, *spec.shape)
            fields = {name: jnp.broadcast_to(getattr(value, name), spec.shape) for name in value._entrywise}
            years[spec.name] = np.asarray(_transform(type(value), fields, z))
    return years


def _regimes(chain: Markov, count: int, seed: int) -> list[int]:
    """Chains with the same matrix take the same path."""
    rng = np.random.default_rng([seed, 2, zlib.crc32(chain.transition.tobytes())])
    limits, path = (
        np.cumsum(chain.transition, axis=1)[:, :-1].tolist(),
        [rng.choice(len(chain.weights), p=chain.weights)],
    )
    for chance in rng.random(count - 1).tolist():
        path.append(bisect.bisect(limits[path[-1]], chance))
    return path


_transform = jax.jit(lambda kind, fields, z: kind._value(kind._prepare(fields), z), static_argnums=0)


def is_drawn_late(spec: ParameterSpec) -> bool:
    return spec.patches is not None and spec.varies_as(Distribution)


def drawing(spec: ParameterSpec, value: Distribution) -> Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """From last year's normals and a seed, this year's normals and the values that they give in each patch."""
    size, phi, tabled = math.prod(spec.local_shape), value.autocorrelation, spec.patches and spec.patches.tabled
    variances, directions = jnp.linalg.eigh(value.rho + (1 - value.rho) * jnp.eye(size))
    root = directions * jnp.sqrt(jnp.maximum(variances, 0))
    fields = {name: getattr(value, name) if tabled else getattr(value, name)[..., None] for name in value._entrywise}
    prepared = value._prepare({name: jnp.broadcast_to(x, spec.leaf_shape) for name, x in fields.items()})

    def draw(last: jax.Array, seed: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = root @ jax.random.normal(jax.random.key(seed), (size, spec.draw_shape[-1]))
        z = phi * last + jnp.sqrt(1 - phi**2) * z.reshape(spec.draw_shape)
        return z, value._value(prepared, z[None])[0]

    return draw


def value_at(value: jax.Array | Periodic | Steps, time: jax.Array, season: jax.Array) -> jax.Array:
    """A schedule is read at the time ``season``, which lies clear of its steps."""
    if isinstance(value, Steps):
        since = (season - value.times % value.period) % value.period
        return value.values[jnp.lexsort((-jnp.arange(len(since)), value.times, since))[0]]
    if isinstance(value, Periodic):
        return value.centre + value.amplitude * jnp.sin(2 * np.pi * (time / value.period + value.phase))
    return value
