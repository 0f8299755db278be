"""Means over whole turns of a flow's own cycle, which batches of fixed length cut at any phase."""

from __future__ import annotations

import numpy as np
from jax import lax

from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.observers import Times, TurnSums
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.totals import Summed
from jaxcoexist.numerics.arrays import library

# The parts of a run in which a turn must have ended, and the share of the run that the turns must cover.
_LEAST_PARTS, _LEAST_COVER = 3, 0.6
# On a true cycle the turns agree with each other at least this many times as well as the parts do.
_SHARPER = 100


def over_whole_turns(found: Summed, turns: Carry[Times, TurnSums], schedule: Schedule) -> Summed:
    """Each part gets the mean of the turns that ended in it, or else in the nearest part in which any did.

    ``turns`` is the observer's state after each part. The range of those means counts as an error.
    """
    xp, count, time = library(found.sums), len(found.weights), turns.shared.closed
    has_turns, parts = time > 0, np.arange(count)
    enough = (has_turns.sum(axis=0) >= _LEAST_PARTS) & (time.sum(axis=0) >= _LEAST_COVER * schedule.steps)
    distance = abs(parts[:, None] - parts)[..., None, None] + count * ~has_turns
    source = xp.expand_dims(distance.argmin(axis=1), tuple(range(1, found.sums.ndim - 2)))
    means, weights = (
        xp.take_along_axis(turns.own.mean, source, axis=0),
        found.weights.reshape(-1, *(1,) * source[0].ndim),
    )
    scatter = xp.ptp(found.sums / weights, axis=0)
    # On a torus every turn falls short by the same amount, which their range does not show.
    spread = xp.ptp(means, axis=0) + turns.shared.gap[-1] * scatter / count
    is_better = enough & (_SHARPER * spread < scatter)
    error = xp.where(is_better, spread, 0).max(axis=-3)
    return found._replace(
        sums=xp.where(is_better, weights * means, found.sums),
        numerical_error=found.numerical_error + (error if xp is np else lax.stop_gradient(error)),
    )
