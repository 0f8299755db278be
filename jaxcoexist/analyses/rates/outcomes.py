"""From the signs of invasion rates to a word."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcoexist.grid.tiles import Variable
from jaxcoexist.status import Status

_COMMON = ["coexistence", "priority_effect", "none_viable", "undecided", "flagged", "not_computed"]
COEXISTENCE, PRIORITY_EFFECT, NONE_VIABLE, UNDECIDED, FLAGGED, NOT_COMPUTED, EXCLUSION = range(7)
# A sign is known when the rate is this many errors from zero: the 95% interval.
_ERRORS = 2


def signs(rate: np.ndarray, error: np.ndarray) -> np.ndarray:
    """1 or -1, or 0 where the sign is within error or the rate is not a number."""
    return (rate > _ERRORS * error).astype(np.int8) - (rate < -_ERRORS * error)


def variable(species: Sequence[Any], dims: tuple[str, ...] = ()) -> Variable:
    if len(species) == 2:
        exclusions = [f"exclusion_by_{label}" for label in species]
    else:
        exclusions = ["exclusion_of_several", *(f"exclusion_of_{label}" for label in species)]
    return Variable(dims, "outcome by the invasion criterion", np.int16, _COMMON + exclusions)


def classify(rate: np.ndarray, error: np.ndarray, status: np.ndarray) -> np.ndarray:
    """The outcome of each cell. The last axis runs over the invaders."""
    sign, count = signs(rate, error), rate.shape[-1]
    if count == 2:
        return _classify_pair(sign[..., 0], sign[..., 1], status[..., 0], status[..., 1])
    failing = (sign < 0).sum(axis=-1)
    exclusion = np.where(failing == 1, EXCLUSION + 1 + np.argmin(sign, axis=-1), EXCLUSION)
    everyone = NONE_VIABLE if count == 1 else PRIORITY_EFFECT
    cases = [(status != Status.OK).any(axis=-1), (sign == 0).any(axis=-1), failing == 0, failing == count]
    return np.select(cases, [FLAGGED, UNDECIDED, COEXISTENCE, everyone], exclusion)


def _classify_pair(first: np.ndarray, second: np.ndarray, status_1: np.ndarray, status_2: np.ndarray) -> np.ndarray:
    # Where the resident cannot live alone the invader met an empty habitat, which still tells the outcome.
    second_dies, first_dies = status_1 == Status.RESIDENT_DIED_OUT, status_2 == Status.RESIDENT_DIED_OUT
    flagged = ((status_1 != Status.OK) & ~second_dies) | ((status_2 != Status.OK) & ~first_dies)
    cases = [
        (flagged, FLAGGED),
        (first_dies & second_dies, NONE_VIABLE),
        ((first == 0) | (second == 0), UNDECIDED),
        ((first > 0) & (second > 0), COEXISTENCE),
        (second_dies & (second < 0), EXCLUSION),
        (first_dies & (first < 0), EXCLUSION + 1),
        (first_dies | second_dies, UNDECIDED),
        (first > 0, EXCLUSION),
        (second > 0, EXCLUSION + 1),
    ]
    return np.select([case for case, _ in cases], [np.int16(code) for _, code in cases], np.int16(PRIORITY_EFFECT))
