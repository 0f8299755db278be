"""What each subcommand does."""

from __future__ import annotations

import argparse
import contextlib
import functools
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

import jaxcoexist
from jaxcoexist.cli import _fits, _model, _output, _values
from jaxcoexist.cli._arguments import ANALYSES
from jaxcoexist.contract.model import Model
from jaxcoexist.declared import suggest
from jaxcoexist.engine import whole_number
from jaxcoexist.grid import axes
from jaxcoexist.reports._phrases import counted
from jaxcoexist.status import Status
from jaxcoexist.summaries import summarize

if TYPE_CHECKING:
    from distributed import Client

_MOST_CELLS_PRINTED = 1000
# A file, and what writes a result to it.
Job = tuple[Path, Callable[[xr.Dataset, Path], None]]


def dispatch(options: argparse.Namespace) -> None:
    others = {"models": _models, "fit": _fits.fit, "plot": _plot, "verify": _verify, "doctor": _doctor}
    others.get(options.command, _analyse)(options)


def _doctor(options: argparse.Namespace) -> None:
    from jaxcoexist.cli._doctor import doctor

    doctor()


def _models(options: argparse.Namespace) -> None:
    kinds = {options.model: _model.find(options.model)} if options.model else _model.BUILT_IN
    print("\n\n".join(_model.describe(name, kind, bool(options.model)) for name, kind in kinds.items()))


def _plot(options: argparse.Namespace) -> None:
    from jaxcoexist.cli import _pictures

    path = _output.check(options.output, _output.PICTURES, options.force)
    result = jaxcoexist.load(options.result)
    for dim, text in _values.assignments("--select", options.select).items():
        if dim not in result.dims:
            raise ValueError(f"{options.result} has no dimension {dim!r}.{suggest(dim, map(str, result.dims))}")
        labels = [str(label) for label in result[dim].values]
        if text not in labels and result[dim].dtype.kind != "f":
            raise ValueError(f"--select {dim}={text}: the values are {', '.join(labels[:20])}.")
        if text in labels:
            result = result.isel({dim: labels.index(text)})
        else:
            wanted = _values.axis(dim, text)[0]
            result = result.isel({dim: int(abs(result[dim].values - wanted).argmin())})
            if not math.isclose(result[dim].item(), wanted):
                print(f"Drawing the nearest value, {dim} = {result[dim].item():g}.", file=sys.stderr)
    _output.write(path, options.force, functools.partial(_pictures.draw, result, as_pip=options.pip))


@contextlib.contextmanager
def _client(options: argparse.Namespace) -> Iterator[Client | None]:
    if options.workers is None and options.scheduler is None:
        yield None
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ImportError('--workers and --scheduler need Dask. Install it with pip install ".[cluster]".') from None
    with contextlib.ExitStack() as stack:
        address = options.scheduler or stack.enter_context(
            LocalCluster(
                n_workers=whole_number("--workers", options.workers, 1),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
        )
        yield stack.enter_context(Client(address, set_as_default=False))


def _keywords(options: argparse.Namespace) -> dict[str, object]:
    names = (*ANALYSES[options.command][1], "steps", "burn_in", "seed", "dtype", "device", "path", "store", "tile")
    keywords = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.command == "sensitivity":
        keywords["parameters"] = keywords.pop("wrt", None)
    if options.command == "partition":
        keywords["pairs"] = keywords.pop("all_pairs")
    if "definition" in keywords:
        keywords["definition"] = keywords["definition"].replace("-", "_")
    return keywords | {"progress": False if options.quiet else None}


def _jobs(options: argparse.Namespace) -> list[Job]:
    """The files to write, other than the picture."""
    jobs: list[Job] = [(_output.check(path, (".nc", ".csv"), options.force), _output.save) for path in options.output]
    if options.summary:
        if not (options.draws or _fits.wants_draws(options)):
            raise ValueError("--summary summarises --draws, or --bootstrap of a saved fit, and neither was given.")
        path = _output.check(options.summary, (".csv",), options.force)
        jobs.append((path, lambda result, path: jaxcoexist.to_csv(summarize(result), path)))
    return jobs


def _picture(options: argparse.Namespace, model: Model, over: axes.Over, sizes: dict[str, int]) -> Job:
    from jaxcoexist.cli import _pictures

    path = _output.check(options.plot, _output.PICTURES, options.force)
    if options.command == "feasibility" and len(model.species) == 3 and options.size in (None, 3):
        return path, lambda result, path: _pictures.draw_triangle(model, over, path)
    pairs = {"resident": len(model.species)} if getattr(options, "all_pairs", False) else {}
    _pictures.choose(options.command.replace("-", "_"), sizes | pairs)
    return path, _pictures.draw


def _share_flagged(result: xr.Dataset) -> float:
    """A species paired with itself does not count."""
    status = _output.in_chunks(result).status
    return float(
        ((status != Status.OK) & (status != Status.NOT_COMPUTED)).sum() / (status != Status.NOT_COMPUTED).sum()
    )


def _analyse(options: argparse.Namespace) -> xr.Dataset:
    jobs, name = _jobs(options), options.command.replace("-", "_")
    model, over = _fits.build(options) if _fits.is_used(options) else _model.build(options)
    sizes = axes.parse(model, over).sizes
    if options.plot:
        jobs.append(_picture(options, model, over, sizes))
    _fits.refuse_repeats(path for path, _ in jobs)
    # The verdicts are few, and a store holds only the sweep that they are about.
    cells, printing = math.prod(sizes.values()), name == "verify" or not (jobs or options.store)
    if printing and cells > _MOST_CELLS_PRINTED and name != "verify":
        raise ValueError(f"{cells:,} cells are too many to print. Add -o result.nc, -o result.csv or --store run.zarr.")

    began = time.perf_counter()
    with _client(options) as client:
        result: xr.Dataset = getattr(jaxcoexist, name)(model, over=over, client=client, **_keywords(options))
    for path, writer in jobs:
        _output.write(path, options.force, functools.partial(writer, result))
    if printing:
        jaxcoexist.to_csv(result, sys.stdout)
    elif not options.quiet:
        written = ", ".join([*([options.store] if options.store else []), *(str(path) for path, _ in jobs)])
        took, flagged = time.perf_counter() - began, _share_flagged(result)
        print(f"{counted(cells, 'cell')} in {took:.1f} s, {flagged:.2%} flagged; wrote {written}", file=sys.stderr)
    return result


def _verify(options: argparse.Namespace) -> None:
    if options.summary:
        raise ValueError(
            "verify checks a sample of the cells, so it has no --summary. Use 'jaxcoexist sweep' for that."
        )
    with warnings.catch_warnings():
        # The error below says the same, in flags.
        warnings.filterwarnings("ignore", ".* disagree with the reference")
        counts = jaxcoexist.tidy(_analyse(options)).verdict.value_counts()
    tally = ", ".join(f"{verdict} {count}" for verdict, count in counts.items())
    if "disagrees" in counts:
        raise ValueError(
            f"Some rates disagree with the reference ({tally}). Try 'jaxcoexist sweep --starts 8' for a second "
            "attractor, and a longer --burn-in for a slow transient."
        )
    if "agrees" not in counts:
        warnings.warn(f"No rate could be checked ({tally}).", stacklevel=1)
    elif not options.quiet:
        print(f"Verdicts: {tally}.", file=sys.stderr)
