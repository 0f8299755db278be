"""What a resident community settles on, and its largest Lyapunov exponent."""

from __future__ import annotations

import functools
import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.engine.backends.layout import join
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.estimates import settling
from jaxcoexist.engine.estimates.batches import Batches
from jaxcoexist.engine.evaluate import evaluate_settled
from jaxcoexist.engine.forcing.years import Block
from jaxcoexist.engine.kernel import Kernel
from jaxcoexist.engine.loop.averages import Sum, totals
from jaxcoexist.engine.loop.record import Recorder
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.steppers import flows
from jaxcoexist.engine.steppers.base import Role, density
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable, with_error

_KINDS = ["equilibrium", "cycle", "quasi_periodic", "chaotic", "random", "undecided", "not_computed"]
_EQUILIBRIUM, _CYCLE, _QUASI_PERIODIC, _CHAOTIC, _RANDOM, _UNDECIDED = range(6)
_YEARS_KEPT = 600


def _rows(x: jax.Array, keep: int) -> jax.Array:
    """All leading axes as one."""
    return x.reshape(math.prod(x.shape[:-keep]), *x.shape[-keep:])


def _orbit(run: Run, years: int) -> Any:
    means = totals(run, Sum(lambda now, extras, other_year: now.N))
    recorder, batches = Recorder(run, years), run.plan.blocking.batches
    # The log of a population that is on its way out would look like a neutral direction, and so would a clock.
    ignored = np.isin(run.stepper.roles, (Role.CLOCK, Role.IDLE))[:, None, None]
    masks = run.stepper.by_variable(
        (~(settling.assess(means.history, run.plan, run.schedule).vanishing | ignored)).astype(float)
    )
    counter = iter(range(1, 10**6))

    def direction(x: jax.Array) -> jax.Array:
        steps = np.array([np.cos(next(counter) ** 2) for _ in range(math.prod(x.shape[:-3]))], x.dtype)
        return x * steps.reshape(*x.shape[:-3], 1, 1, 1)

    fresh = jax.tree.map(direction, masks)

    def watch(logs: Any, block: Block) -> Any:
        passage = run.advance(logs, block)
        moments = join(passage.observed)
        plain = run.stepper.on_densities(density, moments) if run.plan.log_space else moments
        seen = run.stepper.condensed({name: x * masks[name] for name, x in plain.items()})
        return passage.state, jnp.concatenate([_rows(x, 3) for _, x in sorted(seen.items()) if x.size])

    def visit(carry: Any, block: Block) -> Any:
        logs, tangent, sums, kept = carry
        logs, tangent, seen = jax.jvp(lambda logs: watch(logs, block), (logs,), (tangent,), has_aux=True)
        tangent = jax.tree.map(lambda x, mask: jnp.where(mask > 0, x, 0), tangent, masks)
        size = jnp.concatenate([_rows(jnp.abs(x), 3) for x in jax.tree.leaves(tangent)]).max(axis=0)
        least = 1e3 * jnp.finfo(size.dtype).tiny
        # A superstable orbit takes the perturbation to zero, and it is started again.
        tangent = jax.tree.map(
            lambda x, new: jnp.where(
                jnp.expand_dims(size > least, range(x.ndim - 3)), x / jnp.expand_dims(size, range(x.ndim - 3)), new
            ),
            tangent,
            fresh,
        )
        stretch = jnp.where(block.number >= run.schedule.burn_blocks, jnp.log(jnp.maximum(size[0], least)), 0)
        return (
            logs,
            tangent,
            sums.at[run.schedule.part(block.number, batches)].add(stretch),
            recorder.write(kept, block, seen),
        )

    blank = recorder.blank(jax.eval_shape(watch, run.start, run.first_block())[1])
    _, _, sums, kept = run.fold(visit, (run.start, fresh, jnp.zeros((batches, 1, run.cells.rows)), blank))
    return means, sums, recorder.read(kept)


def _discrete_period(orbit: np.ndarray, tolerance: float) -> np.ndarray:
    """The least lag at which the orbit (time, variable, ...) repeats; NaN if there is none."""
    half = len(orbit) // 2
    allowed = tolerance * np.abs(orbit).max(axis=0)
    returns = (np.abs(orbit[-2 : -half - 2 : -1] - orbit[-1]) <= allowed).all(axis=1)
    period = np.full(orbit.shape[2:], np.nan)
    for lag in np.flatnonzero(returns.reshape(len(returns), -1).any(axis=1)) + 1:
        cells = returns[lag - 1] & np.isnan(period)
        part = orbit[..., cells]
        repeats = (np.abs(part[-half:] - part[-half - lag : -lag]) <= allowed[:, cells]).all(axis=(0, 1))
        period[cells] = np.where(repeats, lag, np.nan)
    return period


def _continuous_period(orbit: np.ndarray) -> float:
    """The time after which the peaks of one cell's orbit (time, variable) repeat."""
    x = orbit[:, np.argmax(np.ptp(orbit, axis=0) / (np.abs(orbit).max(axis=0) + 1e-30))]
    k = np.flatnonzero((x[1:-1] > x[:-2]) & (x[1:-1] >= x[2:])) + 1
    offset = (x[k - 1] - x[k + 1]) / (2 * (x[k - 1] - 2 * x[k] + x[k + 1]))
    times, heights = (k + offset) / flows.SAMPLES, x[k] - (x[k - 1] - x[k + 1]) * offset / 4
    for lag in range(1, min(len(k) // 3, 32) + 1):
        # The same peak of every cycle, so that a slow drift cannot pass.
        if all(np.ptp(heights[first::lag]) < 5e-3 * np.ptp(x) for first in range(lag)):
            return float(np.mean(times[lag:] - times[:-lag]))
    return np.nan


def _classify(raw: Any, plan: Plan, schedule: Schedule) -> Arrays:
    means, stretches, orbit = raw
    exponent, mean_density = (Batches.of(sums, plan, schedule) for sums in (stretches, means.sums))
    residents = settling.assess(means.history, plan, schedule)
    tolerance = 1e-6 if orbit.dtype == np.float64 else 1e-3
    steady = (np.ptp(orbit[len(orbit) // 2 :], axis=0) <= tolerance * np.abs(orbit).max(axis=0)).all(axis=0)
    period = np.full(steady.shape, np.nan)
    if plan.structure.continuous and not plan.structure.random:
        for cell in zip(*np.nonzero(~steady), strict=True):
            period[cell] = _continuous_period(orbit[(..., *cell)])
    elif not plan.structure.random:
        period = _discrete_period(orbit, tolerance)
        # The last of a slow approach to an equilibrium.
        steady |= period == 1

    # Neighbours on a torus part in proportion to time, which a finite run reads as ln(T)/T.
    margin = 2 * exponent.error(plan) + math.log(1 + schedule.steps) / schedule.steps
    neutral = (np.abs(exponent.mean) <= margin) & ~residents.moving
    cases = [steady, np.full(steady.shape, plan.structure.random), np.isfinite(period), exponent.mean > margin, neutral]
    kind = np.select(cases, [_EQUILIBRIUM, _RANDOM, _CYCLE, _CHAOTIC, _QUASI_PERIODIC], _UNDECIDED)
    broken = residents.broken | ~np.isfinite(exponent.mean)
    # An orbit that repeats but repels has been landed on exactly, and is no attractor.
    kind = np.where((kind <= _CYCLE) & (exponent.mean > margin), _UNDECIDED, kind)
    # What is left of an oscillation that is dying away can pass for a small cycle.
    kind = np.where(residents.damped & np.isin(kind, (_CYCLE, _QUASI_PERIODIC)), _UNDECIDED, kind)
    status = residents._replace(broken=broken, moving=residents.moving | (kind == _UNDECIDED)).status
    failed = broken | residents.unbounded
    return {
        "kind": np.where(failed, _UNDECIDED, kind),
        "period": np.where((kind == _CYCLE) & ~failed, period, np.nan),
        "lyapunov": np.where(failed, np.nan, exponent.mean),
        "lyapunov_se": np.where(failed, np.nan, exponent.error(plan)),
        "density": mean_density.mean,
        "density_se": mean_density.error(plan),
        "status": status,
        "redo": broken | means.left_range,
    }


def _attractor_tile(absent: list[int], starts: int, tile: Tile) -> Arrays:
    structure, leaves = split(tile.model)
    cycles = [round(6 * float(leaves[f"{form.name}.period"])) for form in structure.periodic]
    years = min(max([_YEARS_KEPT, *cycles]), max(tile.settings.steps // 2, 1))
    kernel = Kernel(_orbit, _classify, (years,), weight=max(4, years // 25), differentiated=True, regular=True)
    community = Community(tile.traced, None, absent)
    results = tile.stack(
        lambda k: evaluate_settled(
            kernel, community, tile.values | selection.starting_state(structure.count, k), tile.settings
        ),
        range(starts),
    )
    axis = len(tile.shape)
    first = {name: x.take(0, axis) for name, x in results.items()}
    densities = zip(*(np.moveaxis(results[name], -1, 0) for name in ("density", "density_se")), strict=True)
    exponents = (results["lyapunov"], results["lyapunov_se"] + 1 / tile.settings.steps)
    first["status"] = selection.status_of_starts(results["status"], exponents, *densities)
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
