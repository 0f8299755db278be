"""The mean slope of a rate across a window of a parameter, and whether it jumps there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcoexist.analyses.rates.invasion import INVASION, INVASION_BY_BATCH
from jaxcoexist.contract.names import Target
from jaxcoexist.engine import (
    Community,
    Settings,
    Values,
    current,
    evaluate,
    overriding,
    rounding,
)

#: Points across a window. The inner ones serve only to find jumps.
POINTS = 9
# Where a narrow window meets a random threshold too seldom, one this many times as wide is tried.
_WIDER = 10
# A difference is real at this many errors, and precise if its error is below this share of it.
ERRORS, PRECISE = 3, 0.1


class Entry(NamedTuple):
    """One number of the model."""

    target: Target
    position: int

    @property
    def key(self) -> tuple[str, tuple[int, ...]]:
        return self.target.leaf, (self.position,)


class Slopes(NamedTuple):
    """Arrays as (row, column, entry)."""

    value: np.ndarray
    error: np.ndarray
    # How much the slope changes when the window is halved.
    bend: np.ndarray
    jump: np.ndarray
    # The slope at the middle, from each half of the window alone.
    below: np.ndarray
    above: np.ndarray
    # Whether the slopes on the two sides of the middle differ, by more than curvature explains.
    kink: np.ndarray
    # Whether the slope is far steeper in the lower half, or in the upper half, than in the other.
    steep_below: np.ndarray
    steep_above: np.ndarray

    @property
    def is_bent(self) -> np.ndarray:
        return self.bend > ERRORS * self.error

    @property
    def is_blunt(self) -> np.ndarray:
        """So bent that it can neither confirm another estimate nor refute it."""
        return self.is_bent & (self.bend > PRECISE * np.abs(self.value))

    def with_curvature(self) -> Slopes:
        """As an estimate of the slope at the centre. Halving the window takes away three quarters of its bias."""
        return self._replace(error=np.hypot(self.error, 4 / 3 * self.bend))

    def is_met_on_one_side(self, value: np.ndarray) -> np.ndarray:
        """Whether half of the window has this slope, so that whatever else it shows lies to the side."""
        nearest = np.minimum(np.abs(self.below - value), np.abs(self.above - value))
        return nearest < PRECISE * np.abs(self.value - value)

    def differs_from(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        return np.abs(self.value - value) > ERRORS * np.hypot(self.error, error) + 2 * self.bend


def _half_width(entry: Entry, centre: np.ndarray, window: float, wide: bool) -> np.ndarray:
    size = np.where(centre == 0, 1, np.abs(centre))
    if not wide:
        return window * size
    # A value that may be negative, such as a threshold, can be near zero by chance.
    return _WIDER * window * (np.maximum(size, 1) if entry.target.parameter.low < 0 else size)


def window_slopes(
    community: Community,
    values: Values,
    settings: Settings,
    entries: list[Entry],
    window: float,
    points: int,
    wide: bool,
) -> Slopes:
    """The mean slope across a window, from runs that share their random numbers."""
    centres = [np.atleast_2d(current(community, values, entry.target.leaf, entry.position)) for entry in entries]
    changes, widths = {}, []
    for k, (entry, centre) in enumerate(zip(entries, centres, strict=True)):
        half, parameter = _half_width(entry, centre, window, wide), entry.target.parameter
        low, high = np.maximum(centre - half, parameter.low), np.minimum(centre + half, parameter.high)
        across = low[..., None] + (high - low)[..., None] * np.linspace(0, 1, points)
        changes[entry.key] = np.where(
            np.arange(len(entries))[:, None] == k, across[:, :, None], centre[..., None, None]
        )
        widths.append(high - low)
    grid = overriding({key: value[..., None, None] for key, value in values.items()}, changes)
    random = community.structure.random
    found = evaluate(INVASION_BY_BATCH if random else INVASION, community, grid, settings)
    rate, error = found["rate"], found["rate_se"]
    rise, rise_error = rate[..., -1] - rate[..., 0], np.hypot(error[..., -1], error[..., 0])
    if random:
        gaps = found["departures"][..., -1, :] - found["departures"][..., 0, :]
        rise_error = np.linalg.norm(gaps, axis=-1) + rounding(rise)
    steps = np.diff(rate, axis=-1)
    outliers = np.abs(steps - np.median(steps, axis=-1, keepdims=True))
    jump = (outliers > 5 * np.hypot(error[..., 1:], error[..., :-1]) + 0.5 * np.abs(rise[..., None])).any(axis=-1)
    # At a smooth peak the steps differ too, but high differences of it vanish, and those of a jump do not.
    jump &= np.abs(np.diff(rate, n=POINTS - 3, axis=-1)).max(axis=-1, initial=0) > 0.5 * outliers.max(axis=-1)
    width, quarter = np.stack(np.broadcast_arrays(*widths), axis=-1), (points - 1) // 4
    bend = np.abs(rise - 2 * (rate[..., -1 - quarter] - rate[..., quarter]))
    middle = rate[..., points // 2]
    lower, upper = np.abs(middle - rate[..., 0]), np.abs(rate[..., -1] - middle)
    # Across half of the window, curvature makes a quarter of the second difference, and a kink makes half.
    outer, inner = (rate[..., k] + rate[..., -1 - k] - 2 * middle for k in (0, quarter))
    # Without noise, one point may be far less precise than the ends, if its cycle was not noticed.
    noise = ERRORS * (rise_error if random else np.maximum(rise_error, error.max(axis=-1)))
    return Slopes(
        value=rise / width,
        error=rise_error / width,
        bend=bend / width,
        jump=jump,
        below=(3 * middle - 4 * rate[..., quarter] + rate[..., 0]) * 2 / width,
        above=(4 * rate[..., -1 - quarter] - 3 * middle - rate[..., -1]) * 2 / width,
        kink=np.abs(4 * inner - outer) > 4 * noise + PRECISE**2 * (lower + upper),
        steep_below=lower > (1 + PRECISE) * upper + noise,
        steep_above=upper > (1 + PRECISE) * lower + noise,
    )
