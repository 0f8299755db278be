"""Years that each replicate of a cell draws for itself. They are the same for that replicate in every cell."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.structure import ParameterSpec, Structure
from jaxcoexist.engine.forcing import draws, environments
from jaxcoexist.engine.forcing.parameters import Parameters
from jaxcoexist.env import Markov, Series
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.numerics import sampling
from jaxcoexist.numerics.sampling import Stream


def is_drawn(spec: ParameterSpec) -> bool:
    return spec.resampled or spec.varies_as(Distribution)


def stream(
    seed: np.ndarray, name: str, replicates: Int[np.ndarray, " replicate"], shape: tuple[int, ...]
) -> Float[np.ndarray, "6 ... replicate"]:
    return sampling.seeded(np.moveaxis(draws.bits(seed, f"replicate's {name}", replicates, (6, *shape)), 0, -1))


def streams(
    structure: Structure, leaves: dict[str, np.ndarray], seed: np.ndarray, replicates: Int[np.ndarray, " replicate"]
) -> dict[str, Float[np.ndarray, "6 ... replicate"]]:
    """As in the common years, series of one length draw the same row, and so do chains with one matrix."""

    def first(spec: ParameterSpec) -> np.ndarray:
        if spec.varies_as(Distribution):
            return stream(seed, spec.name, replicates, spec.draw_shape)
        if spec.varies_as(Markov):
            return stream(seed, f"regime by {leaves[f'{spec.name}.transition'].tolist()}", replicates, ())
        return stream(seed, f"row of {len(leaves[f'{spec.name}.weights'])}", replicates, ())

    return {spec.name: first(spec) for spec in structure.varying if is_drawn(spec)}


def following(
    structure: Structure, parameters: Parameters, drivers: Arrays, streams: dict[str, Stream]
) -> tuple[Arrays, dict[str, Stream]]:
    """The drivers and the streams a year later."""
    drivers, streams = dict(drivers), dict(streams)
    for spec in structure.varying:
        name, fields, last = spec.name, parameters.fields(spec), drivers[spec.name]
        if spec.varies_as(Distribution):
            streams[name], fresh = sampling.normal(streams[name])
            drivers[name] = environments.autoregress(fields, last, fresh)
        elif spec.resampled:
            streams[name], u = sampling.uniform(streams[name])
            weights = fields["transition"][last] if spec.varies_as(Markov) else fields["weights"]
            drivers[name] = _chosen(weights, u).astype(last.dtype)
        else:
            drivers[name] = (last + 1) % len(fields["weights"]) if spec.varies_as(Series) else last + 1
    return drivers, streams


def _chosen(weights: jax.Array, u: jax.Array) -> jax.Array:
    limits = jnp.cumsum(weights)
    return (u * limits[-1] >= limits[:-1]).sum()
