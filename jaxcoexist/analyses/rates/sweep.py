"""Invasion rates and outcomes over a grid."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.rates import outcomes
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.analyses.rates.shortcuts import rates_to_tolerance
from jaxcoexist.analyses.rates.viability import with_evidence
from jaxcoexist.contract.model import Model
from jaxcoexist.declared import positive_number
from jaxcoexist.engine import Community, Values, evaluate_settled, run_on
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable, with_error
from jaxcoexist.status import Status


def rate_variables(*dims: str) -> dict[str, Variable]:
    return with_error("rate", dims, "long-term growth rate when rare, per time step") | {
        "status": status_variable(*dims)
    }


def _rates(tile: Tile, community: Community, values: Values, tolerance: float | None) -> Arrays:
    if tolerance is None:
        return evaluate_settled(INVASION, community, values, tile.settings)
    return run_on(functools.partial(rates_to_tolerance, community, tolerance), community, values, tile.settings)


def _sweep_tile(invaders: list[int], starts: int, tolerance: float | None, tile: Tile) -> Arrays:
    count, masked = len(tile.model.species), selection.should_mask(tile.traced, math.prod(tile.shape))

    def one(invader: int) -> Arrays:
        community = Community(tile.traced, invader, masked=masked)
        if starts == 1:
            return _rates(tile, community, tile.values, tolerance)
        runs = [
            _rates(tile, community, tile.values | selection.starting_state(count, k), tolerance) for k in range(starts)
        ]
        rate, error, status = (np.stack([one[name] for one in runs], -1) for name in ("rate", "rate_se", "status"))
        return runs[0] | {"status": selection.status_of_starts(status, (rate, error)), "rate_by_start": rate}

    results = tile.stack(one, invaders)
    return with_outcome(tile, results) if invaders == list(range(count)) else results


def with_outcome(tile: Tile, results: Arrays) -> Arrays:
    """From the results of every invader."""
    if len(tile.model.species) == 2:
        results = with_evidence(results, functools.partial(Community, tile.traced), tile.values, tile.settings)
    return results | {"outcome": outcomes.classify(results["rate"], results["rate_se"], results["status"])}


@takes_options
def sweep(
    model: Model,
    over: Over = None,
    *,
    starts: int = 1,
    tolerance: float | None = None,
    invaders: Any = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Invasion rates, their errors and the outcome, for every combination of the values in ``over``.

    ``over`` maps parameter names to values. It may also be a DataFrame with one parameter set a row, a
    Dataset of posterior draws, or a list of these to cross. Without it, the model is taken as it stands.

    ``starts`` tries that many starting states, adds ``rate_by_start``, and flags cells in which they
    disagree. ``tolerance`` lets each resident stop as soon as its rates have errors that small, with
    ``steps`` as the limit. ``invaders`` limits the work to some species, and then there is no ``outcome``.

    >>> import jaxcoexist as jc
    >>> model = jc.models.SeedPredation(G=0.5, Y=[30, 50], s=[0.8, 0.4], a=1, sp=0.5)
    >>> jc.sweep(model, {"Y1": [20, 30], "Y2": [40, 50, 60]}).rate.shape
    (2, 3, 2)
    """
    chosen, coords = selection.invaders_of(model, invaders)
    starts = selection.count_of_starts(starts)
    tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
    variables = rate_variables("invader")
    if chosen == list(range(len(model.species))):
        variables["outcome"] = outcomes.variable(model.species)
    if starts > 1:
        variables["rate_by_start"] = Variable(("invader", "start"), "rate from each starting state")
        coords["start"] = np.arange(starts)
    arguments = {"starts": starts, "tolerance": tolerance, "invaders": coords["invader"]}
    analysis = Analysis(
        "sweep", functools.partial(_sweep_tile, chosen, starts, tolerance), variables, coords, arguments
    )
    died: list[bool] = []
    result = run(
        analysis, model, over, options, lambda arrays: died.append((arrays["status"] == Status.RESIDENT_DIED_OUT).any())
    )
    if len(model.species) > 2 and any(died):
        warnings.warn(
            "In some cells the residents do not persist together (status resident_died_out), so mutual "
            "invasibility does not decide coexistence there. Use jc.invasion_graph.",
            stacklevel=2,
        )
    return result
