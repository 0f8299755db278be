"""Planes of two parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxcoexist.plot import _style as style
from jaxcoexist.status import Status, flag_names

# Across the diagonal, along which most boundaries run.
_HATCH = 3 * "\\"


def _plane(result: xr.Dataset, dims: list[str]) -> xr.Dataset:
    return style.only(result, ["invader"]).sortby(dims).transpose(*dims[::-1], ...)


def _frame(ax: Axes, plane: xr.Dataset, x: str, y: str) -> None:
    ax.set(xlabel=style.axis_label(plane, x), ylabel=style.axis_label(plane, y))
    ax.set(xscale=style.scale(plane[x]), yscale=style.scale(plane[y]))
    ax.set(xlim=plane[x].values[[0, -1]], ylim=plane[y].values[[0, -1]])


def _zero_contours(ax: Axes, result: xr.Dataset, dims: list[str], **line: Any) -> None:
    plane = style.keeping(_plane(result, dims), "invader")
    for k in range(plane.sizes["invader"]):
        rate = np.ma.masked_invalid(plane.rate.isel(invader=k).values)
        if rate.count() and rate.min() < 0 < rate.max():
            ax.contour(
                *(plane[dim].values for dim in dims),
                rate,
                [0],
                colors=[line["color"]],
                linestyles=[line["linestyle"]],
                linewidths=1.1,
            )


def _hatch_coexistence(ax: Axes, result: xr.Dataset, dims: list[str], colour: str, label: str) -> list[Patch]:
    """Contours alone do not say on which side of them the species coexist."""
    plane = _plane(result, dims)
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
    """
    dims = style.grid_axes(style.need(result, "rate", "sweep"), 2, ["invader"])
    ax, plane = style.axes(ax), _plane(result, dims)
    handles: list[Any] = []
    if fill:
        if "outcome" not in result:
            raise ValueError("Outcomes need a sweep of every invader. Leave out invaders=, or add fill=False.")
        names = flag_names(result.outcome)
        colours = style.outcome_colours(list(names.values()))
        codes = plane.outcome.values
        ax.pcolormesh(
            *(plane[d].values for d in dims),
            codes,
            cmap=ListedColormap(colours),
            vmin=-0.5,
            vmax=len(names) - 0.5,
            rasterized=True,
        )
        handles += [
            Patch(facecolor=colours[k], edgecolor="grey", linewidth=0.5, label=style.words(names[k], result))
            for k in np.unique(codes)
        ]
    for k, (name, scenario) in enumerate([(label, result), *(overlay or {}).items()]):
        if set(style.grid_axes(style.need(scenario, "rate", "sweep"), 2, ["invader"])) != set(dims):
            raise ValueError(f"The overlay {name!r} must be a sweep over the same parameters, {dims}.")
        line = {"color": ("black", "#D55E00", "#0072B2", "#CC79A7")[k % 4], "linestyle": style.DASHES[k % 4]}
        _zero_contours(ax, scenario, dims, **line)
        handles.append(Line2D([], [], linewidth=1.1, label=style.text(name), **line))
        if k and fill:
            handles += _hatch_coexistence(ax, scenario, dims, line["color"], name)
    _frame(ax, plane, *dims)
    if legend:
        style.legend_beside(ax, handles)
    return ax


def sensitivity_map(
    result: xr.Dataset,
    parameter: str | None = None,
    invader: Any = None,
    *,
    elasticity: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """One derivative over a plane, by default the first. Flagged cells are black, and windowed ones dotted."""
    name = "elasticity" if elasticity else "derivative"
    style.need(result, name, "sensitivity")
    result = style.one_of(style.one_of(result, "parameter", parameter), "invader", invader)
    dims = style.grid_axes(result[name], 2)
    ax, plane = style.axes(ax), _plane(result, dims)
    x, y = (plane[dim].values for dim in dims)
    flagged = plane.status.values != Status.OK
    values = np.ma.masked_where(flagged, plane[name].values)
    limit = (float(np.quantile(np.abs(values.compressed()), 0.98)) if values.count() else 0) or 1
    ax.pcolormesh(x, y, np.ma.masked_where(~flagged, flagged), cmap=ListedColormap(["#222222"]), rasterized=True)
    mesh = ax.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    title = f"{name} of {style.species(plane.invader.item())}'s rate by {style.text(plane.parameter.item())}"
    ax.figure.colorbar(mesh, ax=ax, label=title, extend="both")
    handles: list[Any] = [Patch(facecolor="#222222", label="flagged")] if flagged.any() else []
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
    _frame(ax, plane, *dims)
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
