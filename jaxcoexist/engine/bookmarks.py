"""Where runs stopped, so that a longer run of the same cells can go on from there.

All the years of the shorter run lie in the longer one's burn-in, so to go on gives what a fresh start would.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.numerics.arrays import Tree

# Beyond this, memory matters more than the eighth of a longer run that is saved.
_MOST_BYTES = 2**26
#: One array for each override.
CellValues = Sequence[Float[np.ndarray, "column row"]]


class Bookmark(NamedTuple):
    """Some cells at the end of a schedule. The arrays end in (column, row)."""

    schedule: Schedule
    values: CellValues
    carry: Tree


class Bookmarks:
    """A ``key`` stands for all that the cells have in common, and their ``values`` tell them apart."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, list[Bookmark]] = defaultdict(list)
        self._bytes = 0

    def keep(self, key: Hashable, bookmark: Bookmark) -> None:
        size = sum(x.nbytes for x in jax.tree.leaves(bookmark.carry))
        if self._bytes + size <= _MOST_BYTES:
            self._bytes += size
            self._kept[key].append(bookmark)

    def find(self, key: Hashable, schedule: Schedule, values: CellValues, blank: Tree) -> Bookmark | None:
        """The furthest that all these cells have come along a schedule. ``blank`` is a carry of the right shape."""
        leading = {x.schedule for x in self._kept[key] if x.schedule.leads_into(schedule)}
        for earlier in sorted(leading, key=lambda x: -x.years):
            carry, missing = blank, np.ones(_shape(values), bool)
            for bookmark in (x for x in self._kept[key] if x.schedule == earlier):
                places = _places(values, among=bookmark.values)
                carry, missing = _filled(carry, bookmark, places), missing & (places < 0)
            if not missing.any():
                return Bookmark(earlier, values, carry)
        return None


def _shape(values: CellValues) -> tuple[int, ...]:
    return np.broadcast_shapes((1, 1), *(x.shape for x in values))


def _places(values: CellValues, among: CellValues) -> Int[np.ndarray, "column row"]:
    """Of each cell in a flat list of other cells, or -1."""
    # Most of the others have settled, and NumPy rules them out faster than a dict could.
    likely = np.ones(_shape(among), bool)
    for theirs, ours in zip(among, values, strict=True):
        likely &= np.isin(theirs, ours)
    known = dict(zip(_as_bytes(among, likely), np.flatnonzero(likely).tolist(), strict=True))
    found = [known.get(cell, -1) for cell in _as_bytes(values, np.ones(_shape(values), bool))]
    return np.reshape(found, _shape(values))


def _as_bytes(values: CellValues, cells: np.ndarray) -> list[bytes]:
    # The zero serves a cell that has no values.
    columns = [np.broadcast_to(x, cells.shape)[cells] for x in (np.zeros(()), *values)]
    return list(map(bytes, np.stack(columns, axis=-1)))


def _filled(carry: Tree, bookmark: Bookmark, places: Int[np.ndarray, "column row"]) -> Tree:
    shape = _shape(bookmark.values)
    columns, rows = np.unravel_index(np.maximum(places, 0), shape)

    def filled(blank: np.ndarray, kept: np.ndarray) -> np.ndarray:
        # What the cells of a row share comes from its first.
        own = slice(blank.shape[-2])
        taken = np.broadcast_to(kept, (*kept.shape[:-2], *shape))[..., columns[own], rows[own]]
        return np.where(places[own] < 0, blank, taken)

    return jax.tree.map(filled, carry, bookmark.carry)
