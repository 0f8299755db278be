"""Pairs on the coexistence wedge, and invasion graphs."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from jaxcoexist.plot import _style as style

_MOST_COMMUNITIES = 130
_MOST_LABELS = 15


def wedge(result: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
    """The pairs of ``niche_differences`` on the wedge ρ < fitness ratio < 1/ρ, or the empty wedge.

    A pair is placed by its weaker species' ratio, which decides the outcome. Pairs that have no place on
    these axes (facilitation, or no value) are counted in the title.
    """
    points, missing = [], 0
    if result is not None:
        ratios = style.need(result, "fitness_ratio", "niche_differences")
        for first, second in itertools.combinations(result.invader.values.tolist(), 2):
            roles = [{"invader": first, "resident": second}, {"invader": second, "resident": first}]
            forward, back = (ratios.sel(role).values.ravel() for role in roles)
            overlap = np.minimum(*(1 - result.niche_difference.sel(role).values.ravel() for role in roles))
            shown = (overlap > 0) & (forward > 0) & (back > 0)
            missing += int((~shown).sum())
            points.append((f"{first} / {second}", overlap[shown], np.where(forward <= back, forward, 1 / back)[shown]))
    widest = max([1, *(1.1 * x.max() for _, x, _ in points if len(x))])
    tallest = max([10, *(1.6 * np.maximum(y, 1 / y).max() for _, _, y in points if len(y))])

    ax = style.axes(ax)
    for low, high, name in [(1e-4, 1, "coexistence"), (1, widest, "priority_effect")][: 1 + (widest > 1)]:
        rho = np.geomspace(low, high, 300)
        ax.fill_between(
            rho, rho, 1 / rho, color=style.outcome_colours([name])[0], alpha=0.2, linewidth=0, label=style.words(name)
        )
    for k, (label, x, y) in enumerate(points):
        look: dict[str, Any] = {"marker": "o", "color": "black"}
        if len(points) <= _MOST_LABELS and len(x):
            look = {"marker": "os^DvP*"[k % 7], "color": style.line_style(k)["color"], "label": style.text(label)}
        few = len(x) < 20
        ax.plot(
            x, y, linestyle="", markersize=6 if few else 2.5, markeredgecolor="black", markeredgewidth=0.6 * few, **look
        )
    ax.set(
        xlabel="niche overlap, ρ",
        ylabel="fitness ratio, first / second",
        yscale="log",
        xlim=(0, widest),
        ylim=(1 / tallest, tallest),
    )
    if missing:
        ax.set_title(f"{missing} not shown: facilitation, or no value", fontsize="small")
    pairs = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    style.legend_beside(ax, [*ax.collections, Patch(facecolor="white", edgecolor="grey", label="exclusion"), *pairs])
    return ax


def invasion_graph(result: Any, *, ax: Axes | None = None) -> Axes:
    """The communities of ``invasion_graph`` by richness. Edges on which one species invades are the darker."""
    if not hasattr(result, "graph"):
        raise ValueError("This plot needs the result of jc.invasion_graph at one point, without over.")
    graph, numbers = result.graph, {label: k + 1 for k, label in enumerate(result.species)}
    if len(graph) > _MOST_COMMUNITIES:
        raise ValueError(
            f"A graph of {len(graph)} communities is too large to read; export result.graph with networkx."
        )
    ax = style.axes(ax)
    places: dict[Any, tuple[float, float]] = {}
    for richness in {len(node) for node in graph}:
        level = sorted(
            (node for node in graph if len(node) == richness), key=lambda node: sorted(numbers[label] for label in node)
        )
        places |= {node: ((k + 1) / (len(level) + 1), richness) for k, node in enumerate(level)}
    for source, target in graph.edges:
        single = len(target - source) == 1
        look: dict[str, Any] = (
            {"color": "#333333", "linewidth": 0.7} if single else {"color": "#CCCCCC", "linewidth": 0.4, "zorder": 0}
        )
        bend = 0.25 if len(source) == len(target) else 0.05
        ax.add_patch(
            FancyArrowPatch(
                places[source],
                places[target],
                arrowstyle="-|>",
                mutation_scale=8,
                shrinkA=9,
                shrinkB=10,
                connectionstyle=f"arc3,rad={bend}",
                **look,
            )
        )
    for node, place in places.items():
        name = ("" if len(numbers) < 10 else ",").join(map(str, sorted(numbers[label] for label in node))) or "∅"
        box = {
            "boxstyle": "round",
            "facecolor": "#7FCEB9" if node in result.end_states else "white",
            "edgecolor": "grey",
        }
        ax.text(place[0], place[1], name, ha="center", va="center", fontsize="small", bbox=box)
    top = max(map(len, graph))
    ax.set(
        xlim=(0, 1),
        ylim=(-0.4, top + 0.4),
        xticks=[],
        yticks=range(top + 1),
        ylabel="number of species",
        title=result.verdict,
    )
    handles = [
        Patch(facecolor="#7FCEB9", edgecolor="grey", label="end state"),
        Line2D([], [], color="#333333", linewidth=0.7, label="one species invades"),
        Line2D([], [], color="#CCCCCC", linewidth=0.7, label="other transitions"),
        *(
            Line2D([], [], linestyle="", label=f"{k}: {style.text(label)}")
            for label, k in numbers.items()
            if label != k
        ),
    ]
    style.legend_beside(ax, handles)
    return ax
