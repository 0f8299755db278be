"""Evidence that neither of two species can live alone. Under an Allee effect, the start may only be too sparse."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.engine import START, Community, Fold, Results, Settings, Values, evaluate, overriding, take_rows
from jaxcoexist.status import Status

# As multiples of the model's own start.
_DENSER = 10.0 ** np.array([1, 2, 3, 4, 6, 9])


def _lives_if_denser(community: Community, values: Values, wanted: np.ndarray, settings: Settings) -> np.ndarray:
    """The cells of a row have one resident, so only the first is tried."""
    fold = Fold.of(community, values)
    rows = np.flatnonzero(np.broadcast_to(fold.fold(wanted), fold.cells).any(axis=1))
    firsts = {key: fold.fold(x)[:, :1] for key, x in values.items() if key[1]}
    everyone = START, tuple(range(community.structure.count))
    denser = overriding(take_rows(firsts, rows), {everyone: np.broadcast_to(_DENSER, (len(rows), len(_DENSER)))})
    lives = np.zeros((fold.cells[0], 1), bool)
    lives[rows, 0] = (evaluate(INVASION, community, denser, settings)["status"] == Status.OK).any(axis=1)
    return wanted & fold.unfold(lives)


def with_evidence(
    pair: list[Results], community: Callable[[int], Community], values: Values, settings: Settings
) -> list[Results]:
    """From the results with each as the invader. Where both seem unable to live, those that can are flagged."""
    if not all((one["status"] == Status.RESIDENT_DIED_OUT).any() for one in pair):
        return pair
    doomed = np.logical_and(*((one["status"] == Status.RESIDENT_DIED_OUT) & (one["rate"] < 0) for one in pair))
    if not doomed.any():
        return pair
    lives = [_lives_if_denser(community(k), values, doomed, settings) for k in range(2)]
    flag = np.int8(Status.ALTERNATIVE_ATTRACTORS)
    return [one | {"status": np.where(x, flag, one["status"])} for one, x in zip(pair, lives, strict=True)]
