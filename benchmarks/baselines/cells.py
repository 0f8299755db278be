"""A job as plain arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Cells(NamedTuple):
    # (*grid, species)
    G: np.ndarray
    Y: np.ndarray
    s: np.ndarray
    a: np.ndarray
    # The grid's shape.
    sp: np.ndarray
    w: np.ndarray
    start: np.ndarray
    # Germination as (year, species), drawn beforehand.
    weather: np.ndarray | None
    burn_in: int
    steps: int

    def take(self, chosen: np.ndarray) -> Cells:
        """Some cells of the flattened grid."""
        flat = {name: getattr(self, name) for name in self._fields[:6]}
        return self._replace(
            **{name: x.reshape(self.sp.size, *x.shape[self.sp.ndim :])[chosen] for name, x in flat.items()}
        )
