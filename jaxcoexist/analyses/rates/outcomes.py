"""From the signs of invasion rates to a word."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcoexist.grid.tiles import Variable
from jaxcoexist.status import Status

_COMMON = ["coexistence", "priority_effect", "none_viable", "undecided", "flagged", "not_computed"]
COEXISTENCE, PRIORITY_EFFECT, NONE_VIABLE, UNDECIDED, FLAGGED, NOT_COMPUTED, EXCLUSION = range(7)
# A sign is known when the rate is this many errors from zero: the 95% interval.
_ERRORS = 2
_CELLS_IN_CACHE = 2**14


def signs(rate: np.ndarray, error: np.ndarray) -> np.ndarray:
    """1 or -1, or 0 where the sign is within error or the rate is not a number."""
    return (rate > _ERRORS * error).astype(np.int8) - (rate < -_ERRORS * error)


def changes_of_sign(sign: np.ndarray, gaps: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
    """For each point of the last axis but the first: whether it has the other sign than the last known one, and where
    that one is. No change spans one of the ``gaps``.
    """
    sign = np.where(gaps, 0, sign)
    last = np.maximum.accumulate(np.where(gaps | (sign != 0), np.arange(sign.shape[-1]), 0), axis=-1)[..., :-1]
    return sign[..., 1:] * np.take_along_axis(sign, last, axis=-1) < 0, last


def variable(species: Sequence[Any], dims: tuple[str, ...] = ()) -> Variable:
    if len(species) == 2:
        exclusions = [f"exclusion_by_{label}" for label in species]
    else:
        exclusions = ["exclusion_of_several", *(f"exclusion_of_{label}" for label in species)]
    return Variable(dims, "outcome by the invasion criterion", np.int16, _COMMON + exclusions)


def classify(rate: np.ndarray, error: np.ndarray, status: np.ndarray) -> np.ndarray:
    """The outcome of each cell. The last axis runs over the invaders."""
    if (count := rate.shape[-1]) == 2:
        return _look_up_pairs(*np.broadcast_arrays(rate, error, status))
    sign = signs(rate, error)
    failing = (sign < 0).sum(axis=-1)
    exclusion = np.where(failing == 1, EXCLUSION + 1 + np.argmin(sign, axis=-1), EXCLUSION)
    everyone = NONE_VIABLE if count == 1 else PRIORITY_EFFECT
    cases = [(status != Status.OK).any(axis=-1), (sign == 0).any(axis=-1), failing == 0, failing == count]
    return np.select(cases, [FLAGGED, UNDECIDED, COEXISTENCE, everyone], exclusion)


@functools.cache
def _pair_table() -> np.ndarray:
    """The outcome for every two cases, where an invader's case is 3 status + sign + 1."""
    status, rest = np.divmod(np.arange(3 * (max(Status) + 1)), 3)
    return _classify_pair(rest[:, None] - 1, rest - 1, status[:, None], status)


def _look_up_pairs(rate: np.ndarray, error: np.ndarray, status: np.ndarray) -> np.ndarray:
    """On a large plane, a pass over the cells for each rule would take longer than a GPU's kernel."""
    table, outcome = _pair_table(), np.empty(rate.shape[:-1], np.int16)
    rate, error, status = (x.reshape(-1, 2) for x in (rate, error, status))
    for first in range(0, len(rate), _CELLS_IN_CACHE):
        part = slice(first, first + _CELLS_IN_CACHE)
        case = 3 * status[part].astype(np.int16) + signs(rate[part], error[part]) + 1
        outcome.reshape(-1)[part] = table.take(case[:, 0] * len(table) + case[:, 1])
    return outcome


def _classify_pair(first: np.ndarray, second: np.ndarray, status_1: np.ndarray, status_2: np.ndarray) -> np.ndarray:
    # Where the resident cannot live alone the invader met an empty habitat, which still tells the outcome.
    second_dies, first_dies = status_1 == Status.RESIDENT_DIED_OUT, status_2 == Status.RESIDENT_DIED_OUT
    flagged = ((status_1 != Status.OK) & ~second_dies) | ((status_2 != Status.OK) & ~first_dies)
    cases = [
        (flagged, FLAGGED),
        ((first == 0) | (second == 0), UNDECIDED),
        (first_dies & second_dies & (first < 0) & (second < 0), NONE_VIABLE),
        # A species that grows in an empty habitat and yet died there was lost in some other way.
        (first_dies & second_dies, FLAGGED),
        ((first > 0) & (second > 0), COEXISTENCE),
        (second_dies & (second < 0), EXCLUSION),
        (first_dies & (first < 0), EXCLUSION + 1),
        (first_dies | second_dies, UNDECIDED),
        (first > 0, EXCLUSION),
        (second > 0, EXCLUSION + 1),
    ]
    return np.select([case for case, _ in cases], [np.int16(code) for _, code in cases], np.int16(PRIORITY_EFFECT))
