"""A sweep whose kernels do not depend on the parameters' values, so that it can follow a slider."""

from __future__ import annotations

import dataclasses
import math

import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.rates import outcomes
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.analyses.rates.sweep import rate_variables
from jaxcoexist.contract.model import Model
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.evaluate import evaluate
from jaxcoexist.engine.fold import Fold
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile

# ``sweep`` turns to log space only where densities crash, which would be a second kernel.
_KERNEL = dataclasses.replace(INVASION, log_space=True)


def _tile(tile: Tile) -> Arrays:
    masked = selection.should_mask(tile.traced, math.prod(tile.shape))

    def one(invader: int) -> Arrays:
        community = Community(tile.traced, invader, masked=masked)
        # A stated size also keeps the parameters that happen to be zero from being compiled in.
        settings = dataclasses.replace(tile.settings, sized_for=Fold.of(community, tile.values).cells[0])
        return evaluate(_KERNEL, community, tile.values, settings)

    results = tile.stack(one, range(len(tile.model.species)))
    return results | {"outcome": outcomes.classify(results["rate"], results["rate_se"], results["status"])}


def live_sweep(model: Model, over: Over, options: Options) -> xr.Dataset:
    """``sweep``, except that cells that have not settled stay flagged, and are not run for longer."""
    variables = rate_variables("invader") | {"outcome": outcomes.variable(model.species)}
    return run(Analysis("explore", _tile, variables, selection.invaders_of(model, None)[1]), model, over, options)
