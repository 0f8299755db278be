"""The picture that suits a result."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes

import jaxcoexist
from jaxcoexist import plot
from jaxcoexist.grid.axes import Over
from jaxcoexist.summaries import summarize

Picture = Callable[[xr.Dataset], Axes]
_DRAWS = ("chain", "draw")
_NOT_AXES = (*_DRAWS, "invader", "resident", "parameter", "mechanism", "time", "species", "start", "community")


def _summarised(variable: str) -> Picture:
    return lambda result: plot.intervals(summarize(result), variable)


def _probabilities(result: xr.Dataset) -> Axes:
    return plot.probabilities(summarize(result))


def _rates_at_a_point(result: xr.Dataset) -> Axes:
    normal = xr.DataArray([-2, 0, 2], {"statistic": ["lower", "median", "upper"]})
    ax = plot.intervals(xr.Dataset({"rate": result.rate + normal * result.rate_se}, attrs={"level": 0.95}))
    ax.set_xlabel("invasion rate, ± 2 standard errors")
    return ax


# By analysis and whether there are draws: a picture for no axis, one axis and two.
_PICTURES: dict[tuple[str, bool], list[Picture | None]] = {
    ("sweep", False): [_rates_at_a_point, plot.rates, plot.region],
    ("sweep", True): [_probabilities, _probabilities],
    ("sweep_pairs", False): [_rates_at_a_point],
    ("sweep_pairs", True): [_probabilities],
    ("sensitivity", False): [plot.elasticities, plot.derivatives, plot.sensitivity_map],
    ("sensitivity", True): [_summarised("elasticity")],
    ("partition", False): [plot.contributions, plot.contribution_lines],
    ("partition", True): [_summarised("contribution")],
    ("boundary", False): [None, plot.thresholds],
    ("boundary", True): [_summarised("threshold")],
    ("niche_differences", False): [plot.wedge, plot.wedge],
    ("niche_differences", True): [plot.wedge],
    ("feasibility", True): [_summarised("omega")],
    ("simulate", False): [plot.trajectory, plot.bifurcation],
    ("establishment", False): [None, plot.establishment, plot.establishment],
    ("establishment", True): [_summarised("probability")],
    ("persistence", False): [None, plot.persistence, plot.persistence],
    ("persistence", True): [_summarised("time")],
    ("singular_strategies", False): [None, plot.strategies],
    ("singular_strategies", True): [_summarised("trait")],
}


def choose(analysis: str, sizes: Mapping[str, int] | Mapping[Hashable, int]) -> Picture:
    axes = [str(dim) for dim, size in sizes.items() if size > 1 and dim not in _NOT_AXES]
    pictures = _PICTURES.get((analysis, any(dim in sizes for dim in _DRAWS)), [])
    if analysis == "partition" and "resident" in sizes:
        raise ValueError(
            "A picture of a partition shows one pair. Save the result, and use 'jaxcoexist plot --select invader=A "
            "--select resident=B'."
        )
    if not pictures:
        raise ValueError(f"There is no standard picture for this result of {analysis}. Save it as CSV and draw that.")
    chosen = pictures[len(axes)] if len(axes) < len(pictures) else None
    if chosen is None:
        counts = " or ".join(str(count) for count, picture in enumerate(pictures) if picture)
        raise ValueError(
            f"A picture of {analysis} needs {counts} varied parameters, not {len(axes)}. For a slice, save the result "
            "and use 'jaxcoexist plot --select NAME=VALUE'."
        )
    return chosen


def draw(result: xr.Dataset, path: Path, *, as_pip: bool = False) -> None:
    matplotlib.use("agg")
    picture = plot.pip if as_pip else choose(result.attrs["analysis"], result.status.sizes)
    picture(result)
    plt.savefig(path, dpi=150)


def draw_triangle(model: jaxcoexist.Model, over: Over, path: Path) -> None:
    matplotlib.use("agg")
    ax = plt.subplots(figsize=(7, 4.4), layout="constrained")[1]
    plot.triangle(model, over, ax=ax)
    plt.savefig(path, dpi=150)


def draw_fit(picture: Callable[..., Axes], fit: jaxcoexist.Fit, path: Path) -> None:
    """A panel for each focal species in each treatment."""
    matplotlib.use("agg")
    parts = fit._in_each_level()
    panels = [(part, name) for name in fit.species for part in parts if (part.plants["focal"] == name).any()]
    columns = min(len(panels), len(parts) if 1 < len(parts) <= 4 else 3)
    rows = math.ceil(len(panels) / columns)
    figure = plt.figure(figsize=(5.5 * columns, 3.6 * rows), layout="constrained")
    for place, (part, name) in enumerate(panels, 1):
        picture(part, name, ax=figure.add_subplot(rows, columns, place))
    figure.savefig(path, dpi=120)
