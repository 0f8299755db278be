"""A sweep whose kernels do not depend on the parameters' values, so that it can follow a slider."""

from __future__ import annotations

import dataclasses
import functools
import math

import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.rates import outcomes
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.analyses.rates.sweep import rate_variables, with_outcome
from jaxcoexist.contract.model import Model
from jaxcoexist.engine import Community, Mode, evaluate
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile

_IN_LOGS = dataclasses.replace(INVASION, mode=Mode(log_space=True))


def _tile(rehearse: bool, tile: Tile) -> Arrays:
    masked, settings = (
        selection.should_mask(tile.traced, math.prod(tile.shape)),
        dataclasses.replace(tile.settings, many_cells=False),
    )

    def rates(invader: int) -> Arrays:
        community = Community(tile.traced, invader, masked=masked)
        if rehearse:
            evaluate(_IN_LOGS, community, tile.values, dataclasses.replace(settings, burn_in=0, steps=1))
        return evaluate(INVASION, community, tile.values, settings)

    return with_outcome(dataclasses.replace(tile, settings=settings), tile.stack(rates, range(len(tile.model.species))))


def live_sweep(model: Model, over: Over, options: Options, *, rehearse: bool = False) -> xr.Dataset:
    """``sweep``, except that cells that have not settled stay flagged, and are not run for longer.

    With ``rehearse`` it compiles the kernels that other values of the parameters could need for their rates.
    """
    variables = rate_variables("invader") | {"outcome": outcomes.variable(model.species)}
    coords = selection.invaders_of(model, None)[1]
    return run(Analysis("explore", functools.partial(_tile, rehearse), variables, coords), model, over, options)
