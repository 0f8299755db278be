"""A parameter's values by patch: read from a user's table, or drawn as a random field."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract import species
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import Target, leaves
from jaxcoexist.declared import Labelled, labelled, suggest
from jaxcoexist.env._base import Environment
from jaxcoexist.env._distributions import Distribution


def target_of(model: Model, name: str) -> Target:
    """What a key of ``patches`` names: a parameter, or a field of its environment such as ``"Y.mu"``."""
    known = {
        own: Target(own, (), model._shape(own), parameter, parameter.species_axes)
        for own, parameter in model._parameters().items()
    }
    for leaf, target in leaves(model).items():
        owner, _, field = leaf.partition(".")
        if field and field in getattr(model, owner)._entrywise:
            known[leaf] = target
    if name not in known:
        raise ValueError(
            f"patches names {name!r}, which cannot differ by patch.{suggest(str(name), known)} "
            f"In this {type(model).__name__} these can: {', '.join(known)}."
        )
    return known[name]


def table(model: Model, name: str, given: Any) -> np.ndarray:
    """A table with one row a patch, checked and turned so that patches come last."""
    target, label = target_of(model, name), f"patches[{name!r}]"
    if "patch" in getattr(given, "dims", ()):
        given = given.transpose("patch", ...)
    found = labelled(label, given)
    if isinstance(given, Mapping) and _names_species(found.axes[0], model):
        found = Labelled(np.moveaxis(found.numbers, -1, 0), (found.axes[-1], *found.axes[:-1]))
    if _names_species(found.axes[0] if found.axes else None, model):
        raise ValueError(f"{label} names the species in its rows, but needs one row a patch. Transpose it.")
    if found.numbers.ndim > target.species_axes:
        found = species.in_species_order(label, found, model.species, target.species_axes, first=1)
    numbers = found.numbers
    if numbers.ndim == 0 or numbers.shape[1:] not in ((), target.shape):
        wanted = ", ".join(["patches", *map(str, target.shape)])
        raise ValueError(f"{label} has shape {numbers.shape}, but needs one row a patch: ({wanted}) or (patches,).")
    target.parameter.check(label, numbers)
    library = np if isinstance(numbers, np.ndarray) else jnp
    return library.broadcast_to(library.moveaxis(numbers, 0, -1), (*target.shape, len(numbers)))


def _names_species(labels: Any, model: Model) -> bool:
    named = all(isinstance(label, str) for label in model.species)
    return named and set(labels or ()) == set(model.species)


def random_field(model: Model, name: str, given: Environment, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """One draw for each patch, for ever. The autocorrelation is that between neighbouring patches."""
    target, label = target_of(model, name), f"patches[{name!r}]"
    if not isinstance(given, Distribution):
        raise ValueError(f"{label} must be a table or a distribution such as LogNormal, not {type(given).__name__}.")
    given = species.align(label, target.parameter, given, model.species)
    species.check_shape(label, target.parameter, given, len(model.species))
    given._check_fits(label, target.parameter)
    size, rho = int(np.prod(target.shape)), float(given.rho)
    z = np.random.default_rng([seed, zlib.crc32(name.encode())]).standard_normal((*shape, size))
    common = z.mean(axis=-1, keepdims=True)
    z = np.sqrt(1 - rho) * (z - common) + np.sqrt(max(1 + (size - 1) * rho, 0)) * common if size > 1 else z
    for axis in range(len(shape)):
        z = _smoothed(z, axis, float(given.autocorrelation))
    with jax.enable_x64(True):
        fields = {field: jnp.broadcast_to(getattr(given, field), target.shape) for field in given._entrywise}
        values = given._value(given._prepare(fields), jnp.asarray(z.reshape(-1, *target.shape)))
        return np.moveaxis(np.asarray(values), 0, -1)


def _smoothed(z: np.ndarray, axis: int, phi: float) -> np.ndarray:
    """Standard normals again, whose correlation falls by ``phi`` with each step round a ring."""
    count = z.shape[axis]
    steps = np.minimum(np.arange(count), count - np.arange(count))
    spectrum = np.maximum(np.fft.fft(phi**steps).real, 0)
    filtered = np.fft.ifft(np.fft.fft(np.moveaxis(z, axis, -1)) * np.sqrt(spectrum / spectrum.mean()))
    return np.moveaxis(filtered.real, -1, axis)
