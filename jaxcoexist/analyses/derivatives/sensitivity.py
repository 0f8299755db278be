"""Derivatives and elasticities of the invasion rates."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.derivatives.slopes import METHODS, by_target, derivatives, entries_of
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import Target
from jaxcoexist.declared import positive_number
from jaxcoexist.engine import Community, current
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable, with_error

WINDOW = 0.02
_DIMS = ("invader", "parameter")


def _sensitivity_tile(targets: list[Target], invaders: list[int], window: float, tile: Tile) -> Arrays:
    entries = entries_of(targets)

    def one(invader: int) -> Arrays:
        community = Community(tile.traced, invader)
        found = derivatives(community, tile.values, tile.settings, entries, window)
        sizes = [
            np.broadcast_to(current(community, tile.values, e.target.leaf, e.position), tile.shape) for e in entries
        ]
        plain, relative = (by_target(found, entries, targets, weights) for weights in (1.0, np.stack(sizes, -1)))
        return {
            "rate": found["rate"],
            "rate_se": found["rate_se"],
            "derivative": plain["value"],
            "derivative_se": plain["error"],
            "elasticity": relative["value"],
            "elasticity_se": relative["error"],
            "method": plain["method"],
            "status": plain["status"],
        }

    return tile.stack(one, invaders)


@takes_options
def sensitivity(
    model: Model,
    parameters: str | Sequence[str] | None = None,
    over: Over = None,
    *,
    window: float = WINDOW,
    invaders: Any = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The ``derivative`` and ``elasticity`` of each invasion rate, with errors, a ``method`` and a ``status``.

    ``parameters`` takes the same names as ``over``, and is every entry of every parameter by default. A name
    for several entries, such as ``"a"``, moves them together. The elasticity is p ∂r/∂p, which is that of the
    growth factor exp(r), and stays finite on a coexistence boundary.

    ``method`` is autodiff wherever the derivative of the trajectory converges. Where it does not, as in
    chaos, it is window: the mean slope over p ± ``window`` · ``abs(p)``, flagged if the rate jumps inside that range.
    At a kink, or where the slope is infinite, the status is not_defined.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)  # the first rate is ln(Y1/Y2)
    >>> jc.sensitivity(model, ["Y1", "Y2"]).elasticity.sel(invader=1).values.round(6)
    array([ 1., -1.])
    """
    chosen, coords = selection.invaders_of(model, invaders)
    targets, window = selection.targets_of(model, parameters), positive_number("window", window)
    if window >= 1:
        raise ValueError(f"window is a fraction of the parameter's value, so it must be below 1, but got {window}.")
    variables = {
        **with_error("derivative", _DIMS, "derivative of the invasion rate"),
        **with_error("elasticity", _DIMS, "parameter times derivative"),
        "method": Variable(_DIMS, "how the derivative was found", np.int8, METHODS),
        "status": status_variable(*_DIMS),
        **with_error("rate", ("invader",), "long-term growth rate when rare, per time step"),
    }
    arguments = {"parameters": list(targets), "window": window, "invaders": coords["invader"]}
    compute = functools.partial(_sensitivity_tile, list(targets.values()), chosen, window)
    analysis = Analysis("sensitivity", compute, variables, coords | {"parameter": list(targets)}, arguments, weight=16)
    return run(analysis, model, over, options)
