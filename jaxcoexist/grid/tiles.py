"""An analysis as the grid machinery sees it, and the tiles on which it is run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.engine import Key, Settings, TracedModel, conserved_total, progress
from jaxcoexist.grid.axes import Grid
from jaxcoexist.status import Status, flag_attributes

Arrays = dict[str, np.ndarray]
Item = TypeVar("Item")
#: Beside its variables, a finished tile has the names of the paths that its kernels took.
PATHS_TAKEN = " paths taken"
_MANY_CELLS = 512


@dataclass(frozen=True)
class Variable:
    """A result's variable. ``dims`` come after the grid's; a ``dtype`` of None is the run's float."""

    dims: tuple[str, ...]
    description: str
    dtype: Any = None
    # The words for a flag variable's codes, which must include "not_computed".
    flags: Any = None

    def attributes(self) -> dict[str, Any]:
        return {"long_name": self.description, **(flag_attributes(self.flags, self.dtype) if self.flags else {})}

    @property
    def fill(self) -> float:
        if self.flags:
            return self.attributes()["flag_meanings"].split().index("not_computed")
        return np.nan if self.dtype is None else -1


def join_paths(paths: Iterable[str]) -> str:
    """A result's ``path`` attribute."""
    return "+".join(sorted(set(paths) - {"none"})) or "none"


def status_variable(*dims: str) -> Variable:
    return Variable(dims, "0 where the numbers can be trusted, and otherwise the reason", np.int8, Status)


def with_error(name: str, dims: tuple[str, ...], description: str) -> dict[str, Variable]:
    return {name: Variable(dims, description), f"{name}_se": Variable(dims, f"standard error of {name}")}


@dataclass(frozen=True)
class Tile:
    model: Model
    traced: TracedModel
    values: dict[Key, np.ndarray]
    shape: tuple[int, ...]
    settings: Settings

    def stack(self, work: Callable[[Item], Mapping[str, np.ndarray]], items: Sequence[Item]) -> Arrays:
        """Results for each item (usually an invader), on a new axis after the grid's."""
        results = []
        with progress.task(runs=len(items)):
            for item in items:
                with progress.task(runs=1):
                    results.append(work(item))
        return {name: np.stack([one[name] for one in results], axis=len(self.shape)) for name in results[0]}


@dataclass(frozen=True)
class Analysis:
    name: str
    compute: Callable[[Tile], Arrays]
    variables: dict[str, Variable]
    coords: dict[str, Any]
    # Whatever else decides the results, as JSON values.
    arguments: dict[str, Any] = field(default_factory=dict)
    # The work of a cell, where a sweep's is 1. Heavier analyses get smaller tiles.
    weight: int = 1

    def shape_of(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in self.variables[name].dims)

    def bytes_a_cell(self, dtype: str) -> int:
        return sum(np.dtype(v.dtype or dtype).itemsize * math.prod(self.shape_of(n)) for n, v in self.variables.items())


def tile_shape(grid: Grid, most: int) -> tuple[int, ...]:
    """Equal tiles of at most ``most`` cells, cut last along the axes that can share a trajectory."""
    sizes = dict(grid.sizes)
    while math.prod(sizes.values()) > most:
        dim = max((d for d in sizes if sizes[d] > 1), key=lambda d: (d not in grid.specific, sizes[d]))
        sizes[dim] = -(-sizes[dim] // 2)
    # As many tiles as before, with the least overhang at the far edge.
    return tuple(-(-full // -(-full // sizes[dim])) for dim, full in grid.sizes.items())


@dataclass(frozen=True)
class Tiling:
    grid: Grid
    shape: tuple[int, ...]

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*(range(-(-n // size)) for n, size in zip(self.grid.shape, self.shape, strict=True)))

    def region(self, tile: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(k * size, min((k + 1) * size, n))
            for k, size, n in zip(tile, self.shape, self.grid.shape, strict=True)
        )

    def cells(self, tile: tuple[int, ...]) -> int:
        return math.prod(part.stop - part.start for part in self.region(tile))

    def values(self, tile: tuple[int, ...]) -> dict[Key, np.ndarray]:
        """A tile at the edge repeats its last cell, so that all tiles use the same compiled kernels."""
        parts = zip(self.region(tile), self.shape, strict=True)
        return self.grid.values([np.minimum(np.arange(p.start, p.start + size), p.stop - 1) for p, size in parts])

    def trim(self, tile: tuple[int, ...], results: Arrays) -> Arrays:
        inside = tuple(slice(part.stop - part.start) for part in self.region(tile))
        return {name: x[inside] for name, x in results.items()}


@dataclass(frozen=True)
class TileWork:
    """All that a worker needs, apart from a tile's values."""

    analysis: Analysis
    model: Model
    settings: Settings
    shape: tuple[int, ...]

    def __call__(self, values: dict[Key, np.ndarray]) -> Arrays:
        settings = replace(self.settings, paths_taken=set(), many_cells=math.prod(self.shape) >= _MANY_CELLS)
        with settings.precision(), np.errstate(all="ignore"):
            traced = TracedModel.of(self.model)
            settings = replace(settings, conserved=conserved_total(traced, values))
            results = self.analysis.compute(Tile(self.model, traced, values, self.shape, settings))
            return {
                name: np.asarray(results[name], variable.dtype or self.settings.dtype)
                for name, variable in self.analysis.variables.items()
            } | {PATHS_TAKEN: np.array(sorted(settings.paths_taken))}
