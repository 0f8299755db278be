"""A sweep whose kernels do not depend on the parameters' values, so that it can follow a slider."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.rates import outcomes
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.analyses.rates.sweep import rate_variables
from jaxcoexist.contract.model import Model
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.evaluate import evaluate
from jaxcoexist.engine.fold import Fold, Values, take_rows
from jaxcoexist.engine.kernel import Kernel
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile

# Rows whose densities crash are done again in log space, in calls sized for this many.
_FEW_ROWS = 8


def _leaving_redo(raw: Any, plan: Plan, schedule: Schedule) -> Arrays:
    """``evaluate`` would redo such cells itself, with a kernel compiled for however many there happen to be."""
    results = INVASION.finish(raw, plan, schedule)
    return {"crashed" if name == "redo" else name: x for name, x in results.items()}


_PLAIN = dataclasses.replace(INVASION, finish=_leaving_redo)
_IN_LOGS = dataclasses.replace(INVASION, log_space=True)


def _rates(community: Community, tile: Tile, rehearse: bool) -> Arrays:
    def with_size(kernel: Kernel, values: Values, rows: int) -> Arrays:
        return evaluate(kernel, community, values, dataclasses.replace(tile.settings, sized_for=rows, generic=True))

    fold = Fold.of(community, tile.values)
    if community.structure.continuous:
        return with_size(INVASION, tile.values, fold.cells[0])
    values = fold.fold_all(tile.values)
    results = {name: np.array(x) for name, x in with_size(_PLAIN, values, fold.cells[0]).items()}
    crashed = results.pop("crashed")
    rows = np.flatnonzero(crashed.any(axis=1))
    if len(rows) or rehearse:
        # Two more rows, since the kernel for a single row is another.
        better = with_size(_IN_LOGS, take_rows(values, np.append(rows, [0, 0])), _FEW_ROWS)
        for name, result in results.items():
            result[crashed] = better[name][: len(rows)][crashed[rows]]
    return fold.unfold_all(results)


def _tile(rehearse: bool, tile: Tile) -> Arrays:
    masked = selection.should_mask(tile.traced, math.prod(tile.shape))
    communities = [Community(tile.traced, j, masked=masked) for j in range(len(tile.model.species))]
    results = tile.stack(lambda community: _rates(community, tile, rehearse), communities)
    return results | {"outcome": outcomes.classify(results["rate"], results["rate_se"], results["status"])}


def live_sweep(model: Model, over: Over, options: Options, *, rehearse: bool = False) -> xr.Dataset:
    """``sweep``, except that cells that have not settled stay flagged, and are not run for longer.

    With ``rehearse`` it compiles every kernel that other values of the parameters could need.
    """
    variables = rate_variables("invader") | {"outcome": outcomes.variable(model.species)}
    coords = selection.invaders_of(model, None)[1]
    return run(Analysis("explore", functools.partial(_tile, rehearse), variables, coords), model, over, options)
