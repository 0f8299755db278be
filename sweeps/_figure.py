"""What every figure module shares: its flags, its axes and its files."""

from __future__ import annotations

import argparse
import ast
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")
# Okabe and Ito's colour-blind-safe palette.
BLUE, RED, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
Drawing = tuple[Figure, dict[str, xr.Dataset]]


@dataclass
class Run:
    resolution: int | None = None
    #: Keywords for every analysis.
    options: dict[str, Any] = field(default_factory=dict)
    changes: dict[str, Any] = field(default_factory=dict)

    def model(self, model: Any) -> Any:
        """A figure's model, with the user's changes."""
        return model.replace(self.changes)

    def axis(self, low: float, high: float, points: int = 256) -> np.ndarray:
        return np.linspace(low, high, self.resolution or points)

    def defaults(self, **options: Any) -> dict[str, Any]:
        """The figure's own settings, where the user gave none."""
        return options | self.options


def panels(columns: int = 1, rows: int = 1, **settings: Any) -> tuple[Figure, Any]:
    width = 6.6 if columns == 1 else 4.3 * columns + 1.4
    return plt.subplots(
        rows, columns, figsize=(width, 4.2 if rows == 1 else 3.1 * rows), layout="constrained", **settings
    )


def shared_legend(figure: Figure) -> None:
    """One legend beside the figure, in place of each panel's."""
    entries: dict[str, Any] = {}
    for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
        entries |= {
            text.get_text(): handle for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
        }
        legend.remove()
    figure.legend(entries.values(), entries.keys(), loc="outside right upper", frameon=False, fontsize="small")


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        raise argparse.ArgumentTypeError(
            f"write NAME=VALUE with a number or a list, as s=0.8,0.4, not {text!r}"
        ) from None


def _resolution(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 2, not {text!r}")
    return int(text)


def parser(program: str, description: str) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(program, description=description, allow_abbrev=False)
    flags.add_argument("--device", help="cpu or gpu")
    flags.add_argument("--resolution", type=_resolution, help="points along each axis")
    flags.add_argument("--steps", type=int, help="time steps averaged or drawn")
    flags.add_argument("--seed", type=int)
    flags.add_argument("--out", default="results", help="a folder (default: results), or the picture's name")
    flags.add_argument("--format", choices=[suffix[1:] for suffix in SUFFIXES], default="png")
    flags.add_argument("--dpi", type=int, default=150)
    flags.add_argument(
        "--set", type=_assignment, action="append", default=[], metavar="NAME=VALUE", help="change a parameter"
    )
    return flags


def produce(
    name: str, draw: Callable[[Run], Drawing], options: argparse.Namespace, progress: bool | None = None
) -> None:
    picture = Path(options.out)
    picture = picture if picture.suffix in SUFFIXES else picture / f"{name}.{options.format}"
    given = {key: getattr(options, key) for key in ("device", "steps", "seed") if getattr(options, key) is not None}
    plt.switch_backend("agg")
    began = time.perf_counter()
    try:
        picture.parent.mkdir(parents=True, exist_ok=True)
        figure, data = draw(Run(options.resolution, given | {"progress": progress}, dict(options.set)))
        figure.savefig(picture, dpi=options.dpi)
        plt.close(figure)
        for part, result in data.items():
            result.to_netcdf(picture.with_name(f"{picture.stem}{'_' * bool(part)}{part}.nc"))
    except (ValueError, TypeError, OSError, MemoryError) as error:
        sys.exit(f"{name}: {error}")
    statuses = [result.status for result in data.values() if "status" in result]
    counts = (
        f"{sum(x.size for x in statuses):,} results, {sum(int((x != 0).sum()) for x in statuses):,} flagged, "
        * bool(statuses)
    )
    print(
        f"{name}: {counts}{time.perf_counter() - began:.1f} s; wrote {picture} and {len(data)} NetCDF "
        f"file{'s' * (len(data) > 1)}"
    )


def main(draw: Callable[[Run], Drawing], progress: bool | None = None) -> None:
    module = sys.modules[draw.__module__]
    name = Path(module.__file__ or "").stem
    produce(name, draw, parser(f"python -m sweeps.{name}", module.__doc__ or "").parse_args(), progress)
