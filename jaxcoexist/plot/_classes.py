"""How the species of a simulation are spread over stages, sizes or patches."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcoexist.plot import _style as style

# With more patches than this, markers would hide the line.
_MOST_MARKERS = 40


def _through_time(result: xr.Dataset, name: str, dim: str) -> xr.Dataset:
    """The variable as (time, species, class), whichever of the first two were selected away."""
    if isinstance(result, xr.Dataset) and "density" in result and dim not in result.dims:
        kind = "StructuredModel" if dim == "stage" else "Landscape"
        raise ValueError(f"This plot needs a simulation of a {kind}, which has the dimension {dim!r}.")
    dims = ["time", "species", dim]
    if isinstance(result, xr.Dataset) and name in result and {"stage", "patch"} <= set(result[name].dims):
        result = result[[name]].sum("patch" if dim == "stage" else "stage", keep_attrs=True)
    style.grid_axes(style.need(result, name, "simulate"), 0, dims)
    return style.keeping(style.keeping(style.only(result[[name]], dims), "time"), "species").transpose(*dims)


def _profiles(values: xr.DataArray, ax: Axes, marker: str, markersize: float = 6, linewidth: float = 1.5) -> None:
    """Each species' mean over time, and the band that holds 90% of the years."""
    x = values[values.dims[-1]].values
    for k, label in enumerate(values.species.values.tolist()):
        years = values.isel(species=k).values
        (line,) = ax.plot(x, years.mean(axis=0), label=style.species(label), **style.line_style(k))
        line.set(marker=marker, markersize=markersize, linewidth=linewidth)
        low, high = np.quantile(years, [0.05, 0.95], axis=0)
        ax.fill_between(x, low, high, color=style.line_style(k)["color"], alpha=0.2, linewidth=0)
    ax.set_ylim(bottom=0)
    ax.fill_between([], [], color="grey", alpha=0.3, linewidth=0, label="90% of the years")
    style.legend_beside(ax)


def stage_mix(result: xr.Dataset, species: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """The share of a species, by default the first, that is in each stage through a simulation.

    With a mesh or more than eight stages, it shows each species' mean shares, and the band of 90% of the years.
    """
    found, ax = _through_time(result, "mix", "stage"), style.axes(ax)
    on_mesh = found.stage.dtype.kind == "f"
    if on_mesh or found.sizes["stage"] > len(style.COLOURS) or found.sizes["time"] == 1:
        chosen = found if species is None else style.keeping(style.one_of(found, "species", species), "species")
        _profiles(chosen.mix.transpose("time", ...), ax, marker="" if on_mesh else "o")
        ax.set(xlabel="size" if on_mesh else "stage", ylabel="share of the population")
        return ax
    one = style.one_of(found, "species", species)
    labels = [style.text(x if isinstance(x, str) else f"stage {x}") for x in one.stage.values.tolist()]
    layers = ax.stackplot(one.time, one.mix.values.T, labels=labels, colors=style.COLOURS, step="mid", linewidth=0)
    ax.set(xlabel="time", ylabel=f"share of {style.species(one.species.item())}", ylim=(0, 1))
    ax.margins(x=0)
    style.legend_beside(ax, layers[::-1])
    return ax


def patch_density(
    result: xr.Dataset, species: Hashable = None, *, shape: tuple[int, int] | None = None, ax: Axes | None = None
) -> Axes:
    """Each species' mean density in every patch of a simulation, with the band that holds 90% of the years.

    With ``shape``, the (rows, columns) of a grid, it is a map of one species, by default the first.
    """
    found = _through_time(result, "patch_density", "patch")
    count = found.sizes["patch"]
    if shape is not None and (np.shape(shape) != (2,) or math.prod(shape) != count):
        raise ValueError(f"shape must be the rows and columns of the {count} patches, but got {shape!r}.")
    ax = style.axes(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if shape is None:
        chosen = found if species is None else style.keeping(style.one_of(found, "species", species), "species")
        marker = "o" if count <= _MOST_MARKERS else ""
        _profiles(chosen.patch_density.transpose("time", ...), ax, marker=marker, markersize=4, linewidth=1)
        ax.set(xlabel="patch", ylabel="density")
        return ax
    one = style.one_of(found, "species", species)
    means = one.patch_density.values.mean(axis=0).reshape(shape)
    image = ax.imshow(means, cmap="viridis", vmin=0, extent=(0.5, shape[1] + 0.5, shape[0] + 0.5, 0.5))
    ax.figure.colorbar(image, ax=ax, label=f"mean density of {style.species(one.species.item())}")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="column", ylabel="row")
    return ax
