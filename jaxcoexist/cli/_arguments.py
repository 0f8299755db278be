"""The command's flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import NoReturn, TypedDict

from jaxcoexist._version import __version__

_EXAMPLE = """\
example:
  jaxcoexist sweep seed-predation --set s=0.8,0.4 --set G=0.5 --set a=1 --set sp=0.5 \\
      --vary Y1=5:100:256 --vary Y2=5:100:256 -o plane.nc --plot plane.png
"""
_FIT_EXAMPLE = """\
example:
  jaxcoexist fit beverton-holt plants.csv --response seeds --neighbor neighbor --count count \\
      --set G=1 --set s=0 -o fit.json --plot fit.png
  jaxcoexist sweep-pairs fit.json --bootstrap 1000 --summary pairs.csv
"""
SET_HELP = "0.5, a list 0.8,0.4, a matrix '1,0.5;0.5,1', 'Beta(0.5,0.5)' or false"


class _Flag(TypedDict, total=False):
    action: str
    choices: list[str]
    help: str
    metavar: str
    required: bool
    type: Callable[[str], object]


class _Repeatable(TypedDict):
    action: str
    default: list[str]


_REPEATABLE: _Repeatable = {"action": "append", "default": []}


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _hyphenated(text: str) -> str:
    return text.replace("_", "-")


def count(text: str) -> int:
    """A whole number, which may be written as 1e4. argparse shows this function's name in its error."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _ends(text: str) -> list[float]:
    return [float(word) for word in text.split(":")]


def _numbers(text: str) -> float | list[float]:
    return [float(word) for word in text.split(",")] if "," in text else float(text)


# Each flag is passed to the analysis as the keyword of the same name, unless _commands renames it.
# One that has another meaning for some command is listed again, after that command's name.
_FLAGS: dict[str, _Flag] = {
    "starts": {"type": int, "metavar": "N", "help": "try N starting states and flag alternative attractors"},
    "tolerance": {"type": float, "help": "stop as soon as the result is this accurate"},
    "invaders": {"type": _words, "metavar": "A,B", "help": "only these species as invaders"},
    "absent": {"type": _words, "metavar": "A,B", "help": "species to leave out"},
    "wrt": {"action": "append", "metavar": "NAME", "help": "differentiate by this parameter (repeatable)"},
    "window": {"type": float, "help": "relative half-width of the slope used in chaos (default 0.02)"},
    "parameter": {"required": True, "metavar": "NAME", "help": "the parameter to solve for, or the trait that evolves"},
    "within": {"type": _ends, "metavar": "LOW:HIGH", "help": "the range to search"},
    "method": {"choices": ["exact", "rerun", "quadratic", "approximate"]},
    "by": {
        "action": "append",
        "metavar": "WHAT",
        "help": "split further by factor or parameter; with --method rerun, a parameter's name (repeatable)",
    },
    "all_pairs": {"action": "store_true", "help": "take every pair of species on its own"},
    "definition": {"choices": ["spaak", "godoy-levine", "sensitivity"], "type": _hyphenated},
    "community": {"action": "store_true", "help": "each species against all the others, not in pairs"},
    "size": {"type": count, "metavar": "N", "help": "every set of N species: 2 for pairs, 3 for triplets"},
    "founders": {"type": count, "metavar": "N", "help": "the individuals that arrive (default 1)"},
    "offspring": {"choices": ["poisson", "geometric"], "help": "how an individual's offspring vary (default poisson)"},
    "persistence size": {"type": float, "help": "the individuals in a unit of density (default 100)"},
    "replicates": {"type": count, "metavar": "N", "help": "runs of each cell (default 1000)"},
    "initial": {"type": _numbers, "metavar": "N1,N2", "help": "starting densities, in place of the settled ones"},
    "points": {"type": count, "metavar": "N", "help": "the most strategies in a cell (default 5)"},
    "cells": {"type": count, "metavar": "N", "help": "how many cells to check (default 16)"},
    "comparison": {"choices": ["simple", "scaled"]},
    "of": {"action": "append", "metavar": "NAME", "help": "a quantity such as P or log(G1) (repeatable)"},
}
ANALYSES = {
    "sweep": ("invasion rates and outcomes", ("starts", "tolerance", "invaders")),
    "sweep-pairs": ("the same for every pair of a species pool", ()),
    "verify": ("check a sweep against a slow, plain loop", ("cells", "tolerance", "invaders")),
    "sensitivity": ("derivatives and elasticities of the rates", ("wrt", "window", "invaders")),
    "partition": ("the rates split by mechanism", ("method", "by", "comparison", "invaders", "all_pairs")),
    "boundary": ("where each rate is zero", ("parameter", "within", "tolerance", "wrt", "invaders")),
    "niche-differences": ("niche and fitness differences of every pair", ("definition", "community")),
    "feasibility": ("whether species have an equilibrium together, and the room for one", ("size",)),
    "invasion-graph": ("whether many species persist together", ()),
    "simulate": ("densities through time", ("absent",)),
    "statistics": ("means and covariances in a community", ("of", "absent")),
    "attractor": ("a community's attractor and Lyapunov exponent", ("absent", "starts")),
    "establishment": ("the chance that a few founders get in", ("founders", "offspring", "invaders")),
    "persistence": ("the time until a finite community loses a species", ("size", "replicates", "initial")),
    "singular-strategies": ("where a trait's evolution stops or branches", ("parameter", "within", "points")),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: object) -> None:
        # Abbreviations would stop working whenever a flag was added.
        settings |= {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(**settings)  # type: ignore[arg-type]  # Each Python passes its subparsers other keywords.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxcoexist: error: {message} (see {self.prog} --help)\n")


def _add_model(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", help="a name from 'jaxcoexist models', my_model.py:Name, or a saved fit.json")
    group = command.add_argument_group("parameters")
    group.add_argument("--set", metavar="NAME=VALUE", help=SET_HELP, **_REPEATABLE)
    group.add_argument(
        "--vary", metavar="NAME=AXIS", help="LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list 1,2,5", **_REPEATABLE
    )
    group.add_argument(
        "--species", type=_words, metavar="A,B", help="the species' names or number; picks them from files or a model"
    )
    group = command.add_argument_group("files (CSV, TSV, xlsx, rds or RData)")
    group.add_argument("--parameters", metavar="FILE", help="one row a species", **_REPEATABLE)
    group.add_argument(
        "--matrix", metavar="NAME=FILE", help="a square matrix; rows are the affected species", **_REPEATABLE
    )
    group.add_argument("--pairs", metavar="FILE", help="one row a focal species and competitor")
    group.add_argument(
        "--where", metavar="COLUMN=VALUE", help="use only these rows of --pairs, or else of --draws", **_REPEATABLE
    )
    group.add_argument("--series", metavar="NAME=FILE", help="a parameter's values, one row a year", **_REPEATABLE)
    group.add_argument("--resample", action="store_true", help="draw the years of --series at random")
    group.add_argument("--draws", metavar="FILE", help="posterior or bootstrap draws, wide or long")
    _add_file_options(group)
    _add_use_of_fit(command.add_argument_group("with a saved fit as the model"))


def _add_file_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--map", metavar="COLUMN=NAME", help="read a column under another name, as lambda=Y", **_REPEATABLE
    )
    group.add_argument("--sheet", help="a workbook's sheet, or an R object")
    group.add_argument("--encoding", help="such as cp1250, for a file that is neither Unicode nor Windows-1252")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, where a file leaves it in doubt"
    )


def _add_use_of_fit(group: argparse._ArgumentGroup, saved: bool = True) -> None:
    group.add_argument("--at", metavar="COLUMN=VALUE", help="a treatment, year or covariate's value", **_REPEATABLE)
    draws = group.add_mutually_exclusive_group()
    draws.add_argument("--bootstrap", type=count, metavar="N", help="N draws from resampled plants")
    draws.add_argument("--simulate", type=count, metavar="N", help="N draws from seeds simulated from the fit")
    draws.add_argument("--posterior", type=count, metavar="N", help="N posterior draws (needs NumPyro)")
    group.add_argument("--cluster", metavar="COLUMN", help="resample whole plots or blocks", **_REPEATABLE)
    if saved:
        group.add_argument(
            "--function", metavar="[SPECIES=]FILE.py:NAME", help="your own function, if fitted", **_REPEATABLE
        )


def _add_fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", help="beverton-holt, ricker, or my_form.py:function")
    command.add_argument("plants", help="a CSV, TSV, xlsx or R file with one row a plant, or a census")
    group = command.add_argument_group("the sheet")
    group.add_argument("--response", metavar="COLUMN", help="each plant's seeds; a census has --time instead")
    group.add_argument("--focal", metavar="COLUMN", help="its species, if not called focal or species")
    group.add_argument("--neighbor", metavar="COLUMN", help="long layout: its neighbours' species")
    group.add_argument("--count", metavar="COLUMN", help="long layout: how many they are")
    group.add_argument(
        "--neighbors", type=_words, default=[], metavar="A,B=NAME", help="wide layout: counts not named after a focal"
    )
    group.add_argument("--where", metavar="COLUMN=VALUE", help="use only these rows", **_REPEATABLE)
    _add_file_options(group)
    group = command.add_argument_group("a census (--focal, --count and --neighbors name its columns of species)")
    group.add_argument("--time", metavar="COLUMN", help="when each count was made")
    group.add_argument("--unit", type=_words, metavar="COLUMN,...", help="the plot, vial or culture that was counted")
    group.add_argument("--step", type=float, help="the time from one count to the next")
    group.add_argument("--absent", choices=["zero", "gap"], help="what it means that a species has no row")
    group.add_argument("--not-own-neighbor", action="store_true", help="a founder is not one of its own neighbours")
    group = command.add_argument_group("the fit")
    group.add_argument("--form", metavar="SPECIES=MODEL", help="another form for one species", **_REPEATABLE)
    group.add_argument("--column", metavar="NAME=COLUMN", help="give your form's argument a column", **_REPEATABLE)
    group.add_argument("--offset", metavar="COLUMN", help="the founders, by which the form is multiplied")
    group.add_argument("--random", metavar="[NAME=]COLUMN", help="a normal effect for each level", **_REPEATABLE)
    group.add_argument(
        "--zero-inflation", nargs="?", const=True, default=False, metavar="COLUMN", help="allow extra zeros"
    )
    group.add_argument("--yields", choices=["median", "mean"], default="median", help="which plant the model is of")
    group.add_argument("--noise", choices=["negative-binomial", "poisson", "lognormal"], type=_hyphenated)
    group.add_argument("--species", type=_words, metavar="A,B", help="fit only these focal species")
    group.add_argument("--by", metavar="[NAME=]COLUMN", help="parameters differ by this column", **_REPEATABLE)
    group.add_argument("--covariate", metavar="[NAME=]COLUMN", help="parameters depend on this one", **_REPEATABLE)
    group.add_argument("--set", metavar="NAME=VALUE", help="fix a parameter, as G=1 or 'alpha[a,b]=0'", **_REPEATABLE)
    group.add_argument("--parameters", metavar="FILE", help="G and s, with one row a species")
    group.add_argument(
        "--trials", metavar="NAME=FILE:SUCCESSES/OF", help="G or s, as G=bags.csv:germinated/sown", **_REPEATABLE
    )
    group.add_argument("--trials-where", metavar="COLUMN=VALUE", help="use only these trials", **_REPEATABLE)
    group.add_argument("--bounds", metavar="NAME=LOW:HIGH", help="leave an end out for no limit", **_REPEATABLE)
    group.add_argument("--start", metavar="NAME=VALUE", help="a starting value", **_REPEATABLE)
    group = command.add_argument_group("output (the table is always printed)")
    group.add_argument("-o", "--output", metavar="FILE", help="the fit as .json, or its table as .csv", **_REPEATABLE)
    group.add_argument("--plot", metavar="FILE", help="the data and the fitted curves, as .png, .pdf or .svg")
    group.add_argument("--residuals", metavar="FILE", help="a picture of the residuals")
    group.add_argument("--save-draws", metavar="FILE.csv", help="write draws: 1,000 bootstraps unless said below")
    _add_use_of_fit(group, saved=False)
    group.add_argument("--seed", type=int, help="of the draws")


def _add_run(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the run")
    group.add_argument("--steps", type=count, help="time steps averaged")
    group.add_argument("--burn-in", type=count, help="time steps discarded first")
    group.add_argument("--seed", type=int)
    group.add_argument("--dtype", choices=["float64", "float32"])
    group.add_argument("--device", help="cpu, gpu or gpu:0")
    group.add_argument(
        "--path",
        choices=("auto", "xla", "fused"),
        help="fused for code generated for your CPU, xla for JAX's own loops",
    )
    group.add_argument("--store", metavar="RUN.zarr", help="write tiles as they finish, and resume from them")
    group.add_argument("--tile", type=int, metavar="CELLS", help="the most cells in a tile")
    cluster = group.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="start N Dask worker processes on this machine")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    group = command.add_argument_group("output (without any, a small result is printed as CSV)")
    group.add_argument("-o", "--output", action="append", default=[], metavar="FILE", help=".nc or .csv (repeatable)")
    group.add_argument("--summary", metavar="FILE.csv", help="probabilities and intervals over the draws")
    group.add_argument("--plot", metavar="FILE", help=".png, .pdf or .svg")
    group.add_argument("--quiet", action="store_true", help="no progress bar or closing line")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxcoexist", description="Invasion analysis of species coexistence.", epilog=_EXAMPLE)
    top.add_argument("--version", action="version", version=f"jaxcoexist {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    models = commands.add_parser("models", help="list the models and their parameters")
    models.add_argument("model", nargs="?", help="show this one alone, with its equations")
    summary = "fit a competition model to a sheet of plants"
    fit = commands.add_parser("fit", help=summary, description=summary.capitalize() + ".", epilog=_FIT_EXAMPLE)
    _add_fit(fit)
    writers = [fit]
    for name, (summary, flags) in ANALYSES.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".", epilog=_EXAMPLE)
        for flag in flags:
            command.add_argument(f"--{_hyphenated(flag)}", **_FLAGS.get(f"{name} {flag}", _FLAGS[flag]))
        _add_model(command)
        _add_run(command)
        writers.append(command)
    plot = commands.add_parser("plot", help="draw a saved result")
    plot.add_argument("result", help="a .nc file or a .zarr store")
    plot.add_argument("-o", "--output", required=True, metavar="FILE", help=".png, .pdf or .svg")
    plot.add_argument(
        "--select", action="append", default=[], metavar="DIMENSION=VALUE", help="fix a dimension at its nearest value"
    )
    plot.add_argument("--pip", action="store_true", help="draw a sweep as a pairwise invasibility plot")
    doctor = commands.add_parser("doctor", help="check and time this machine's CPU and GPUs")
    for command in (*writers, plot):
        command.add_argument("--force", action="store_true", help="overwrite files that exist")
    for command in (models, doctor, *writers, plot):
        command.add_argument("--traceback", action="store_true", help="show where an error came from")
    return top
