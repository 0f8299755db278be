"""The benchmark's table and chart."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from benchmarks.contender import OURS, SAMPLES


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def records(rows: list[dict[str, Any]]) -> str:
    """A table with a column for each key."""
    cells = [[x if isinstance(x, str) else _figure(x) for x in row.values()] for row in rows]
    return _table(list(rows[0]), cells) if rows else ""


def _lead(row: dict[str, Any] | None, ours: dict[str, Any]) -> str:
    return _figure(row["warm_seconds"] / ours["warm_seconds"]) if row else ""


def _side_by_side(rows: list[dict[str, Any]]) -> str:
    """Our times, and how many times as long each other contender takes."""
    found = {(row["title"], row["contender"]): row for row in rows}
    others = [name for name in SAMPLES if name != OURS and any(row["contender"] == name for row in rows)]
    table = [
        {"job": title, "first call, s": ours["first_seconds"], "warm, s": ours["warm_seconds"]}
        | {name: _lead(found.get((title, name)), ours) for name in others}
        for (title, contender), ours in found.items()
        if contender == OURS
    ]
    return records(table)


def markdown(results: dict[str, Any]) -> str:
    accuracy = [
        [
            row["workload"],
            f"{row['tolerance'] or 'none'}",
            f"{row['seconds']:.3f}",
            f"{row['median_error']:.0e}",
            f"{row['error_95']:.0e}",
        ]
        for row in results["accuracy"]
    ]
    tables = [
        _side_by_side(results["contenders"]),
        records(results["waiting"]),
        _table(["plane", "tolerance", "warm, s", "median error", "95th percentile"], accuracy),
        _table(["measure", "value"], [[name, _figure(value)] for name, value in results["measures"].items()]),
    ]
    return "\n".join(tables)


def chart(results: dict[str, Any], path: Path) -> None:
    plt.switch_backend("agg")
    figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
    rows = results["contenders"]
    colours = ("#0072B2", "#000000", "#D55E00", "#E69F00", "#009E73", "#CC79A7", "#777777")
    titles = list(dict.fromkeys(row["title"] for row in rows))
    for name, colour, marker in zip(SAMPLES, colours, "o|s^vPx", strict=True):
        if mine := [row for row in rows if row["contender"] == name]:
            seconds, places = [row["warm_seconds"] for row in mine], [titles.index(row["title"]) for row in mine]
            axes.plot(seconds, places, marker, color=colour, markersize=8, label=name)
    axes.set_yticks(range(len(titles)), titles)
    axes.set(xscale="log", xlabel="warm seconds for the whole job", ylim=(len(titles) - 0.5, -0.5))
    axes.grid(axis="y", color="0.9")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    figure.savefig(path, dpi=130)
