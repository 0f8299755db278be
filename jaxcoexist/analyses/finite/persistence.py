"""How long a community of whole individuals keeps all its species."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxcoexist.analyses.finite.demography import survivors_digest
from jaxcoexist.analyses.rates.invasion import EVERY_GROWTH
from jaxcoexist.analyses.trajectories.simulate import initial_values
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.declared import positive_number
from jaxcoexist.engine import (
    RETRY,
    Community,
    Job,
    Mode,
    Results,
    Run,
    TracedModel,
    assess,
    devices,
    evaluate_settled,
    individuals,
    whole_number,
)
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable, with_error
from jaxcoexist.status import Status

_MOST_SIZE, _MOST_REPLICATES = 1e9, 10**6
_GROUPS = 25
_FAULTS = (Status.UNBOUNDED, Status.NOT_FINITE)


class _Experiment(NamedTuple):
    size: float
    replicates: int
    initial: Arrays | None


def _mean_and_error(name: str, x: Float[np.ndarray, "... replicate"], counts: np.ndarray) -> Results:
    """Over the replicates that count. Neighbours start from nearby years, so the scatter of groups is a check."""
    total = counts.sum(axis=-1)
    mean = (x * counts).sum(axis=-1) / total
    departures, edges = (x - mean[..., None]) * counts, np.unique(np.arange(_GROUPS) * x.shape[-1] // _GROUPS)
    alone = (departures**2).sum(axis=-1) * total / (total - 1)
    grouped = (np.add.reduceat(departures, edges, axis=-1) ** 2).sum(axis=-1) * len(edges) / (len(edges) - 1)
    return {name: mean, f"{name}_se": np.sqrt(np.maximum(alone, grouped)) / total}


def _summary(fate: individuals.Fate, status: np.ndarray) -> Results:
    """``status`` is that of the community from which the starts were taken."""
    fault, censored = fate.status.max(axis=-1).astype(np.int8), (~fate.has_ended).sum(axis=-1)
    status = np.where(np.isin(status, _FAULTS) | (fault == 0), status, fault)
    began = fate.years > 0
    too_few = began.sum(axis=-1) < 2
    counts = began | too_few[..., None]
    numbers = _mean_and_error("time", fate.years, counts)
    numbers |= _mean_and_error("lost_first", fate.counts == 0, fate.has_ended & counts)
    cases = [status != Status.OK, too_few, censored > 0]
    return {name: np.where(np.isin(status, _FAULTS), np.nan, x) for name, x in numbers.items()} | {
        "censored": censored,
        "incomplete": (~began).sum(axis=-1),
        "status": np.select(cases, [status, Status.RESIDENT_DIED_OUT, Status.LOWER_BOUND]),
    }


def _lifetimes(experiment: _Experiment, years: int, run: Run) -> Results:
    fates = functools.partial(individuals.fates, size=experiment.size, replicates=experiment.replicates, years=years)
    if experiment.initial is not None:
        return _summary(fates(run, individuals.first_starts(run, experiment.replicates)), np.array(Status.OK))
    path = run.totals(EVERY_GROWTH)
    settling = assess(path.history, run.plan, run.schedule)
    found = _summary(fates(run, individuals.settled_starts(run, experiment.replicates)), settling.status)
    return found | {RETRY: path.failed}


def _persistence_tile(experiment: _Experiment, tile: Tile) -> Arrays:
    # Counts need double precision. And the same code must run on any tile, since rounding can tip a draw.
    settings = dataclasses.replace(tile.settings, dtype="float64", many_cells=True)
    work = functools.partial(_lifetimes, experiment, settings.steps)
    job = Job(work, Mode(own_years=True), weight=experiment.replicates // 4, runs=3)
    with settings.precision():
        return evaluate_settled(job, Community(TracedModel.of(tile.model)), tile.values, settings, experiment.initial)


def _start(model: Model, initial: object, size: float) -> Arrays:
    given = initial if isinstance(initial, Mapping) and not set(initial) & set(model.species) else {"N": initial}
    with devices.on_host():
        start = initial_values(model, split(model)[0], given)
    if np.any(start.get("N", np.inf) * size < 0.5):
        raise ValueError(
            f"initial gives a species no individual, since its density times size={size:g} rounds to 0. Raise either."
        )
    return start


@takes_options
def persistence(
    model: Model,
    over: Over = None,
    *,
    size: float = 100,
    replicates: int = 1000,
    initial: object = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The mean ``time`` until a community of whole individuals first loses a species, and who is ``lost_first``.

    ``size`` is the number of individuals in a unit of density. Offspring are Poisson, and survivors are binomial if
    the model has ``survivors``. Each of the ``replicates`` has years of its own, and starts at a random moment of the
    settled community. Those that then lack a species are left out, and counted as ``incomplete``. ``initial`` gives
    starting densities instead, or a dict as in ``simulate``.

    ``censored`` counts the replicates that still had every species after ``steps`` years. If there are any, ``time``
    has the status lower_bound. ``lost_first`` is a share of the others, and counts each species of a tie.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[3, 2.5], s=0, alpha=[[1, 0.5], [0.5, 1]])
    >>> round(float(jc.persistence(model, size=5, replicates=10_000, initial=1).time))
    15
    """
    survivors, size = survivors_digest("persistence", model), positive_number("size", size)
    if size > _MOST_SIZE:
        raise ValueError(f"size can be at most {_MOST_SIZE:g}, but got {size:g}. For an unlimited one, use jc.sweep.")
    replicates = whole_number("replicates", replicates, 2, _MOST_REPLICATES)
    start = None if initial is None else _start(model, initial, size)
    variables = {
        **with_error("time", (), "mean time until a species is lost"),
        **with_error("lost_first", ("species",), "share of the losses in which the species is among the first"),
        "censored": Variable((), "replicates that outlasted the run", np.int32),
        "incomplete": Variable((), "replicates left out, since their start lacked a species", np.int32),
        "status": status_variable(),
    }
    given = None if start is None else {name: x.tolist() for name, x in start.items()}
    arguments = {"size": size, "replicates": replicates, "initial": given, "survivors": survivors}
    compute = functools.partial(_persistence_tile, _Experiment(size, replicates, start))
    analysis = Analysis(
        "persistence", compute, variables, {"species": list(model.species)}, arguments, replicates // 8 + 1
    )
    return run(analysis, model, over, options)
