"""Scan a parameter for a change in the sign of a rate, and narrow the bracket round it, in many cells at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcoexist.analyses.rates import outcomes
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.engine import Community, Fold, Key, Settings, Values, evaluate_settled, overriding, take_rows
from jaxcoexist.grid.tiles import Arrays
from jaxcoexist.status import Status

#: The values in one scan.
SCAN = 64
_MOST_ROUNDS = 60
# Few brackets stay open for long, so calls are sized for one scan, unless there are more rows than this.
_MANY_ROWS = 512
# Times that the scan closes in on the edge of a range in which the model fails.
_ZOOMS = 3
# A narrowed bracket holds a jump if its rates differ by more than so many errors and so many times the slope's worth.
_JUMP_ERRORS, _JUMP_SLOPES = 6, 30
# A bracket is an array whose first axis holds these, and whose last holds its two ends.
_X, _RATE, _ERROR, _STATUS = range(4)


class Scan(NamedTuple):
    across: np.ndarray
    # Close to the model's value, for a parameter whose zero is arbitrary, such as a temperature in kelvin.
    nearby: np.ndarray | None


def _measure(community: Community, values: Values, key: Key, candidates: np.ndarray, settings: Settings) -> np.ndarray:
    grid = overriding({name: value[..., None] for name, value in values.items()}, {key: candidates})
    found = evaluate_settled(INVASION, community, grid, settings)
    return np.stack(np.broadcast_arrays(candidates, found["rate"], found["rate_se"], found["status"]))


def _ends(points: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.take_along_axis(points, np.stack([left, right], -1)[None], -1)


def _is_pole(points: np.ndarray) -> np.ndarray:
    """Steps over zero towards which the rate swells from both sides, as it does when the parameter divides."""
    swelling = np.diff(np.abs(points[_RATE]), axis=-1, prepend=np.nan, append=np.nan)
    return (points[_X, ..., :-1] < 0) & (points[_X, ..., 1:] > 0) & (swelling[..., :-2] > 0) & (swelling[..., 2:] < 0)


def _first_bracket(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first change between signs that are beyond their errors, and the number of such changes."""
    changes, last_known = outcomes.changes_of_sign(outcomes.signs(points[_RATE], points[_ERROR]))
    changes &= ~_is_pole(points)
    first = changes.argmax(axis=-1)
    return _ends(points, np.take_along_axis(last_known, first[..., None], -1)[..., 0], first + 1), changes.sum(axis=-1)


def _span(bracket: np.ndarray, field: int) -> np.ndarray:
    return bracket[field, ..., 1] - bracket[field, ..., 0]


def _zero(bracket: np.ndarray) -> np.ndarray:
    """Where the chord crosses zero, as a fraction of the way along the bracket."""
    return np.clip(np.nan_to_num(-bracket[_RATE, ..., 0] / _span(bracket, _RATE), nan=0.5), 0, 1)


def _narrow(
    community: Community,
    values: Values,
    key: Key,
    bracket: np.ndarray,
    wanted: np.ndarray,
    settings: Settings,
    tolerance: float,
) -> np.ndarray:
    """Narrow (field, row, column, end) until it is within the tolerance or the rate's own error."""
    shares = not community.override(key).moves_residents
    # A root at zero has no size of its own.
    nil = tolerance**2 * np.abs(bracket[_X]).max(axis=-1)
    for _ in range(_MOST_ROUNDS):
        least = np.maximum(tolerance * np.abs(bracket[_X]).max(axis=-1), nil)
        noise = 2 * bracket[_ERROR].sum(axis=-1)
        open_ = wanted & (_span(bracket, _X) > least) & (np.abs(_span(bracket, _RATE)) > noise)
        if not open_.any():
            break
        rows = np.flatnonzero(open_.any(axis=1))
        part = bracket[:, rows]
        if shares:
            # One trajectory serves any number of the invader's values, so many are tried at once.
            fractions = np.broadcast_to(np.arange(1, SCAN + 1) / (SCAN + 1), (*part.shape[1:3], SCAN))
        else:
            # Either side of the chord's zero, which is fast, and the middle, which is safe.
            guess = _zero(part)
            fractions = np.sort(np.stack([guess * 0.98, 1 - (1 - guess) * 0.98, np.full_like(guess, 0.5)], -1), -1)
        candidates = part[_X, ..., :1] + _span(part, _X)[..., None] * fractions
        inner = _measure(community, take_rows(values, rows), key, candidates, settings)
        points = np.concatenate([part[..., :1], inner, part[..., 1:]], -1)
        right = (~(points[_RATE, ..., 1:] * points[_RATE, ..., :1] > 0)).argmax(axis=-1) + 1
        bracket[:, rows] = np.where(open_[rows][..., None], _ends(points, right - 1, right), part)
    return bracket


def _zoom(community: Community, values: Values, key: Key, points: np.ndarray, settings: Settings) -> np.ndarray:
    """Where a scan found no crossing, one may hide in the step between the values that fail and those that do not."""
    for _ in range(_ZOOMS):
        failed = np.isnan(points[_RATE])
        edges = failed[..., 1:] != failed[..., :-1]
        wanted = edges.any(axis=-1) & (_first_bracket(points)[1] == 0)
        if not wanted.any():
            break
        # The first edge and the last, with half of the new values in each.
        lefts = (edges.argmax(axis=-1), edges.shape[-1] - 1 - edges[..., ::-1].argmax(axis=-1))
        fractions = np.arange(1, SCAN + 1) / (SCAN + 1)
        steps = [_ends(points, left, left + 1) for left in lefts]
        candidates = np.concatenate(
            [x[_X, ..., :1] + _span(x, _X)[..., None] * fractions[k::2] for k, x in enumerate(steps)], -1
        )
        points = _merged(points, _measure(community, values, key, candidates, settings), wanted)
    return points


def _merged(points: np.ndarray, new: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    # Other cells repeat a value that they have, so that their answer is the same in any company.
    points = np.concatenate([points, np.where(wanted[..., None], new, points[..., :1])], -1)
    return np.take_along_axis(points, np.argsort(points[_X], axis=-1)[None], -1)


def _survey(community: Community, values: Values, key: Key, scan: Scan, settings: Settings) -> np.ndarray:
    """The rates across the range, and more of them in cells where those show no crossing."""

    def at(candidates: np.ndarray) -> np.ndarray:
        if not community.override(key).moves_residents:
            # In the shape that narrowing will use, so that one compiled kernel serves both.
            candidates = np.broadcast_to(candidates, (*Fold.of(community, values).shape, SCAN))
        return _measure(community, values, key, candidates, settings)

    points = _zoom(community, values, key, at(scan.across), settings)
    if (wanted := _first_bracket(points)[1] == 0).any() and scan.nearby is not None:
        points = _merged(points, at(scan.nearby), wanted)
    return points


def find_crossing(
    community: Community, values: Values, key: Key, scan: Scan, settings: Settings, tolerance: float
) -> Arrays:
    """``threshold``, ``threshold_se``, ``crossings`` and ``status`` in every cell."""
    points = _survey(community, values, key, scan, settings)
    coarse, crossings = _first_bracket(points)
    fold = Fold.of(community, overriding(values, {key: coarse[_X, ..., 0]}))

    def folded(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(fold.fold(x), fold.cells)

    bracket = np.array([[folded(field[..., end]) for end in range(2)] for field in coarse]).transpose(0, 2, 3, 1)
    bracket = _narrow(
        community,
        {k: fold.fold(v) for k, v in values.items()},
        key,
        bracket,
        folded(crossings == 1),
        settings,
        tolerance,
    )
    bracket = np.stack([fold.unfold(field) for field in bracket])

    width, noise = _span(bracket, _X), bracket[_ERROR].max(axis=-1)
    slope = np.abs(_span(coarse, _RATE) / _span(coarse, _X))
    jump = np.abs(_span(bracket, _RATE)) > _JUMP_ERRORS * noise + _JUMP_SLOPES * slope * width
    status = np.select(
        [np.isnan(points[_RATE]).all(axis=-1), crossings == 0, crossings > 1, bracket[_STATUS].max(axis=-1) > 0, jump],
        [
            points[_STATUS].max(axis=-1),
            Status.NO_CROSSING,
            Status.SEVERAL_CROSSINGS,
            bracket[_STATUS].max(axis=-1),
            Status.JUMP,
        ],
    )
    found = (crossings == 1) & np.isfinite(bracket[_RATE]).all(axis=-1)
    # The rate's error moves the root, and a chord misses it by about the width squared.
    error = noise / slope + np.where(jump, width, width**2 / _span(coarse, _X))
    return {
        "threshold": np.where(found, bracket[_X, ..., 0] + _zero(bracket) * width, np.nan),
        "threshold_se": np.where(found, error, np.nan),
        "crossings": crossings,
        "status": status,
    }
