"""The regime of each year, in environments that are Markov chains. Like all draws, they must never change."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcoexist.contract.structure import Structure
from jaxcoexist.declared import is_traced
from jaxcoexist.engine.forcing import draws
from jaxcoexist.env import Markov
from jaxcoexist.numerics.arrays import Array

# Years at a time. Under a trace, each chunk is compiled.
_CHUNK, _TRACED_CHUNK = 2**10, 2**14


class Regimes:
    def __init__(self, structure: Structure, leaves: dict[str, Array], seed: Array) -> None:
        self._names = [spec.name for spec in structure.specs if spec.varies_as(Markov)]
        self._leaves, self._seed = leaves, seed
        self._xp = jnp if self._names and is_traced((leaves, seed)) else np
        # For each chain, the regime in the last year of each chunk so far, after that of the year before the first.
        self._ends: dict[str, list[Array]] = {}

    def at(self, name: str, years: Int[np.ndarray, " year"], unrelated: str) -> Int[Array, " year"]:
        """In consecutive years. With the name of an ``unrelated`` stream, each is drawn afresh."""
        if unrelated:
            return self._afresh(name, years, unrelated)
        if name not in self._ends:
            self._ends[name] = [self._afresh(name, np.array([-1]), "")[0]]
        ends, length, parts = self._ends[name], _CHUNK if self._xp is np else _TRACED_CHUNK, []
        for number in range(min(len(ends) - 1, years[0] // length), years[-1] // length + 1):
            first = number * length
            path = self._paths(name, np.arange(first, min(first + length, years[-1] + 1)))[:, ends[number]]
            if len(path) == length and len(ends) == number + 1:
                ends.append(path[-1])
            parts.append(path[max(years[0] - first, 0) :].copy())
        return self._xp.concatenate(parts)

    def _chances(self, name: str, years: np.ndarray, stream: str) -> Float[Array, " year"]:
        """Those of the first chain that has the same matrix."""
        own, found = self._leaves[f"{name}.transition"], draws.uniform(self._seed, f"{stream}regime of {name}", years)
        for other in reversed(self._names[: self._names.index(name)]):
            if (matrix := self._leaves[f"{other}.transition"]).shape == own.shape:
                theirs = draws.uniform(self._seed, f"{stream}regime of {other}", years)
                found = self._xp.where((matrix == own).all(), theirs, found)
        return found

    def _afresh(self, name: str, years: np.ndarray, stream: str) -> Int[Array, " year"]:
        limits = self._xp.cumsum(self._leaves[f"{name}.weights"])[:-1]
        return (self._chances(name, years, stream)[:, None] >= limits[None]).sum(axis=-1)

    def _paths(self, name: str, years: np.ndarray) -> Int[Array, "year regime"]:
        """From each regime of the year before. The years' moves are composed by doubling, with no loop over them."""
        limits = self._xp.cumsum(self._leaves[f"{name}.transition"], axis=1)[:, :-1]
        paths, reach = (self._chances(name, years, "")[:, None, None] >= limits[None]).sum(axis=-1), 1
        while reach < len(years):
            later = self._xp.take_along_axis(paths[reach:], paths[:-reach], axis=1)
            paths, reach = self._xp.concatenate([paths[:reach], later]), 2 * reach
        return paths
