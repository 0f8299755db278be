"""Results along one parameter, or through time."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcoexist.plot import _style as style
from jaxcoexist.status import Status


def bands(
    result: xr.Dataset, name: str, by: str, label: Callable[[Hashable], str], ylabel: str, ax: Axes | None
) -> Axes:
    """A line with its 95% band for each entry of ``by``, and a cross on every flagged point."""
    result = style.only(style.keeping(result, by), [by])
    (x,) = style.grid_axes(result[name], 1, [by])
    result, ax = result.sortby(x), style.axes(ax)
    for k, entry in enumerate(result[by].values.tolist()):
        one = result.isel({by: k})
        ax.plot(one[x], one[name], label=label(entry), **style.line_style(k))
        spread = 2 * one[f"{name}_se"]
        ax.fill_between(
            one[x], one[name] - spread, one[name] + spread, color=style.line_style(k)["color"], alpha=0.25, linewidth=0
        )
    values, places, status = xr.broadcast(result[name], result[x], result.status)
    flagged = ((status != Status.OK) & values.notnull()).values
    if flagged.any():
        ax.plot(places.values[flagged], values.values[flagged], "x", color="black", markersize=4, label="flagged")
    ax.set(xlabel=style.axis_label(result, x), ylabel=ylabel, xscale=style.scale(result[x]))
    style.legend_beside(ax)
    return ax


def rates(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The invasion rates of a sweep along one parameter, with 95% bands."""
    style.need(result, "rate", "sweep")
    ax = bands(result, "rate", "invader", style.species, "invasion rate", ax)
    ax.axhline(0, color="grey", linewidth=0.6)
    return ax


def thresholds(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The thresholds of ``boundary`` along one parameter, with 95% bands."""
    title = style.need(result, "threshold", "boundary").attrs.get("long_name", "threshold")
    return bands(
        result, "threshold", "invader", lambda label: f"{style.species(label)} invading", style.text(title), ax
    )


def derivatives(result: xr.Dataset, invader: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """The derivatives of one invader's rate, by default the first's, along one parameter, with 95% bands."""
    style.need(result, "derivative", "sensitivity")
    one = style.one_of(result, "invader", invader)
    return bands(
        one, "derivative", "parameter", style.text, f"derivative of {style.species(one.invader.item())}'s rate", ax
    )


def contribution_lines(result: xr.Dataset, invader: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """The mechanisms of one invader, by default the first, along one parameter, with their total."""
    unit = style.need(result, "contribution", "partition").attrs.get("long_name", "").partition(", ")[2]
    one = style.one_of(result, "invader", invader)
    ax = bands(
        one, "contribution", "mechanism", style.text, f"contribution for {style.species(one.invader.item())} {unit}", ax
    )
    total = one.rate.squeeze()
    total = total.sortby(total.dims[0])
    ax.plot(total[total.dims[0]], total, color="grey", linewidth=2.5, alpha=0.7, zorder=1, label="invasion rate")
    ax.axhline(0, color="grey", linewidth=0.6)
    style.legend_beside(ax)
    return ax


def _leave_the_dying_behind(ax: Axes, lines: np.ndarray) -> None:
    """A species on its way out would stretch a log axis over hundreds of decades, and flatten the rest."""
    lines = np.ma.masked_less_equal(np.ma.masked_invalid(lines), 0)
    lasting = (lines[:, 3 * lines.shape[1] // 4 :] > 1e-12 * lines.max()).filled(False).any(axis=1)
    if lasting.any() and lines.min() < 1e-6 * lines[lasting].min():
        ax.set_ylim(1e-6 * lines[lasting].min(), 3 * lines.max())


def _note_the_unseen(ax: Axes, lines: list[Line2D]) -> None:
    """A line that is nowhere on the axes keeps its place in the legend, with the reason."""
    for line in lines:
        values = np.asarray(line.get_ydata())
        if np.isfinite(values).all() and values.max() <= max(ax.get_ylim()[0], 0) and values.min() >= 0:
            line.set_label(f"{line.get_label()} ({'too rare to show' if values.any() else 'died out'})")


def trajectory(result: xr.Dataset, also: str | Sequence[str] = (), *, log: bool = True, ax: Axes | None = None) -> Axes:
    """The densities of a simulation through time, and ``also`` other variables such as ``"P"``."""
    style.grid_axes(style.need(result, "density", "simulate"), 0, ["time", "species"])
    result, ax = style.keeping(style.only(result, ["time", "species"]), "species"), style.axes(ax)
    labels, absent = result.species.values.tolist(), json.loads(result.attrs.get("arguments", "{}")).get("absent") or []
    # A species keeps its colour whoever else is absent.
    series = {
        k: (style.species(x), result.density.sel(species=x).values) for k, x in enumerate(labels) if x not in absent
    }
    others = []
    for name in [also] if isinstance(also, str) else also:
        columns = style.need(result, name, "simulate").transpose("time", ...).values.reshape(result.sizes["time"], -1).T
        others += [(style.text(name) + str(k + 1) * (len(columns) > 1), column) for k, column in enumerate(columns)]
    series |= enumerate(others, len(labels))
    lines = [
        ax.plot(result.time, y, linewidth=0.9, label=name, **style.line_style(k))[0] for k, (name, y) in series.items()
    ]
    drawn = np.array([values for _, values in series.values()])
    ax.set(xlabel="time", ylabel="density")
    if log and (drawn > 0).any():
        # A margin would carry the axis of a population that runs away past the largest float.
        ax.margins(y=0.05 * (np.nanmax(drawn) < 1e250))
        ax.set_yscale("log")
        _leave_the_dying_behind(ax, drawn)
    _note_the_unseen(ax, lines)
    ax.margins(x=0)
    ax.ticklabel_format(axis="x", useOffset=False)
    style.legend_beside(ax)
    return ax


def bifurcation(result: xr.Dataset, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The values visited in a simulation over one parameter: total density, or another ``variable``.

    Give the simulation a ``burn_in``. For a continuous model, the turning points are shown.
    """
    values = style.need(result, variable or "density", "simulate")
    values = values.sum("species", skipna=False) if "species" in values.dims else values
    (x,) = style.grid_axes(values, 1, ["time"])
    points = values.squeeze().transpose(x, "time").values
    if result.time.dtype.kind == "f":
        changes = np.diff(points, axis=1)
        turning = changes[:, 1:] * changes[:, :-1] <= 0
        turning[:, -1] |= ~turning.any(axis=1)
        points = np.where(turning, points[:, 1:-1], np.nan)
    ax = style.axes(ax)
    ax.plot(
        np.repeat(result[x].values, points.shape[1]),
        points.ravel(),
        ".",
        markersize=0.6,
        color=style.COLOURS[0],
        rasterized=True,
    )
    ax.set(
        xlabel=style.axis_label(result, x),
        ylabel=style.text(variable or "total density"),
        xscale=style.scale(result[x]),
    )
    return ax
