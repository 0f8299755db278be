"""Pairwise invasibility, and singular strategies."""

from __future__ import annotations

import json
from collections.abc import Hashable

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from jaxcoexist.analyses.rates.outcomes import signs
from jaxcoexist.plot import _style as style
from jaxcoexist.plot._maps import as_plane, cross_out, frame
from jaxcoexist.status import Status

_SIGNS = {-1: ("mutant fails", "#F4F4F4"), 0: ("within error of zero", "#F0E442"), 1: ("mutant invades", "#56B4E9")}
# Evolution approaches the kinds that are filled.
_MARKS = {
    "stable": ("o", "full"),
    "branching": ("^", "full"),
    "repellor": ("v", "none"),
    "garden_of_eden": ("s", "none"),
    "undecided": ("x", "full"),
}


def _mutant_axis(result: xr.Dataset, dims: list[str]) -> str:
    label = result.invader.item()
    position = [str(x) for x in json.loads(result.attrs["species"])].index(str(label)) + 1
    own = [dim for dim in dims if dim.endswith((f"[{label}]", f"[{position}]", f"_{label}", str(position)))]
    if len(own) != 1:
        raise ValueError(
            f'pip needs a sweep over one trait of the mutant and the same of the resident, such as "x1" and "x2". Of '
            f"{dims}, {'both belong' if own else 'neither belongs'} to the mutant, {style.species(label)}."
        )
    return own[0]


def _mark(ax: Axes, found: xr.Dataset, x: xr.DataArray, *, errors: bool) -> list[Artist]:
    x, trait, error, kinds = (a.values for a in xr.broadcast(x, found.trait, found.trait_se, found.jc.words("kind")))
    lines: list[Artist] = []
    for k, (kind, (marker, fill)) in enumerate(_MARKS.items()):
        if (chosen := kinds == kind).any():
            colour = style.COLOURS[k] if errors else "black"
            lines += ax.plot(x[chosen], trait[chosen], marker, color=colour, fillstyle=fill, label=style.words(kind))
            ax.vlines(x[chosen], *(trait[chosen] + side * errors * error[chosen] for side in (-2, 2)), color=colour)
    return lines


def pip(
    result: xr.Dataset, mutant: Hashable = None, *, strategies: xr.Dataset | None = None, ax: Axes | None = None
) -> Axes:
    """The pairwise invasibility plot of a sweep over a mutant's trait and a resident's, such as ``x1`` and ``x2``.

    The ``mutant`` is by default the first invader. ``strategies`` marks a result of ``singular_strategies``.
    """
    style.need(result, "rate", "sweep")
    result = style.one_of(result, "invader", mutant)
    dims = style.grid_axes(result.rate, 2)
    dims = sorted(dims, key=_mutant_axis(result, dims).__eq__)
    ax, plane = style.axes(ax), as_plane(result, dims)
    x, y = (plane[dim].values for dim in dims)
    sign = plane.rate.copy(data=signs(plane.rate.values, plane.rate_se.values)).where(plane.rate.notnull()).values
    colours = ListedColormap([colour for _, colour in _SIGNS.values()])
    ax.pcolormesh(x, y, sign, cmap=colours, vmin=-1.5, vmax=1.5, rasterized=True)
    handles: list[Artist] = [
        Patch(facecolor=colour, edgecolor="grey", linewidth=0.5, label=words)
        for code, (words, colour) in _SIGNS.items()
        if (sign == code).any()
    ]
    handles += ax.plot(x, x, color="black", linewidth=1, label="mutant is the resident")
    handles += cross_out(ax, x, y, plane.status.values != Status.OK)
    if strategies is not None:
        style.grid_axes(style.need(strategies, "trait", "singular_strategies"), 0, ["point"])
        handles += _mark(ax, strategies, strategies.trait, errors=False)
    frame(ax, plane, *dims)
    ax.set(xlabel=f"resident's trait, {style.text(dims[0])}", ylabel=f"mutant's trait, {style.text(dims[1])}")
    style.legend_beside(ax, handles)
    return ax


def strategies(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The singular strategies along one parameter, by kind, with 95% bars."""
    (x,) = style.grid_axes(style.need(result, "trait", "singular_strategies"), 1, ["point"])
    ax, chosen = style.axes(ax), json.loads(result.attrs["arguments"])
    if handles := _mark(ax, result, result[x], errors=True):
        style.legend_beside(ax, handles)
    ax.set(xlabel=style.axis_label(result, x), xscale=style.scale(result[x]))
    ax.set(ylabel=f"singular value of {style.text(chosen['parameter'])}", ylim=chosen["within"])
    return ax
