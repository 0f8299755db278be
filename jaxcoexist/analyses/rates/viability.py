"""Evidence that neither of two species can live alone. Under an Allee effect, the start may only be too sparse."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxcoexist.analyses.rates.invasion import EVERY_GROWTH, INVASION
from jaxcoexist.analyses.rates.outcomes import signs
from jaxcoexist.engine import (
    START,
    Batches,
    Community,
    Fold,
    Job,
    Mode,
    Results,
    Run,
    Settings,
    Values,
    evaluate,
    overriding,
    take_rows,
)
from jaxcoexist.status import Status

# As multiples of the model's own start. A start can also be too dense, so that it crashes below the threshold.
_MANY_STARTS, _FEW_STARTS = np.logspace(-15, 15, 241), 10.0 ** np.array([1, 2, 4, 9])
# The many are run for this share of the time, and so many of the densest that live are then run in full with the few.
_GLIMPSE, _CANDIDATES = 1 / 25, 2


def _from(community: Community, values: Values, starts: np.ndarray) -> Values:
    return overriding(values, {(START, tuple(range(community.structure.count))): starts})


def _lives(community: Community, values: Values, starts: np.ndarray, settings: Settings) -> np.ndarray:
    return evaluate(INVASION, community, _from(community, values, starts), settings)["status"] == Status.OK


def _growing(run: Run) -> Results:
    found = run.totals(EVERY_GROWTH)
    batches = Batches.of(found.sums, run.schedule)
    return {"grows": signs(batches.mean, batches.error(run.plan) + found.numerical_error) > 0}


def _grows_when_held(community: Community, values: Values, starts: np.ndarray, settings: Settings) -> np.ndarray:
    """It may need something that it builds up itself, such as soil or pollinators, and that starts too scarce."""
    job = Job(_growing, Mode(log_space=True, clamped=True))
    found = evaluate(job, community, _from(community, values, starts), settings)
    return found["grows"][..., community.present.index(True)]


def _lives_from_another_start(
    community: Community, values: Values, wanted: np.ndarray, settings: Settings
) -> np.ndarray:
    """The cells of a row have one resident, so only the first is tried."""
    fold = Fold.of(community, values)
    rows = np.flatnonzero(np.broadcast_to(fold.fold(wanted), fold.cells).any(axis=1))
    firsts = take_rows({key: fold.fold(x)[:, :1] for key, x in values.items() if key[1]}, rows)
    years = math.ceil(_GLIMPSE * settings.steps)
    brief = dataclasses.replace(settings.fixed(), burn_in=years, steps=years, elastic=0)
    ladder = np.tile(_MANY_STARTS, (len(rows), 1))
    promising = _lives(community, firsts, ladder, brief)
    candidates = _MANY_STARTS[np.argsort(promising, axis=1, kind="stable")[:, -_CANDIDATES:]]
    starts = np.concatenate([candidates, np.tile(_FEW_STARTS, (len(rows), 1))], axis=1)
    lives = np.zeros((fold.cells[0], 1), bool)
    lives[rows, 0] = _lives(community, firsts, starts, settings).any(axis=1)
    if community.equations.state:
        lives[rows, 0] |= _grows_when_held(community, firsts, ladder, settings).any(axis=1)
    return wanted & fold.unfold(lives)


def with_evidence(pair: Results, community: Callable[[int], Community], values: Values, settings: Settings) -> Results:
    """The last axis has each as the invader. Where both seem unable to live, those that can are flagged."""
    if not (died := pair["status"] == Status.RESIDENT_DIED_OUT).any():
        return pair
    if not (doomed := (died & (pair["rate"] < 0)).all(axis=-1)).any():
        return pair
    lives = np.stack([_lives_from_another_start(community(k), values, doomed, settings) for k in range(2)], axis=-1)
    return pair | {"status": np.where(lives, np.int8(Status.ALTERNATIVE_ATTRACTORS), pair["status"])}
