"""From an environment's driver, which is a normal, a row of a record or the time, to its value."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.structure import ParameterSpec
from jaxcoexist.env._base import Cycle, Environment
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.numerics.arrays import library


def fields_of(spec: ParameterSpec, leaves: Arrays) -> Arrays:
    return {leaf.partition(".")[2]: leaves[leaf] for leaf in spec.leaf_axes()}


def autoregress(fields: Arrays, last: jax.Array, fresh: jax.Array) -> jax.Array:
    """This year's normals, from last year's and from independent ones."""
    phi = fields["autocorrelation"]
    return phi * last + jnp.sqrt(1 - phi**2) * fresh


def has_table(spec: ParameterSpec) -> bool:
    """Whether its values are read from a table that is costly to make."""
    return spec.environment is not None and spec.environment._prepare is not Environment._prepare


def values(
    spec: ParameterSpec, fields: Arrays, drivers: Float[jax.Array, "year ..."], table: jax.Array | None = None
) -> Float[jax.Array, "year ..."]:
    assert spec.environment is not None
    if spec.varies_as(Distribution):
        drivers = _correlate(spec, fields["rho"], drivers)
    if spec.varies_as(Cycle):
        drivers = jnp.expand_dims(drivers, range(1, 1 + len(spec.shape)))
    found = spec.environment._value(spec.environment._prepare(fields) if table is None else table, drivers)
    return library(found).broadcast_to(found, (len(drivers), *spec.shape))


def _correlate(spec: ParameterSpec, rho: jax.Array, z: jax.Array) -> jax.Array:
    """Between the entries of one patch."""
    size = math.prod(spec.local_shape)
    if size == 1:
        return z
    common = z.mean(axis=tuple(range(1, 1 + len(spec.local_shape))), keepdims=True)
    # The symmetric square root of the correlation matrix: smooth through zero, and valid below it.
    xp = library(rho)
    return xp.sqrt(1 - rho) * (z - common) + xp.sqrt(xp.maximum(1 + (size - 1) * rho, 0)) * common
