"""The value of a parameter at which an invasion rate is zero."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.derivatives.crossings import SCAN, Scan, find_crossing
from jaxcoexist.analyses.derivatives.sensitivity import WINDOW
from jaxcoexist.analyses.derivatives.slopes import METHODS, by_target, derivatives, entries_of
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import Target, resolve
from jaxcoexist.contract.structure import split
from jaxcoexist.declared import Parameter, as_numbers, positive_number
from jaxcoexist.engine import Community, Values, check_life_cycle, overriding
from jaxcoexist.grid import axes
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable, with_error
from jaxcoexist.status import Status

# A second scan lies this far from the model's value, as shares of it, and so fills the first's nearest gaps.
_NEARBY = (1e-4, 0.2)


def _implicit(
    community: Community, tile: Tile, target: Target, root: Arrays, fallback: float, wrt: list[Target]
) -> Arrays:
    """d(threshold)/dp = -(∂r/∂p) / (∂r/∂threshold), at the threshold."""
    missing = np.isnan(root["threshold"])
    at_root = overriding(tile.values, {(target.leaf, target.entries): np.where(missing, fallback, root["threshold"])})
    entries = entries_of([target, *wrt])
    found = by_target(derivatives(community, at_root, tile.settings, entries, WINDOW), entries, [target, *wrt])
    (own, other), (own_error, other_error) = (np.split(found[name], [1], -1) for name in ("value", "error"))
    derivative = np.where(missing[..., None], np.nan, -other / own)
    return {
        "derivative": derivative,
        "derivative_se": (other_error + np.abs(derivative) * own_error) / np.abs(own),
        "method": np.maximum(found["method"][..., :1], found["method"][..., 1:]),
        "status": np.where(root["status"] == Status.OK, found["status"].max(axis=-1), root["status"]),
    }


def _boundary_tile(
    target: Target, scan: Scan, tolerance: float, wrt: list[Target], invaders: list[int], tile: Tile
) -> Arrays:
    def one(invader: int) -> Arrays:
        community = Community(tile.traced, invader)
        root = find_crossing(community, tile.values, (target.leaf, target.entries), scan, tile.settings, tolerance)
        return root | (_implicit(community, tile, target, root, scan.across[SCAN // 2], wrt) if wrt else {})

    return tile.stack(one, invaders)


def _default_range(parameter: Parameter, value: float) -> tuple[float, float]:
    reach = 10 * max(abs(value), 1)
    if math.isfinite(parameter.low) and math.isfinite(parameter.high):
        return parameter.low + 1e-6 * parameter.positive, parameter.high
    if parameter.low == 0 and value > 0:
        return value / 100, value * 100
    return max(value - reach, parameter.low), min(value + reach, parameter.high)


def scan_of(model: Model, name: str, target: Target, within: Any) -> Scan:
    whole = np.ravel(split(model)[1][target.leaf])
    value = float(np.mean(whole[list(target.entries)]))
    ends = as_numbers("within", _default_range(target.parameter, value) if within is None else within)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"within must be a lower and a higher value of {name}, but got {within!r}.")
    axes.parse(model, {name: ends})
    shifts = abs(value) * np.geomspace(*_NEARBY, SCAN // 2)
    nearby = np.clip(value + np.concatenate([-shifts, shifts]), *ends) if value and ends[0] < value < ends[1] else None
    if ends[0] > 0 and not math.isfinite(target.parameter.high):
        return Scan(np.geomspace(ends[0], ends[1], SCAN), nearby)
    # Even steps within the parameter's own size of zero, and equal ratios beyond. At zero, its other entries give one.
    size = abs(value) or np.abs(whole).max() or np.abs(ends).max()
    inner = size * np.sinh(np.linspace(np.arcsinh(ends[0] / size), np.arcsinh(ends[1] / size), SCAN)[1:-1])
    return Scan(np.concatenate([ends[:1], inner, ends[1:]]), nearby)


def _extreme_cells(threshold: xr.DataArray, grid: axes.Grid, target: Target) -> Iterator[Values]:
    """The values at the lowest threshold and the highest, which may lie far from the model's own."""
    found = threshold.values
    for pick in (np.nanargmin, np.nanargmax) if np.isfinite(found).any() else ():
        place = np.unravel_index(pick(found), found.shape)
        yield overriding(
            grid.values([np.array([k]) for k in place[:-1]]), {(target.leaf, target.entries): found[place]}
        )


@takes_options
def boundary(
    model: Model,
    parameter: str,
    over: axes.Over = None,
    *,
    within: tuple[float, float] | None = None,
    tolerance: float = 1e-4,
    wrt: str | Sequence[str] | None = None,
    invaders: Any = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The ``threshold`` of ``parameter`` at which each invasion rate is zero, with its error.

    The range ``within`` is scanned at 64 values, which lie closest together at the parameter's own scale. By
    default it is the whole range if that is bounded, and otherwise a hundredfold either side of the model's value
    (for one that may be negative, 10 or ten times its size either way).
    With no crossing, or several, the threshold is NaN and
    ``status`` says which; narrow ``within`` to pick one. A crossing is bracketed to the relative
    ``tolerance``, or to the error of the rate if that is larger. ``wrt`` adds the ``derivative`` of the
    threshold with respect to other parameters.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=5, s=0, alpha=[[1, 0.5], [0.5, 1]])
    >>> jc.boundary(model, "Y1").threshold.values.round(4)
    array([3., 9.])
    """
    chosen, coords = selection.invaders_of(model, invaders)
    target = resolve(model, parameter)
    others = {} if wrt is None else selection.targets_of(model, wrt)
    for leaf, entries in [*axes.parse(model, over).settings, *((t.leaf, t.entries) for t in others.values())]:
        if leaf == target.leaf and set(entries) <= set(target.entries):
            raise ValueError(f"{parameter} is the parameter to solve for, so it cannot also be in over or wrt.")
    scan, tolerance = scan_of(model, parameter, target, within), positive_number("tolerance", tolerance)
    variables = {
        **with_error("threshold", ("invader",), f"{parameter} at which the invasion rate is zero"),
        "crossings": Variable(("invader",), "changes of sign in the range searched", np.int16),
        "status": status_variable("invader"),
    }
    arguments = {
        "parameter": parameter,
        "within": [scan.across[0], scan.across[-1]],
        "tolerance": tolerance,
        "wrt": list(others),
        "invaders": coords["invader"],
    }
    if others:
        coords["parameter"] = list(others)
        variables |= with_error("derivative", ("invader", "parameter"), "derivative of the threshold")
        variables["method"] = Variable(("invader", "parameter"), "how the derivative was found", np.int8, METHODS)
    compute = functools.partial(_boundary_tile, target, scan, tolerance, list(others.values()), chosen)
    result = run(Analysis("boundary", compute, variables, coords, arguments, weight=SCAN), model, over, options)
    check_life_cycle(model, _extreme_cells(result.threshold, axes.parse(model, over), target))
    return result
