"""What each subcommand does."""

from __future__ import annotations

import argparse
import contextlib
import functools
import logging
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import xarray as xr

import jaxcoexist
from jaxcoexist.cli import _fits, _model, _output, _values
from jaxcoexist.cli._arguments import ANALYSES
from jaxcoexist.declared import suggest
from jaxcoexist.engine.settings import whole_number
from jaxcoexist.grid import axes

_MOST_CELLS_PRINTED = 1000


def dispatch(options: argparse.Namespace) -> None:
    {"models": _models, "fit": _fits.fit, "plot": _plot}.get(options.command, _analyse)(options)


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
    _output.write(path, options.force, functools.partial(_pictures.draw, result))


@contextlib.contextmanager
def _client(options: argparse.Namespace) -> Iterator[Any]:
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


def _keywords(options: argparse.Namespace) -> dict[str, Any]:
    names = (*ANALYSES[options.command][1], "steps", "burn_in", "seed", "dtype", "device", "store", "tile")
    keywords = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.command == "sensitivity":
        keywords["parameters"] = keywords.pop("wrt", None)
    return keywords | {"progress": False if options.quiet else None}


def _analyse(options: argparse.Namespace) -> None:
    name, force = options.command.replace("-", "_"), options.force
    jobs: list[tuple[Any, Any]] = [
        (_output.check(path, (".nc", ".csv"), force), _output.save) for path in options.output
    ]
    if options.summary:
        if not (options.draws or _fits.wants_draws(options)):
            raise ValueError("--summary summarises --draws, or --bootstrap of a saved fit, and neither was given.")
        jobs.append(
            (
                _output.check(options.summary, (".csv",), force),
                lambda r, path: jaxcoexist.to_csv(jaxcoexist.summarize(r), path),
            )
        )
    model, over = _fits.build(options) if _fits.is_used(options) else _model.build(options)
    sizes = axes.parse(model, over).sizes
    if options.plot:
        from jaxcoexist.cli import _pictures

        _pictures.choose(name, sizes)
        jobs.append((_output.check(options.plot, _output.PICTURES, force), _pictures.draw))
    _fits.refuse_repeats(path for path, _ in jobs)
    cells, printing = math.prod(sizes.values()), not jobs and not options.store
    if printing and cells > _MOST_CELLS_PRINTED:
        raise ValueError(f"{cells:,} cells are too many to print. Add -o result.nc, -o result.csv or --store run.zarr.")

    began = time.perf_counter()
    with _client(options) as client:
        result: xr.Dataset = getattr(jaxcoexist, name)(model, over=over, client=client, **_keywords(options))
    for path, writer in jobs:
        _output.write(path, force, functools.partial(writer, result))
    if printing:
        jaxcoexist.to_csv(result, sys.stdout)
    elif not options.quiet:
        written = ", ".join([*([options.store] if options.store else []), *(str(path) for path, _ in jobs)])
        flagged = (
            float((_output.in_chunks(result).status != 0).mean())
            if name not in ("sweep_pairs", "niche_differences")
            else None
        )
        note = "" if flagged is None else f", {flagged:.2%} flagged"
        print(f"{cells:,} cells in {time.perf_counter() - began:.1f} s{note}; wrote {written}", file=sys.stderr)
