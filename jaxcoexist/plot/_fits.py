"""A competition fit: its curves through the data, and its residuals."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from jaxcoexist.plot import _style as style

# The other plots should not wait for fitting to be imported.
if TYPE_CHECKING:
    from jaxcoexist.fitting import Fit

_MOST_CURVES = 6
_MARKERS = "os^Dv<>Pp"


def _chosen(fit: Fit, focal: str | None) -> Fit:
    from jaxcoexist.fitting import Fit

    if not isinstance(fit, Fit):
        raise TypeError(f"This plot needs a result of jc.fit, but got {type(fit).__name__}.")
    return fit if focal is None else fit.select(species=[focal])


def _title(fit: Fit) -> str:
    view = fit._view
    level = [f"{view.study.request.by} {view.level}"] * (view.level is not None)
    return style.text(", ".join([*fit.species[: len(fit.species) == 1], *level]))


def _plain_log_ticks(axis: Axis) -> None:
    """Matplotlib's own labels run into each other on a log axis that spans about a decade."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def fitted(
    fit: Fit, focal: str | None = None, *, neighbors: Iterable[str] | None = None, ax: Axes | None = None
) -> Axes:
    """One focal species' seeds against the count of each kind of neighbour, with the fitted curves.

    By default it shows the first species, and the six kinds that it met most often. Where a plant had several
    kinds, or there is a covariate, its seeds are scaled by the fit to what one kind alone would have left.
    """
    from jaxcoexist.fitting._curves import curves

    fit = _chosen(fit, focal)
    fit = fit.select(species=fit.species[:1])
    (alone, *others), ax = curves(fit._view, neighbors, _MOST_CURVES), style.axes(ax)
    handles = ax.plot(alone.counts, alone.seeds, "x", color="grey", markersize=5, label="alone")[: len(alone.seeds)]
    for k, curve in enumerate(others):
        line, marker = style.line_style(k), _MARKERS[k % len(_MARKERS)]
        ax.plot(curve.counts, curve.seeds, marker, color=line["color"], markersize=3.5, alpha=0.5, markeredgewidth=0)
        ax.plot(curve.along, curve.expected, **line)
        label = style.text(curve.neighbor) + " (no estimate)" * (not len(curve.along))
        handles.append(Line2D([], [], marker=marker, markersize=4, label=label, **line))
    plants, study = fit.plants, fit._view.study
    scaled = study.centres or ((np.asarray(study.design(plants).counts) > 0).sum(1) > 1).any()
    ylabel = style.text(study.plants.attrs["response"]) + ", adjusted for the rest of the fit" * bool(scaled)
    ax.set(title=_title(fit), xlabel="neighbours", ylabel=ylabel)
    if (study.plants["response"] > 0).all():
        ax.set_yscale("log")
        _plain_log_ticks(ax.yaxis)
    style.legend_beside(ax, handles)
    return ax


def residuals(fit: Fit, focal: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Quantile residuals against the fitted seeds, for all the focal species or one.

    If the form and the noise are right they show no trend or fan, and 95% lie between the dashed lines.
    """
    fit, ax = _chosen(fit, focal), style.axes(ax)
    plants = fit.plants
    for k, name in enumerate(fit.species):
        own = plants[plants["focal"] == name]
        label = style.text(name) + " (no fit)" * bool(own["fitted"].isna().all())
        marker, colour = _MARKERS[k % len(_MARKERS)], style.line_style(k)["color"]
        ax.plot(own["fitted"], own["residual"], marker, color=colour, markersize=3, alpha=0.6, label=label)
    for height, dashes in ((-1.96, "--"), (0, "-"), (1.96, "--")):
        ax.axhline(height, color="grey", linewidth=0.6, linestyle=dashes)
    response = style.text(fit._view.study.plants.attrs["response"])
    ax.set(title=_title(fit), xlabel=f"fitted {response}", ylabel="quantile residual")
    if plants["fitted"].notna().any():
        ax.set_xscale("log")
        _plain_log_ticks(ax.xaxis)
    style.legend_beside(ax)
    return ax
