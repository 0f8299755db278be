"""The benchmark's table and chart."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from benchmarks.contender import OURS


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def records(rows: list[dict[str, Any]]) -> str:
    """A table with a column for each key."""
    cells = [[x if isinstance(x, str) else _figure(x) for x in row.values()] for row in rows]
    return _table(list(rows[0]), cells) if rows else ""


def markdown(results: dict[str, Any]) -> str:
    ours = {row["workload"]: row["warm_seconds"] for row in results["contenders"] if row["contender"] == OURS}
    contenders = [
        [
            row["title"] if row["contender"] == OURS else "",
            row["contender"],
            f"{row['cells_run']:,}",
            _figure(row["first_seconds"]),
            _figure(row["warm_seconds"]),
            _figure(row["warm_seconds"] / ours[row["workload"]]),
            f"{row['peak_megabytes']:.0f}",
            f"{row['agreeing']:.1%}",
        ]
        for row in results["contenders"]
    ]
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
    header = [
        "work",
        "contender",
        "cells run",
        "first call, s",
        "warm, s",
        "warm / jaxcoexist",
        "peak MB",
        "rates agreeing",
    ]
    tables = [
        _table(header, contenders),
        records(results["waiting"]),
        _table(["plane", "tolerance", "warm, s", "median error", "95th percentile"], accuracy),
        _table(["measure", "value"], [[name, _figure(value)] for name, value in results["measures"].items()]),
    ]
    return "\n".join(tables)


def chart(results: dict[str, Any], path: Path) -> None:
    plt.switch_backend("agg")
    figure, (times, accuracy) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained", width_ratios=[1.7, 1])
    rows = results["contenders"]
    colours = ("#0072B2", "#56B4E9", "#000000", "#D55E00", "#E69F00", "#009E73", "#CC79A7", "#777777")
    titles = list(dict.fromkeys(row["title"] for row in rows))
    for name, colour, marker in zip(dict.fromkeys(row["contender"] for row in rows), colours, "oD|s^vPx", strict=False):
        mine = [row for row in rows if row["contender"] == name]
        times.plot(
            [row["warm_seconds"] for row in mine],
            [titles.index(row["title"]) for row in mine],
            marker,
            color=colour,
            markersize=8,
            label=name,
        )
    times.set_yticks(range(len(titles)), titles)
    times.set(xscale="log", xlabel="warm seconds for the whole job", ylim=(len(titles) - 0.5, -0.5))
    times.grid(axis="y", color="0.9")
    times.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    for name, colour, style in (("Y", colours[0], "o-"), ("unshared", colours[3], "s--")):
        mine = [row for row in results["accuracy"] if row["workload"] == name]
        accuracy.plot(
            [row["tolerance"] or 1e-8 for row in mine],
            [row["seconds"] for row in mine],
            style,
            color=colour,
            label=f"{name} plane",
        )
    accuracy.set(xscale="log", xlabel="tolerance", ylabel="warm seconds", ylim=(0, None))
    accuracy.set_xticks([1e-8, 1e-6, 1e-4, 1e-2], ["none", "1e-6", "1e-4", "1e-2"])
    accuracy.legend()
    figure.savefig(path, dpi=90)
