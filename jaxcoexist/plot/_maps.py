"""Planes of two parameters."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import maximum_filter, minimum_filter

from jaxcoexist.plot import _style as style
from jaxcoexist.status import Status, flag_names

# Across the diagonal, along which most boundaries run.
_HATCH = 3 * "\\"
_LINES = ("black", "#D55E00", "#0072B2", "#CC79A7")
# The most crosses along a side of a plane.
_CROSSES = 24
_CELLS_THINNER_THAN_A_LINE = 200


def as_plane(result: xr.Dataset, dims: list[str]) -> xr.Dataset:
    return style.only(result, ["invader"]).sortby(dims).transpose(*dims[::-1], ...)


def frame(ax: Axes, plane: xr.Dataset, x: str, y: str) -> None:
    ax.set(xlabel=style.axis_label(plane, x), ylabel=style.axis_label(plane, y))
    ax.set(xscale=style.scale(plane[x]), yscale=style.scale(plane[y]))
    ax.set(xlim=plane[x].values[[0, -1]], ylim=plane[y].values[[0, -1]])


def _zero_contours(ax: Axes, result: xr.Dataset, dims: list[str], k: int, label: str) -> list[Artist]:
    """The k-th set of contours, and its legend entry if there are any. Two attractors give two boundaries."""
    plane = style.keeping(as_plane(result, dims), "invader")
    surfaces = [plane.rate]
    if "rate_by_start" in plane and (alternatives := plane.status == Status.ALTERNATIVE_ATTRACTORS).any():
        ends = (plane.rate_by_start.min("start"), plane.rate_by_start.max("start"))
        surfaces = [plane.rate.where(~alternatives, end) for end in ends]
    rates = [np.ma.masked_invalid(x) for surface in surfaces for x in surface.transpose("invader", ...).values]
    crossing = [rate for rate in rates if rate.count() and rate.min() < 0 < rate.max()]
    colour, dashes = _LINES[k % len(_LINES)], style.DASHES[k % len(style.DASHES)]
    for rate in crossing:
        ax.contour(*(plane[dim].values for dim in dims), rate, [0], colors=colour, linestyles=dashes, linewidths=1.1)
    return [Line2D([], [], color=colour, linestyle=dashes, linewidth=1.1, label=style.text(label))] if crossing else []


def cross_out(ax: Axes, x: np.ndarray, y: np.ndarray, flagged: np.ndarray) -> list[Line2D]:
    """Crosses on flagged cells, given as (y, x). They are spaced out, so that a row of them is not taken for a line."""
    rows, columns = np.nonzero(flagged)
    blocks = rows * _CROSSES // len(y) * _CROSSES + columns * _CROSSES // len(x)
    chosen = np.unique(blocks, return_index=True)[1]
    if not len(chosen):
        return []
    return ax.plot(x[columns[chosen]], y[rows[chosen]], "kx", markersize=3.5, markeredgewidth=0.7, label="flagged")


def _under_contours(plane: xr.Dataset) -> np.ndarray:
    """The cells of a fine plane that touch a zero of a rate, and so are covered by its line."""
    if min(plane.outcome.shape) < _CELLS_THINNER_THAN_A_LINE:
        return np.zeros(plane.outcome.shape, bool)
    signs = np.sign(np.nan_to_num(plane.rate.transpose(..., "invader").values))
    return (maximum_filter(signs, (3, 3, 1)) != minimum_filter(signs, (3, 3, 1))).any(axis=-1)


def _fill_outcomes(ax: Axes, plane: xr.Dataset, dims: list[str]) -> list[Artist]:
    if "outcome" not in plane:
        raise ValueError("Outcomes need a sweep of every invader. Leave out invaders=, or add fill=False.")
    names, codes = flag_names(plane.outcome), plane.outcome.values
    colours, (x, y) = style.outcome_colours(list(names.values())), (plane[dim].values for dim in dims)
    # A dark row of flagged cells would look like a contour.
    colours[list(names.values()).index("flagged")] = "white"
    ax.pcolormesh(x, y, codes, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(names) - 0.5, rasterized=True)
    flagged = plane.jc.mask("flagged").values
    hidden = plane.jc.mask("undecided").values & _under_contours(plane)
    keys = [
        Patch(facecolor=colours[k], edgecolor="grey", linewidth=0.5, label=style.words(names[k], plane))
        for k in np.unique(codes[~flagged & ~hidden])
    ]
    return [*keys, *cross_out(ax, x, y, flagged)]


def _hatch_coexistence(ax: Axes, result: xr.Dataset, dims: list[str], colour: str, label: str) -> list[Artist]:
    """Contours alone do not say on which side of them the species coexist."""
    plane = as_plane(result, dims)
    if "outcome" not in plane or not (inside := plane.jc.mask("coexistence")).any():
        return []
    area = ax.contourf(
        *(plane[dim].values for dim in dims), inside.values * 1.0, [0.5, 2], colors="none", hatches=[_HATCH]
    )
    area.set(edgecolor=colour, linewidth=0)
    return [
        Patch(facecolor="none", edgecolor=colour, hatch=_HATCH, linewidth=0, label=style.text(f"coexistence, {label}"))
    ]


def region(
    result: xr.Dataset,
    *,
    overlay: Mapping[str, xr.Dataset] | None = None,
    label: str = "rate is zero",
    fill: bool = True,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The outcomes of a sweep over two parameters, with the contours on which an invasion rate is zero.

    ``overlay`` maps labels to other sweeps over the same parameters, whose contours are added for comparison,
    with their coexistence hatched. ``label`` names this result's own. ``fill=False`` draws the contours alone.
    Flagged cells are pale and crossed. A sweep with ``starts`` gets a contour for each of two attractors.
    """
    dims = style.grid_axes(style.need(result, "rate", "sweep"), 2, ["invader"])
    ax, plane = style.axes(ax), as_plane(result, dims)
    handles = _fill_outcomes(ax, plane, dims) if fill else []
    for k, (name, scenario) in enumerate([(label, result), *(overlay or {}).items()]):
        if set(style.grid_axes(style.need(scenario, "rate", "sweep"), 2, ["invader"])) != set(dims):
            raise ValueError(f"The overlay {name!r} must be a sweep over the same parameters, {dims}.")
        handles += _zero_contours(ax, scenario, dims, k, name)
        if k and fill:
            handles += _hatch_coexistence(ax, scenario, dims, _LINES[k % len(_LINES)], name)
    frame(ax, plane, *dims)
    if legend and handles:
        style.legend_beside(ax, handles)
    return ax


def sensitivity_map(
    result: xr.Dataset,
    parameter: str | None = None,
    invader: Hashable = None,
    *,
    elasticity: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """One derivative over a plane, by default the first. Flagged cells are black, and windowed ones dotted."""
    name = "elasticity" if elasticity else "derivative"
    style.need(result, name, "sensitivity")
    result = style.one_of(style.one_of(result, "parameter", parameter), "invader", invader)
    dims = style.grid_axes(result[name], 2)
    ax, plane = style.axes(ax), as_plane(result, dims)
    x, y = (plane[dim].values for dim in dims)
    flagged = plane.status.values != Status.OK
    values = np.ma.masked_where(flagged, plane[name].values)
    limit = (float(np.quantile(np.abs(values.compressed()), 0.98)) if values.count() else 0) or 1
    ax.pcolormesh(x, y, np.ma.masked_where(~flagged, flagged), cmap=ListedColormap(["#222222"]), rasterized=True)
    mesh = ax.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    title = f"{name} of {style.species(plane.invader.item())}'s rate by {style.text(plane.parameter.item())}"
    ax.figure.colorbar(mesh, ax=ax, label=title, extend="both")
    handles: list[Artist] = [Patch(facecolor="#222222", label="flagged")] if flagged.any() else []
    rows, columns = np.nonzero((plane.method.values == 1) & ~flagged)
    if len(rows):
        handles.append(
            ax.scatter(
                x[columns],
                y[rows],
                s=min(6, 100 / len(x)),
                c="black",
                linewidths=0,
                label="slope over a window",
                rasterized=True,
            )
        )
    frame(ax, plane, *dims)
    if handles:
        ax.legend(
            handles=handles,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
            markerscale=2,
        )
    return ax
