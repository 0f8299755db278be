"""The years that all the cells of a run have in common, drawn a chunk at a time so that memory stays flat."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Int, UInt32

from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.structure import ParameterSpec
from jaxcoexist.declared import is_traced
from jaxcoexist.engine import compiling
from jaxcoexist.engine.forcing import draws, environments
from jaxcoexist.engine.forcing.parameters import with_memory
from jaxcoexist.engine.forcing.regimes import Regimes
from jaxcoexist.engine.plan import Plan
from jaxcoexist.env import Markov, Series
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.numerics.arrays import Array, library

_UNRELATED = "unrelated "
_FIBONACCI = (17711, 28657)
_LONGEST_CHUNK, _VALUES_A_CHUNK = 2**12, 2**18
# Every invader and every tile meets the same chunks.
_CHUNKS_KEPT = 32


class _Chunk(NamedTuple):
    values: Array
    # Its last year's normals, which the next chunk remembers.
    last: Array


def _autoregressed(_: None, arrays: tuple[Arrays, jax.Array, jax.Array]) -> jax.Array:
    fields, before, fresh = arrays
    return lax.scan(lambda z, new: (environments.autoregress(fields, z, new),) * 2, before, fresh)[1]


def _correlated(spec: ParameterSpec, fields: Arrays, before: Array, fresh: Array) -> _Chunk:
    """From the normals of the year before, and independent normals for each year."""
    arrays = fields, before, fresh
    if is_traced(fields["autocorrelation"]) or fields["autocorrelation"]:
        fresh = _autoregressed(None, arrays) if is_traced(arrays) else compiling.run_once(_autoregressed, None, arrays)
    with np.errstate(all="ignore"):
        return _Chunk(environments.values(spec, fields, fresh).astype(fresh.dtype), fresh[-1])


@dataclass(frozen=True)
class _Stream:
    """One random parameter, with its species in the user's order."""

    spec: ParameterSpec
    name: str
    # The seed and the fields again, in a form that can key a cache.
    identity: tuple[bytes, ...]
    seed: UInt32[Array, " 2"] = field(compare=False)
    fields: dict[str, Array] = field(compare=False)

    def normals(self, first: int, stop: int) -> Array:
        found = draws.normal(self.seed, self.name, np.arange(first, stop), self.spec.draw_shape)
        return found.astype(self.fields["rho"].dtype)


@functools.lru_cache(maxsize=_CHUNKS_KEPT)
def _chunk(stream: _Stream, first: int, stop: int, before: bytes) -> _Chunk:
    fresh = stream.normals(first, stop)
    last = np.frombuffer(before, fresh.dtype).reshape(stream.spec.draw_shape)
    return _correlated(stream.spec, stream.fields, last, fresh)


class _Reader:
    """The values of a stream. An autocorrelated one must be read from its start, so each chunk's memory is kept."""

    def __init__(self, stream: _Stream) -> None:
        self._stream = stream
        self._length = max(1, min(_LONGEST_CHUNK, _VALUES_A_CHUNK // stream.spec.size))
        self._before = {0: stream.normals(-1, 0).tobytes()}

    def values(self, first: int, stop: int) -> np.ndarray:
        start = first // self._length
        earliest = max(number for number in self._before if number <= start)
        parts = []
        for number in range(earliest, math.ceil(stop / self._length)):
            offset = number * self._length
            chunk = _chunk(self._stream, offset, offset + self._length, self._before[number])
            self._before = {k: self._before[k] for k in (0, number)} | {number + 1: chunk.last.tobytes()}
            if number >= start:
                parts.append(chunk.values[max(first - offset, 0) : stop - offset])
        return np.concatenate(parts)


class Years:
    """``leaves`` have the species in the user's order, which keys their draws. The results are in ``order``."""

    def __init__(self, plan: Plan, leaves: dict[str, Array], order: Int[np.ndarray, " species"], seed: Array) -> None:
        self._plan, self._leaves, self._order, self._seed = plan, leaves, order, seed
        self._readers: dict[str, _Reader] = {}
        self._regimes = Regimes(plan.structure, leaves, seed)

    @property
    def width(self) -> int:
        """The numbers in a year."""
        return 1 + sum(spec.size for spec in self._plan.structure.varying)

    def normals_before(self) -> dict[str, Array]:
        """What each cell remembers at its start."""
        return {
            spec.name: spec.in_order(self._stream(spec, "").normals(-1, 0), self._order)[0]
            for spec in with_memory(self._plan)
        }

    def drivers(self, first: int, stop: int, steps_a_year: int = 1) -> dict[str, Array]:
        """For each step of these years."""
        times = np.arange(first * steps_a_year, stop * steps_a_year) / steps_a_year
        found = {spec.name: times for spec in self._plan.structure.periodic}
        for spec in self._plan.structure.varying:
            if spec.varies_as(Distribution):
                found[spec.name] = self._random(spec, "", first, stop).repeat(steps_a_year, axis=0)
            elif spec.varies_as(Series):
                found[spec.name] = self._recorded(spec, "", np.arange(first, stop)).repeat(steps_a_year, axis=0)
        return found

    def unrelated(self, first: int, stop: int, steps_a_year: int = 1) -> dict[str, Array]:
        """Drivers with the same joint distribution as the real ones, but independent of them."""
        steps, structure = np.arange(first * steps_a_year, stop * steps_a_year), self._plan.structure
        # A differential equation meets few unrelated phases, so they are spread evenly, by the golden ratio.
        even = (steps % _FIBONACCI[1] * _FIBONACCI[0] % _FIBONACCI[1] + 0.5) / _FIBONACCI[1]
        found = {}
        for spec in structure.varying:
            if spec.varies_as(Distribution):
                found[spec.name] = self._random(spec, _UNRELATED, first, stop).repeat(steps_a_year, axis=0)
            elif spec.varies_as(Series):
                found[spec.name] = self._recorded(spec, _UNRELATED, steps)
            else:
                found[spec.name] = (
                    even if structure.continuous else draws.uniform(self._seed, f"{_UNRELATED}phase", steps)
                )
        return found

    def _stream(self, spec: ParameterSpec, prefix: str) -> _Stream:
        fields = environments.fields_of(spec, self._leaves)
        if prefix:
            fields["autocorrelation"] = 0 * fields["autocorrelation"]
        arrays = () if is_traced((self._seed, fields)) else (self._seed, *fields.values())
        return _Stream(spec, prefix + spec.name, tuple(x.tobytes() for x in arrays), self._seed, fields)

    def _random(self, spec: ParameterSpec, prefix: str, first: int, stop: int) -> Array:
        stream = self._stream(spec, prefix)
        if not self._plan.draws_ahead(spec):
            return spec.in_order(stream.normals(first, stop), self._order)
        if not stream.identity:
            normals = jax.numpy.asarray(stream.normals(-1, stop))
            return spec.in_order(_correlated(spec, stream.fields, normals[0], normals[1:]).values[first:], self._order)
        if stream.name not in self._readers:
            self._readers[stream.name] = _Reader(stream)
        return spec.in_order(self._readers[stream.name].values(first, stop), self._order)

    def _recorded(self, spec: ParameterSpec, prefix: str, years: Int[np.ndarray, " year"]) -> Array:
        weights, values = (self._leaves[f"{spec.name}.{name}"] for name in ("weights", "values"))
        xp = jax.numpy if is_traced((self._seed, weights, values)) else library(values)
        rows = years % len(weights)
        if spec.varies_as(Markov):
            rows = self._regimes.at(spec.name, years, prefix)
        elif spec.resampled or prefix:
            # Keyed by length, so that series of one length draw the same year.
            u = draws.uniform(self._seed, f"{prefix}row of {len(weights)}", years)
            cumulative = xp.cumsum(weights)
            rows = xp.searchsorted(cumulative / cumulative[-1], u, side="right")
        return spec.in_order(xp.asarray(values)[rows], self._order) if self._plan.draws_ahead(spec) else rows
