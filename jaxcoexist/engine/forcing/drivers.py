"""The random numbers and clocks that drive environments.

A draw is keyed by seed, parameter, species and year, and by nothing else. So every cell, tile and worker
sees the same years, and it is made block by block as it is needed.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxcoexist.contract.structure import Form
from jaxcoexist.env import Series
from jaxcoexist.env._base import Cycle
from jaxcoexist.env._distributions import Distribution

Drivers = dict[str, jax.Array]
UNRELATED = "unrelated "
_FIBONACCI = (17711, 28657)


def stream_number(name: str) -> int:
    return zlib.crc32(name.encode()) >> 1


def autoregress(phi: jax.Array, last: jax.Array, years: jax.Array, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last and all of a series of normals with this autocorrelation. Years before the first are idle."""

    def remember(last: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        z = jnp.where(now[0] >= 0, phi * last + jnp.sqrt(1 - phi**2) * now[1], last)
        return z, z

    return lax.scan(remember, last, (years, normals))


class DriverSource:
    def __init__(
        self, forms: Sequence[Form], continuous: bool, order: Any, seed: Any, leaf: Callable[[str], jax.Array]
    ) -> None:
        """``order`` is the user's number for each species. ``leaf`` gives an array with (column, row) added."""
        self._forms, self._continuous, self._order, self._seed, self._leaf = forms, continuous, order, seed, leaf
        self._random = [form for form in forms if form.varies_as(Distribution)]
        self._periodic = [form for form in forms if form.varies_as(Cycle)]

    def _bits(self, stream: str | jax.Array, years: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        # Always 32 bits from one named generator, so that precision and JAX's settings change no draw.
        key = jax.random.wrap_key_data(self._seed, impl="threefry2x32")
        key = jax.random.fold_in(key, stream_number(stream) if isinstance(stream, str) else stream)
        counters = (years + 1).astype(jnp.uint32)
        return jax.vmap(lambda year: jax.random.bits(jax.random.fold_in(key, year), shape, jnp.uint32))(counters)

    def _uniform(self, stream: str, years: jax.Array) -> jax.Array:
        return (self._bits(stream, years, ()) >> 8).astype(float) / 2**24

    def normal(self, stream: str | jax.Array, form: Form, years: jax.Array) -> jax.Array:
        """Independent standard normals, as (year, ..., 1, 1)."""
        bits = self._bits(stream, years, form.draw_shape)
        for axis in range(form.species_axes):
            bits = jnp.take(bits, self._order, axis=axis + 1, mode="clip")
        # The lowest bit is the sign, so both tails keep full resolution in float32.
        lower_tail = ndtri(((bits >> 1).astype(float) + 0.5) / 2.0**32)
        return jnp.where(bits % 2 == 1, lower_tail, -lower_tail)[..., None, None]

    def correlate(self, form: Form, z: jax.Array) -> jax.Array:
        """Between the entries of one patch."""
        size = math.prod(form.local_shape)
        if size == 1:
            return z
        rho = self._leaf(f"{form.name}.rho")
        rho = jnp.expand_dims(rho, range(z.ndim - 2))
        common = z.mean(axis=range(1, 1 + len(form.local_shape)), keepdims=True)
        # The symmetric square root of the correlation matrix: smooth through zero, and valid below it.
        return jnp.sqrt(1 - rho) * (z - common) + jnp.sqrt(jnp.maximum(1 + (size - 1) * rho, 0)) * common

    def start(self) -> Drivers:
        """Last year's normals, before the first year."""
        memory = {}
        for form in self._random:
            z = self.normal(form.name, form, jnp.array([-1]))[0]
            rows = self._leaf(f"{form.name}.autocorrelation").shape
            memory[form.name] = jnp.broadcast_to(z, (*form.draw_shape, *rows))
        return memory

    def draw(self, years: jax.Array, memory: Drivers) -> tuple[Drivers, Drivers]:
        """Each environment's driver in these years, and the memory for the next block."""
        drivers, memory = self._records("", years, None), dict(memory)
        for form in self._random:
            phi = jnp.expand_dims(self._leaf(f"{form.name}.autocorrelation"), range(len(form.shape)))
            memory[form.name], z = autoregress(phi, memory[form.name], years, self.normal(form.name, form, years))
            drivers[form.name] = self.correlate(form, z)
        return drivers, memory

    def unrelated(self, moments: jax.Array) -> Drivers:
        """Drivers with the same joint distribution as the real ones, but independent of them."""
        stream = UNRELATED
        # A differential equation meets few unrelated phases, so they are spread evenly, by the golden ratio.
        even = (moments % _FIBONACCI[1] * _FIBONACCI[0] % _FIBONACCI[1] + 0.5) / _FIBONACCI[1]
        drivers = self._records(stream, moments, even if self._continuous else self._uniform(stream + "phase", moments))
        for form in self._random:
            drivers[form.name] = self.correlate(form, self.normal(stream + form.name, form, moments))
        return drivers

    def at_times(self, drivers: Drivers, times: jax.Array) -> Drivers:
        """Yearly drivers at several times a year: ``times`` has one row a year."""
        repeated = {name: jnp.repeat(driver, times.shape[1], axis=0) for name, driver in drivers.items()}
        return repeated | {form.name: _clock(form, times.ravel()) for form in self._periodic}

    def _records(self, stream: str, years: jax.Array, phase: jax.Array | None) -> Drivers:
        drivers = {}
        for form in self._forms:
            if form.varies_as(Series):
                weights = self._leaf(f"{form.name}.weights")[:, 0, 0]
                if form.resampled or phase is not None:
                    # Keyed by length, so that series of one length draw the same year.
                    u = self._uniform(f"{stream}row of {len(weights)}", years)
                    cumulative = jnp.cumsum(weights)
                    drivers[form.name] = jnp.searchsorted(cumulative / cumulative[-1], u, side="right")
                else:
                    drivers[form.name] = years % len(weights)
            elif form.varies_as(Cycle):
                drivers[form.name] = _clock(form, years.astype(float) if phase is None else phase)
                if phase is not None:
                    periods = (self._leaf(f"{other.name}.period") for other in self._periodic)
                    longest = jnp.stack(jnp.broadcast_arrays(*periods)).max(axis=0)
                    time = drivers[form.name] * jnp.expand_dims(longest, range(len(form.shape) + 1))
                    # A discrete model sees the cycle only at whole years, which may take many cycles.
                    drivers[form.name] = time if self._continuous else jnp.floor(time * 1000)
        return drivers


def _clock(form: Form, times: jax.Array) -> jax.Array:
    return times.reshape(-1, *(1,) * (len(form.shape) + 2))
