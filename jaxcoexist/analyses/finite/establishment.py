"""The chance that a few founders establish: a branching process along the residents' path."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.finite.demography import survivors_digest
from jaxcoexist.analyses.rates.invasion import invader_rate
from jaxcoexist.analyses.rates.sweep import rate_variables
from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import (
    Batches,
    Community,
    Job,
    Results,
    Run,
    Step,
    compiling,
    devices,
    evaluate_settled,
    model_calls,
    threads,
    whole_number,
)
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, choose_settings, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Tile, with_error
from jaxcoexist.numerics import fast_log
from jaxcoexist.status import Status

OFFSPRING = ("poisson", "geometric")
_MOST_FOUNDERS, _LEAST_STEPS = 10**9, 100
# Founders arrive in this share of the years. The rest are there to follow the last of them.
_ARRIVING = 0.8
# So many cells go backwards together, whatever the size of the tile, and so one compilation serves.
_CELLS = 256
# Each block of a cell's record is written and read again, so fewer cells are taken at once.
_WEIGHT = 32
# A rate this many errors below zero is surely negative.
_ERRORS = 4


class _Founding(NamedTuple):
    founders: int
    offspring: str


def _vital_rates(step: Step) -> Arrays:
    now, plan = step.dynamics.moment(step.values, step.variables), step.dynamics.plan
    growth, log = (jnp.exp(now.growth), now.growth) if plan.mode.log_space else (now.growth, jnp.log(now.growth))
    survival, fecundity = model_calls.survival_and_fecundity(now.model, now.factors, growth)
    rates = {"log growth": log, "fecundity": fecundity} | ({} if survival is None else {"survival": survival})
    return {name: x[plan.invader] for name, x in rates.items()}


def _backwards(founding: _Founding, arrays: tuple[jax.Array, Arrays]) -> tuple[jax.Array, jax.Array]:
    """From the log chance that a lineage lasts after some years: that before them, and the founders' summed chances.

    It is a log because a long bad spell takes it below the smallest float, and good years before bring it back.
    """

    def earlier(carry: tuple[jax.Array, ...], year: Arrays) -> tuple[tuple[jax.Array, ...], None]:
        log, lasts, total = carry
        m, s = year["fecundity"], year.get("survival", 0)
        mean = jnp.maximum(m * lasts, np.finfo(float).eps)
        # Several lines of offspring may last, and count only once.
        distinct = -jnp.expm1(-mean) / mean if founding.offspring == "poisson" else 1 / (1 + mean)
        own = jnp.where(s > 0, s / (s + m), 0)
        log = jnp.minimum(log + year["log growth"] + fast_log.log(own + (1 - own) * (1 - s * lasts) * distinct), 0)
        lasts = jnp.exp(log)
        some = lasts if founding.founders == 1 else -jnp.expm1(founding.founders * jnp.log1p(-lasts))
        return (log, lasts, total + some), None

    log, years = arrays
    first: tuple[jax.Array, ...] = log, jnp.exp(log), jnp.zeros_like(log)
    log, _, total = jax.lax.scan(earlier, first, years, reverse=True)[0]
    return log, total


def _through(founding: _Founding, log: Float[np.ndarray, "2 cell"], years: Results) -> list[np.ndarray]:
    def part(first: int) -> tuple[jax.Array, jax.Array]:
        arrays = jax.tree.map(lambda x: x[:, first : first + _CELLS].astype(float), (log, years))
        if missing := _CELLS - arrays[0].shape[1]:
            arrays = jax.tree.map(lambda x: np.pad(x, [(0, 0), (0, missing)]), arrays)
        with devices.on_host():
            return compiling.run(_backwards, founding, arrays, devices.host())

    parts = threads.each(part, range(0, log.shape[1], _CELLS))
    return [np.concatenate(x, axis=1)[:, : log.shape[1]] for x in zip(*parts, strict=True)]


def _probability(founding: _Founding, run: Run) -> Results:
    """The end of the run is not known to be safe, so it is taken once as safe and once as almost hopeless."""
    schedule, shape = run.schedule, np.broadcast_shapes((1, 1), *(x.shape for x in run.values))
    arriving = dataclasses.replace(schedule, steps=int(_ARRIVING * schedule.steps) // schedule.block * schedule.block)
    edges = arriving.first_blocks(min(arriving.batches, arriving.steps // schedule.block))
    log = np.log([[1.0], [1 / schedule.steps]]).repeat(np.prod(shape), axis=1)
    sums = np.zeros((len(edges), *log.shape), run.settings.dtype)
    for block, record in run.record_backwards(_vital_rates):
        years = {name: np.broadcast_to(x, (len(x), *shape)).reshape(len(x), -1) for name, x in record.items()}
        log, total = _through(founding, log, years)
        sums[np.searchsorted(edges, block, side="right") - 1] += total
    high, low = (Batches.of(sums[:-1, end].reshape(-1, *shape), arriving) for end in range(2))
    return {"probability": high.mean, "probability_se": high.error(run.plan) + abs(high.mean - low.mean)}


def _establishment_tile(founding: _Founding, invaders: list[int], tile: Tile) -> Results:
    job = Job(lambda run: invader_rate(run) | _probability(founding, run), weight=_WEIGHT, runs=3)
    found = tile.stack(lambda j: evaluate_settled(job, Community(tile.traced, j), tile.values, tile.settings), invaders)
    undefined = np.isnan(found["probability"]) & ~np.isnan(found["rate"])
    # With a negative rate every line ends, though it may outlast the run.
    cases = [np.isnan(found["rate"]) | undefined, found["rate"] < -_ERRORS * found["rate_se"]]
    chances = {name: np.select(cases, [np.nan, 0], found[name]) for name in ("probability", "probability_se")}
    return found | chances | {"status": np.where(undefined, Status.NOT_FINITE, found["status"])}


@takes_options
def establishment(
    model: Model,
    over: Over = None,
    *,
    founders: int = 1,
    offspring: str = "poisson",
    invaders: Hashable | Sequence[Hashable] = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The ``probability`` that a few ``founders`` of each invader escape extinction while they are rare.

    It is the mean over the years in which they may arrive. The result also has the invasion ``rate``. An individual's
    ``offspring`` are "poisson" or "geometric". It also survives by chance, if the model has ``survivors``.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[8, 2], s=0, alpha=1)  # the first species has 4 offspring when rare
    >>> jc.establishment(model, offspring="geometric").probability.values.round(4)
    array([0.75, 0.  ])
    """
    chosen, coords = selection.invaders_of(model, invaders)
    if not isinstance(offspring, str) or offspring not in OFFSPRING:
        raise ValueError(f"offspring must be 'poisson' or 'geometric', but got {offspring!r}.")
    founding = _Founding(whole_number("founders", founders, 1, _MOST_FOUNDERS), offspring)
    arguments = founding._asdict() | {"survivors": survivors_digest("establishment", model)}
    whole_number("establishment's steps", choose_settings(model, options).steps, _LEAST_STEPS)
    variables = with_error("probability", ("invader",), "probability of establishment") | rate_variables("invader")
    compute = functools.partial(_establishment_tile, founding, chosen)
    analysis = Analysis("establishment", compute, variables, coords, arguments | {"invaders": coords["invader"]})
    return run(analysis, model, over, options)
