"""Evidence that neither of two species can live alone. Under an Allee effect, the start may only be too sparse."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.engine import START, Community, Fold, Results, Settings, Values, evaluate, overriding, take_rows
from jaxcoexist.status import Status

# As multiples of the model's own start. A start can also be too dense, so that it crashes below the threshold.
_MANY_STARTS, _FEW_STARTS = np.logspace(-9, 9, 145), 10.0 ** np.array([1, 2, 4, 9])
# The many are run for this share of the time, and so many of the densest that live are then run in full with the few.
_GLIMPSE, _CANDIDATES = 1 / 25, 2


def _lives(community: Community, values: Values, starts: np.ndarray, settings: Settings) -> np.ndarray:
    everyone = START, tuple(range(community.structure.count))
    return evaluate(INVASION, community, overriding(values, {everyone: starts}), settings)["status"] == Status.OK


def _lives_from_another_start(
    community: Community, values: Values, wanted: np.ndarray, settings: Settings
) -> np.ndarray:
    """The cells of a row have one resident, so only the first is tried."""
    fold = Fold.of(community, values)
    rows = np.flatnonzero(np.broadcast_to(fold.fold(wanted), fold.cells).any(axis=1))
    firsts = take_rows({key: fold.fold(x)[:, :1] for key, x in values.items() if key[1]}, rows)
    years = math.ceil(_GLIMPSE * settings.steps)
    brief = dataclasses.replace(settings.fixed(), burn_in=years, steps=years, elastic=0)
    promising = _lives(community, firsts, np.tile(_MANY_STARTS, (len(rows), 1)), brief)
    candidates = _MANY_STARTS[np.argsort(promising, axis=1, kind="stable")[:, -_CANDIDATES:]]
    starts = np.concatenate([candidates, np.tile(_FEW_STARTS, (len(rows), 1))], axis=1)
    lives = np.zeros((fold.cells[0], 1), bool)
    lives[rows, 0] = _lives(community, firsts, starts, settings).any(axis=1)
    return wanted & fold.unfold(lives)


def with_evidence(pair: Results, community: Callable[[int], Community], values: Values, settings: Settings) -> Results:
    """The last axis has each as the invader. Where both seem unable to live, those that can are flagged."""
    if not (died := pair["status"] == Status.RESIDENT_DIED_OUT).any():
        return pair
    if not (doomed := (died & (pair["rate"] < 0)).all(axis=-1)).any():
        return pair
    lives = np.stack([_lives_from_another_start(community(k), values, doomed, settings) for k in range(2)], axis=-1)
    return pair | {"status": np.where(lives, np.int8(Status.ALTERNATIVE_ATTRACTORS), pair["status"])}
