"""Establishment and persistence, along one parameter or over two."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from jaxcoexist.plot import _style as style
from jaxcoexist.plot._lines import bands
from jaxcoexist.plot._maps import as_plane, cross_out, frame
from jaxcoexist.status import Status

_TIME = "mean time until a species is lost"


def _is_plane(array: xr.DataArray) -> bool:
    return sum(size > 1 for dim, size in array.sizes.items() if dim != "invader") > 1


def _colours(result: xr.Dataset, name: str, title: str, norm: Normalize, ax: Axes | None) -> Axes:
    dims = style.grid_axes(result[name], 2)
    ax, plane = style.axes(ax), as_plane(result[[name, "status"]], dims)
    x, y = (plane[dim].values for dim in dims)
    ax.figure.colorbar(ax.pcolormesh(x, y, plane[name].values, norm=norm, cmap="YlGnBu", rasterized=True), label=title)
    if crosses := cross_out(ax, x, y, plane.status.values != Status.OK):
        crosses[0].set_color(style.COLOURS[1])
        ax.legend(handles=crosses, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    frame(ax, plane, *dims)
    return ax


def establishment(result: xr.Dataset, invader: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """The chances along one parameter, with 95% bands. Over two it shows one ``invader``, by default the first."""
    is_plane = _is_plane(style.need(result, "probability", "establishment"))
    result = style.one_of(result, "invader", invader) if is_plane or invader is not None else result
    if not is_plane:
        return bands(result, "probability", "invader", style.species, "probability of establishment", ax)
    title = f"probability that {style.species(result.invader.item())} establishes"
    return _colours(result, "probability", title, Normalize(0, 1), ax)


def persistence(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The mean time on a log scale, along one parameter or over two. Lower bounds are crossed, as flagged."""
    style.need(result, "censored", "persistence")
    times = result[["time", "time_se", "status"]].assign(time=result.time.where(result.time > 0))
    if _is_plane(result.time):
        return _colours(times, "time", _TIME, LogNorm(1, np.nanmax(result.time.values, initial=10)), ax)
    ax = bands(times.expand_dims(line=["mean"]), "time", "line", style.text, _TIME, ax)
    ax.set_yscale("log")
    return ax
