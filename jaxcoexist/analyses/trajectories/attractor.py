"""What a resident community settles on, and its largest Lyapunov exponent."""

from __future__ import annotations

import functools
import math
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.trajectories import periods
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.engine import (
    RETRY,
    SAMPLES,
    SOLVER_TOLERANCE,
    Batches,
    Community,
    Job,
    Mode,
    Moment,
    Run,
    Settings,
    Sum,
    Terms,
    Values,
    assess,
    evaluate,
    run_on,
)
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable, with_error
from jaxcoexist.status import Status

_KINDS = ["equilibrium", "cycle", "quasi_periodic", "chaotic", "random", "undecided", "not_computed"]
_EQUILIBRIUM, _CYCLE, _QUASI_PERIODIC, _CHAOTIC, _RANDOM, _UNDECIDED = range(6)
_YEARS_KEPT = 600


def densities(now: Moment) -> Terms:
    return now.N


def _measure(years: int, run: Run) -> Arrays:
    means, plan, schedule = run.totals(Sum(densities)), run.plan, run.schedule
    residents = assess(means.history, plan, schedule)
    # The log of a population that is on its way out would look like a neutral direction, and so would a clock.
    ignored = residents.vanishing | periods.timekeepers(run)
    stretches, orbit = run.perturbed(counted=~ignored, years=years)
    exponent, mean_density = (Batches.of(sums, schedule) for sums in (stretches, means.sums))
    tolerance = periods.tolerance(orbit)
    steady = (np.ptp(orbit[len(orbit) // 2 :], axis=0) <= tolerance * np.abs(orbit).max(axis=0)).all(axis=0)
    period, error = np.full(steady.shape, np.nan), exponent.error(plan)
    if plan.structure.continuous:
        # Samples can all fall at one phase of a fast cycle, but the band misses nothing.
        steady, orbit = steady & ~residents.fluctuating, orbit[::SAMPLES]
        error = error + SOLVER_TOLERANCE[orbit.dtype.name] * (1 + abs(exponent.mean))
    if not plan.structure.random:
        period = periods.least_lag(orbit)
        # The last of a slow approach to an equilibrium.
        steady |= (period == 1) & (not plan.structure.continuous)
    broken = residents.broken | ~np.isfinite(exponent.mean)
    return {
        "steady": steady,
        "period": period,
        "may_be_torus": np.ones(steady.shape, bool),
        # Neighbours on a torus part in proportion to time, which a finite run reads as ln(T)/T.
        "margin": 2 * error + math.log(1 + schedule.steps) / schedule.steps,
        "moving": residents.moving,
        "damped": residents.damped,
        "lyapunov": exponent.mean,
        "lyapunov_se": error,
        "density": mean_density.mean,
        "density_se": mean_density.error(plan),
        "status": residents._replace(broken=broken).status,
        RETRY: broken | means.failed,
    }


def _classify(job: Job, community: Community, values: Values, settings: Settings) -> Arrays:
    found, structure = evaluate(job, community, values, settings), community.structure
    if structure.continuous and not structure.irregular and not found["steady"].all():
        found |= evaluate(periods.OF_A_FLOW, community, values, settings)
    exponent, margin, status = found["lyapunov"], found["margin"], found["status"]
    cases = {
        _EQUILIBRIUM: found["steady"],
        _RANDOM: np.full(status.shape, structure.random),
        _CYCLE: np.isfinite(found["period"]),
        _CHAOTIC: exponent > margin,
        _QUASI_PERIODIC: (np.abs(exponent) <= margin) & ~found["moving"] & found["may_be_torus"],
    }
    kind = np.select(list(cases.values()), list(cases), _UNDECIDED)
    # An orbit that repeats but repels has been landed on exactly, and is no attractor.
    kind = np.where((kind <= _CYCLE) & (exponent > margin), _UNDECIDED, kind)
    # What is left of an oscillation that is dying away can pass for a small cycle.
    kind = np.where(found["damped"] & np.isin(kind, (_CYCLE, _QUASI_PERIODIC)), _UNDECIDED, kind)
    failed = np.isin(status, (Status.NOT_FINITE, Status.UNBOUNDED))
    unsettled = (kind == _UNDECIDED) & np.isin(status, (Status.OK, Status.TOO_SHORT))
    return {
        "kind": np.where(failed, _UNDECIDED, kind),
        "period": np.where((kind == _CYCLE) & ~failed, found["period"], np.nan),
        "lyapunov": np.where(failed, np.nan, exponent),
        "lyapunov_se": np.where(failed, np.nan, found["lyapunov_se"]),
        "density": found["density"],
        "density_se": found["density_se"],
        "status": np.where(unsettled, np.int8(Status.NOT_SETTLED), status),
    }


def _attractor_tile(absent: list[int], starts: int, tile: Tile) -> Arrays:
    structure, leaves = split(tile.model)
    cycles = [round(6 * float(leaves[f"{spec.name}.period"])) for spec in structure.periodic]
    years = min(max([_YEARS_KEPT, *cycles]), max(tile.settings.steps // 2, 1))
    mode = Mode(regular=True, saltation=True)
    job = Job(functools.partial(_measure, years), mode, weight=max(4, years // 25), runs=2, differentiates=True)
    community = Community(tile.traced, None, absent)
    work = functools.partial(_classify, job, community)
    results = tile.stack(
        lambda k: run_on(work, community, tile.values | selection.starting_state(structure.count, k), tile.settings),
        range(starts),
    )
    axis = len(tile.shape)
    first = {name: x.take(0, axis) for name, x in results.items()}
    means = zip(*(np.moveaxis(results[name], -1, 0) for name in ("density", "density_se")), strict=True)
    exponents = (results["lyapunov"], results["lyapunov_se"] + 1 / tile.settings.steps)
    first["status"] = selection.status_of_starts(results["status"], exponents, *means)
    return first | {"kind_by_start": results["kind"], "lyapunov_by_start": results["lyapunov"]}


@takes_options
def attractor(
    model: Model, over: Over = None, *, absent: Any = None, starts: int = 1, **options: Unpack[Options]
) -> xr.Dataset:
    """The ``kind`` of attractor that a community reaches, its ``period`` and its ``lyapunov`` exponent.

    ``kind`` is equilibrium, cycle, quasi_periodic, chaotic, random (driven by a random environment) or
    undecided. The exponent is the largest, per time step, among the populations that persist. ``absent``
    names species to leave out. ``starts`` tries several starting states and flags cells where they differ.
    For a bifurcation diagram, pass ``simulate`` over one axis to ``jc.plot.bifurcation``.

    >>> import jaxcoexist as jc
    >>> ricker = jc.models.Ricker(G=1, Y=[10.0], s=0, alpha=1)
    >>> float(jc.attractor(ricker).period)
    2.0
    """
    left_out, starts = selection.positions(model, absent), selection.count_of_starts(starts)
    if len(left_out) == len(model.species):
        raise ValueError("absent names every species; leave at least one in the community.")
    variables = {
        "kind": Variable((), "kind of attractor", np.int8, _KINDS),
        "period": Variable((), "period of a cycle, in time steps"),
        **with_error("lyapunov", (), "largest Lyapunov exponent, per time step"),
        "status": status_variable(),
    }
    coords = {}
    if starts > 1:
        coords["start"] = np.arange(starts)
        variables["kind_by_start"] = Variable(("start",), "kind reached from each starting state", np.int8, _KINDS)
        variables["lyapunov_by_start"] = Variable(("start",), "exponent from each starting state")
    arguments = {"absent": [model.species[j] for j in left_out], "starts": starts}
    compute = functools.partial(_attractor_tile, left_out, starts)
    return run(Analysis("attractor", compute, variables, coords, arguments, weight=32), model, over, options)
