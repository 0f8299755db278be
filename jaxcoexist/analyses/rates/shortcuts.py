"""Rates to a tolerance, for less work than the full run.

A resident stops once its rates are accurate enough, which with tapered means is soon on an equilibrium, a cycle or
a torus.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.engine import (
    INVADER_GROWTH,
    Community,
    Fold,
    Job,
    Results,
    Run,
    Settings,
    Values,
    assess,
    chances,
    evaluate,
    rounding,
    take_rows,
)
from jaxcoexist.status import Status

# Chaos makes four windows agree by chance far less often than it would two.
_WINDOWS = 4
_TAPERED_STEPS = 1000
# A run may stop only when it should have met each year of a series this often.
_SIGHTINGS = 50


def _last_window(run: Run) -> Results:
    growth = run.checked(run.totals(dataclasses.replace(INVADER_GROWTH, windows=_WINDOWS)))
    means = run.spread(growth.sums[:, 0] / growth.weights[:, None, None])
    status = assess(growth.history, run.plan, run.schedule).status
    return {
        "rate": means[-1],
        "rate_se": 2 * np.ptp(means, axis=0) + rounding(means[-1]) + growth.numerical_error,
        "status": np.where(growth.failed, np.int8(Status.NOT_FINITE), status),
    }


TAPERED = Job(_last_window, interpolates=True)


def _brief_runs(community: Community, settings: Settings) -> list[tuple[Job, int]]:
    """The jobs and lengths to try before the full run."""
    if community.structure.varying or community.structure.pulsed:
        least = _SIGHTINGS / min((shares.min() for shares in chances(community.leaves).values()), default=1)
        runs = [(INVASION, steps) for steps in (2500 * 4**k for k in range(10)) if steps >= least]
    else:
        runs = [(TAPERED, _TAPERED_STEPS), *((INVASION, 10_000 * 4**k) for k in range(10))]
    # Each repeats the burn-in, so with that it must still cost at most half of the full run.
    longest = min(settings.steps / 4, (settings.steps - settings.burn_in) / 2)
    return [(job, steps) for job, steps in runs if steps <= longest]


def _staged(community: Community, values: Values, settings: Settings, tolerance: float) -> Results:
    """Folded values, run for longer and longer on the rows that still need it."""
    shape = np.broadcast_shapes((1, 1), *(value.shape for value in values.values()))
    results: Results = {"rate": np.empty(shape), "rate_se": np.empty(shape), "status": np.empty(shape, np.int8)}
    rows = np.arange(shape[0])
    for job, steps in [*_brief_runs(community, settings), (INVASION, settings.steps)]:
        found = evaluate(job, community, take_rows(values, rows), dataclasses.replace(settings, steps=steps))
        for name, result in results.items():
            result[rows] = found[name]
        rate, error, status = (results[name][rows] for name in ("rate", "rate_se", "status"))
        done = (error <= tolerance) & (status == Status.OK)
        if community.structure.random:
            # No scatter at all may only mean that the years that matter have not come yet.
            done &= error > 10 * rounding(rate)
        rows = rows[~done.all(axis=1)]
        if not len(rows):
            break
    return results


def rates_to_tolerance(community: Community, tolerance: float, values: Values, settings: Settings) -> Results:
    fold = Fold.of(community, values)
    return fold.unfold_all(_staged(community, fold.fold_all(values), settings, tolerance))
