"""A grid of cells as rows and columns, so that cells with the same residents share a trajectory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxcoexist.engine.community import Community, Key, TracedModel
from jaxcoexist.engine.plan import START

#: Parameter values that broadcast to a grid.
Values = Mapping[Key, np.ndarray]
Results = dict[str, np.ndarray]
_MOST_COLUMNS = 128
# Enough rows, and the fewest columns that are worth their residents. On a GPU each row is a thread.
_FOR_CPU, _FOR_GPU = (32, 2), (2**14, 32)
# An axis of this length has columns enough by itself, and only along one axis can they be interpolated.
_LONG_AXIS = 64
# Every corner is visited of so many ranges.
_MOST_AXES = 4


@dataclass(frozen=True)
class Fold:
    """A grid of cells as rows, whose residents may differ, and columns, which share their row's residents."""

    shape: tuple[int, ...]
    row_axes: tuple[int, ...]
    column_axes: tuple[int, ...]

    @classmethod
    def of(cls, community: Community, values: Values) -> Fold:
        shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        moving = [
            np.broadcast_shapes((1,) * len(shape), v.shape) for e, v in community.arrange(values) if e.moves_residents
        ]
        columns = [axis for axis in range(len(shape)) if all(one[axis] == 1 for one in moving)]
        columns = [axis for axis in columns if shape[axis] >= _LONG_AXIS][-1:] or columns
        return cls(shape, tuple(axis for axis in range(len(shape)) if axis not in columns), tuple(columns))

    @property
    def cells(self) -> tuple[int, int]:
        rows, columns = (math.prod(self.shape[a] for a in axes) for axes in (self.row_axes, self.column_axes))
        return rows, columns

    def fold(self, value: np.ndarray) -> np.ndarray:
        value = value.reshape((1,) * (len(self.shape) - value.ndim) + value.shape)
        shape, sizes = list(value.shape), []
        for axes, size in zip((self.row_axes, self.column_axes), self.cells, strict=True):
            varies = any(value.shape[axis] > 1 for axis in axes)
            sizes.append(size if varies else 1)
            for axis in axes if varies else ():
                shape[axis] = self.shape[axis]
        return np.broadcast_to(value, shape).transpose(self.row_axes + self.column_axes).reshape(sizes)

    def fold_all(self, values: Values) -> dict[Key, np.ndarray]:
        """With one more value that sets no entry, so that whatever is computed from them has every cell."""
        return {key: self.fold(value) for key, value in values.items()} | {
            (START, ()): np.broadcast_to(1.0, self.cells)
        }

    def unfold_all(self, results: Results) -> Results:
        return {name: self.unfold(result) for name, result in results.items()}

    def unfold(self, result: np.ndarray) -> np.ndarray:
        """From (row, column, ...) to (*grid, ...)."""
        axes = self.row_axes + self.column_axes
        result = np.broadcast_to(result, self.cells + result.shape[2:])
        result = result.reshape(tuple(self.shape[axis] for axis in axes) + result.shape[2:])
        return np.moveaxis(result, range(len(axes)), axes)


@dataclass(frozen=True)
class Regrouping:
    """Long rows cut into several, each of which computes the residents again.

    A back end works on many rows at once, and on a row's columns in turn. So there must be enough rows to fill the
    cores' vector lanes, and few enough columns to stay in the cache.
    """

    original: tuple[int, int]
    #: The rows that each one becomes, and their columns.
    parts: int
    columns: int

    @classmethod
    def of(cls, rows: int, columns: int, *, shares_residents: bool, on_accelerator: bool) -> Regrouping:
        enough_rows, fewest_columns = _FOR_GPU if on_accelerator else _FOR_CPU
        parts = max(math.ceil(columns / _MOST_COLUMNS), min(enough_rows // rows, columns // fewest_columns))
        width = math.ceil(columns / parts) if shares_residents else 1
        return cls((rows, columns), math.ceil(columns / width), width)

    @property
    def rows(self) -> int:
        return self.original[0] * self.parts

    def apply(self, value: np.ndarray) -> np.ndarray:
        """From (row, column), where either may have the length 1, to the same for the new rows."""
        if value.shape == (1, 1):
            return value
        if value.shape[1] == 1:
            return value.repeat(self.parts, axis=0)
        # Even where no row is cut, so that planes of every size share their compiled code.
        padded = np.pad(value, [(0, 0), (0, self.parts * self.columns - value.shape[1])], "edge")
        return np.broadcast_to(padded, (self.original[0], padded.shape[1])).reshape(self.rows, self.columns)

    def undo(self, result: np.ndarray) -> np.ndarray:
        rows, columns = self.original
        return result.reshape(rows, self.parts * self.columns, *result.shape[2:])[:, :columns]


def take_rows(values: Values, rows: np.ndarray) -> dict[Key, np.ndarray]:
    """Some rows of folded values."""
    return {key: value[rows] if len(value) > 1 else value for key, value in values.items()}


def current(community: Community, values: Values, leaf: str, entry: int) -> np.ndarray:
    """The value that one entry has in each cell."""
    for (name, entries), value in reversed(list(values.items())):
        if name == leaf and entry in entries:
            return value
    return np.asarray(community.leaves[leaf]).flat[community.override((leaf, (entry,))).entries[0]] * np.ones(())


def overriding(values: Values, changes: Values) -> dict[Key, np.ndarray]:
    """``values`` with ``changes`` last, where they take precedence."""
    return {key: value for key, value in values.items() if key not in changes} | dict(changes)


def in_cells(model: TracedModel, values: Values) -> dict[str, Float[np.ndarray, "cell entry"]]:
    """The constant parameters and the fields of the distributions, in some cells. A landscape has its first patch."""
    found, cells = {}, max(map(len, values.values()), default=1)
    for spec in model.structure.specs:
        fields = spec.environment._entrywise if spec.environment else ("",)
        for leaf in (f"{spec.name}.{field}".rstrip(".") for field in fields):
            table = np.tile(np.ravel(model.leaves[leaf]).astype(float), (cells, 1))
            for entries, x in ((entries, x) for (name, entries), x in values.items() if name == leaf):
                table[:, list(entries)] = x[:, None]
            found[leaf] = np.ascontiguousarray(table[:, :: spec.leaf_shape[-1] if spec.patches else 1])
    return found


def at_ends(model: TracedModel, values: Values) -> dict[str, Float[np.ndarray, "cell entry"]]:
    """The same for the middle of the values' ranges and for their corners, or for two corners if there are many."""
    count = len(values)
    corners = itertools.product((0, 1), repeat=count) if count <= _MOST_AXES else [(0,) * count, (1,) * count]
    places = np.array([*corners, (0.5,) * count])
    ends = {key: (1 - u) * x.min() + u * x.max() for (key, x), u in zip(values.items(), places.T, strict=True)}
    return in_cells(model, ends | {(START, ()): np.ones(len(places))})
