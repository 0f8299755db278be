"""Niche and fitness differences on the coexistence wedge."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxcoexist.plot import _style as style
from jaxcoexist.status import Status

_MOST_LABELS = 15
_FEW_POINTS = 20
_DRAWS = {"chain", "draw"}
_PERCENTILES = (2.5, 50, 97.5)
_EDGE_OF_DRAWS = 99


class _Cloud(NamedTuple):
    """A pair, or one species against the rest, in every cell."""

    label: str
    overlap: np.ndarray
    ratio: np.ndarray
    # Whether all its invasion rates are positive.
    invades: np.ndarray
    flagged: np.ndarray

    def placed(self) -> _Cloud:
        shown = (self.overlap > 0) & (self.ratio > 0)
        return self._replace(overlap=self.overlap[shown], ratio=self.ratio[shown], flagged=self.flagged[shown])


def _cloud(label: str, result: xr.Dataset) -> _Cloud:
    columns = (1 - result.niche_difference, result.fitness_ratio, result.rate > 0, result.status != Status.OK)
    return _Cloud(label, *(x.values.ravel() for x in columns))


def _pairs(result: xr.Dataset) -> Iterator[_Cloud]:
    for first, second in itertools.combinations(result.invader.values.tolist(), 2):
        one, other = (_cloud("", result.sel(invader=i, resident=r)) for i, r in ((first, second), (second, first)))
        ratio = np.where(other.ratio > 0, np.where(one.ratio <= other.ratio, one.ratio, 1 / other.ratio), np.nan)
        yield _Cloud(
            style.text(f"{first} / {second}"),
            np.minimum(one.overlap, other.overlap),
            ratio,
            one.invades & other.invades,
            one.flagged | other.flagged,
        )


def _species(result: xr.Dataset) -> Iterator[_Cloud]:
    result = style.keeping(result, "invader")
    return (_cloud(style.species(label), result.sel(invader=label)) for label in result.invader.values.tolist())


def _regions(ax: Axes, widest: float, tallest: float, pairs: bool) -> list[Artist]:
    def shade(rho: np.ndarray, top: Any, outcome: str, label: str) -> Artist:
        return ax.fill_between(rho, rho, top, color=style.outcome_colours([outcome])[0], alpha=0.2, lw=0, label=label)

    if pairs:
        ranges = {"coexistence": np.geomspace(1e-4, 1, 300)}
        ranges |= {"priority_effect": np.geomspace(1, widest, 300)} if widest > 1 else {}
        shaded = [shade(rho, 1 / rho, name, style.words(name)) for name, rho in ranges.items()]
    else:
        shaded = [shade(np.geomspace(1e-4, widest, 300), tallest, "coexistence", "invasion")]
    return [*shaded, Patch(facecolor="white", edgecolor="grey", label="exclusion")]


def _draw(ax: Axes, cloud: _Cloud, look: dict[str, Any], of_draws: bool) -> None:
    few = len(cloud.ratio) < _FEW_POINTS and not of_draws
    dots: dict[str, Any] = {"markersize": 6, "markeredgecolor": "black", "markeredgewidth": 0.6}
    if not few:
        dots = {"markersize": 2.5, "markeredgewidth": 0, "alpha": 0.35 if of_draws else 1}
    ax.plot(cloud.overlap[~cloud.flagged], cloud.ratio[~cloud.flagged], linestyle="", **look, **dots)
    if cloud.flagged.any():
        ax.plot(cloud.overlap[cloud.flagged], cloud.ratio[cloud.flagged], "x", color=look["color"], ms=7 if few else 3)
    if of_draws and len(cloud.ratio):
        x, y = (np.percentile(values, _PERCENTILES) for values in (cloud.overlap, cloud.ratio))
        bars: dict[str, Any] = {"xerr": np.diff(x)[:, None], "yerr": np.diff(y)[:, None], "ecolor": "black"}
        ax.errorbar(x[1], y[1], elinewidth=0.9, markeredgecolor="black", zorder=3, **bars, **look)


def wedge(result: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
    """The pairs of ``niche_differences`` on the wedge ρ < fitness ratio < 1/ρ, or the empty wedge.

    A pair is placed by its weaker species' ratio, which decides the outcome. Pairs that have no place on
    these axes (facilitation, or no value) are counted in the title. With ``community=True`` each species is
    a point, and invades if it lies above the curve.

    Draws are a cloud, with its median and 95% intervals. The legend gives the share of all the draws, shown
    or not, in which the invasion rates are positive.
    """
    every: list[_Cloud] = []
    pairs, of_draws = True, False
    if result is not None:
        ratios = style.need(result, "fitness_ratio", "niche_differences")
        if "statistic" in ratios.dims:
            raise ValueError("The wedge shows the draws themselves; pass the result, not its summary.")
        grid = {dim for dim, size in ratios.sizes.items() if size > 1} - {"invader", "resident"}
        pairs, of_draws = "resident" in result.coords, bool(grid) and grid <= _DRAWS
        every = list(_pairs(result) if pairs else _species(result))
    clouds = [cloud.placed() for cloud in every]
    # A few wild draws must not squeeze the rest into a corner.
    edge, drawn = _EDGE_OF_DRAWS if of_draws else 100, [cloud for cloud in clouds if len(cloud.ratio)]
    widest = max([1, *(1.1 * np.percentile(cloud.overlap, edge) for cloud in drawn)])
    tallest = max([10, *(1.6 * np.percentile(np.maximum(cloud.ratio, 1 / cloud.ratio), edge) for cloud in drawn)])

    ax = style.axes(ax)
    handles = _regions(ax, widest, tallest, pairs)
    for k, cloud in enumerate(clouds):
        look: dict[str, Any] = {"marker": "o", "color": "black"}
        if len(clouds) <= _MOST_LABELS:
            look = {"marker": "os^DvP*"[k % 7], "color": style.line_style(k)["color"]}
            share = f": {cloud.invades.mean():.1%} {'coexist' if pairs else 'invade'}" if of_draws else ""
            handles.append(Line2D([], [], linestyle="", markeredgecolor="black", label=cloud.label + share, **look))
        _draw(ax, cloud, look, of_draws)
    if of_draws:
        handles.append(Line2D([], [], color="black", linewidth=0.9, label="median and 95% interval"))
    if any(cloud.flagged.any() for cloud in clouds):
        handles.append(Line2D([], [], color="grey", marker="x", linestyle="", label="flagged"))
    ax.set(xlabel="niche overlap, ρ", ylabel=f"fitness ratio, {'first / second' if pairs else 'invader / residents'}")
    ax.set(yscale="log", xlim=(0, widest), ylim=(1 / tallest, tallest))
    missing = sum(len(cloud.ratio) for cloud in every) - sum(len(cloud.ratio) for cloud in clouds)
    beyond = sum(((c.overlap > widest) | (abs(np.log(c.ratio)) > np.log(tallest))).sum() for c in clouds)
    notes = {"not shown: facilitation, or no value": missing, "beyond the axes": beyond}
    ax.set_title("; ".join(f"{count} {note}" for note, count in notes.items() if count), fontsize="small")
    style.legend_beside(ax, handles)
    return ax
