"""Niche and fitness differences at equilibrium, as defined by Spaak and De Laender (2020)."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxcoexist.analyses.rates.pairs import Pair, pair_coords, pair_matrix
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.engine.estimates import settling
from jaxcoexist.engine.estimates.batches import Batches
from jaxcoexist.engine.evaluate import evaluate_settled
from jaxcoexist.engine.fold import Results, overriding
from jaxcoexist.engine.kernel import Kernel
from jaxcoexist.engine.loop.averages import Sum, Totals, totals
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import START, Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.steppers.base import Moment
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable
from jaxcoexist.status import Status

_DIMS = ("invader", "resident")
_VARIABLES = {
    "niche_difference": Variable(_DIMS, "niche difference of the invader; 1 less this is the overlap"),
    "fitness_ratio": Variable(_DIMS, "the invader's fitness over the resident's"),
    "conversion": Variable(_DIMS, "individuals of the invader that one of the resident counts for"),
    "rate": Variable(_DIMS, "growth rate when rare, per time step"),
    "status": status_variable(*_DIMS),
}
_MOST_ROUNDS = 40


def _growth_of_both(run: Run) -> Totals:
    def observe(now: Moment, extras: Any, other_year: Any) -> jax.Array:
        return jnp.stack([run.of_invader(now.growth), now.growth[run.stepper.residents[0]]])

    return totals(run, Sum(observe, of_growth=True))


def _at_the_end(found: Totals, plan: Plan, schedule: Schedule) -> Results:
    assert found.history is not None
    invader, resident = found.sums[-1] / Batches.of(found.sums, plan, schedule).lengths[-1]
    residents = settling.assess(found.history, plan, schedule)
    status = residents.status
    return {
        "invader": invader,
        "resident": resident,
        "density": np.exp(found.history.last[0]),
        "status": np.where((status == Status.OK) & residents.fluctuating, Status.NOT_AT_EQUILIBRIUM, status),
    }


_FREE = Kernel(_growth_of_both, _at_the_end, log_space=True)
_CLAMPED = dataclasses.replace(_FREE, clamped=True)


def _both_ways(tile: Tile, pair: Pair) -> list[Arrays]:
    """Results for each of a pair as the invader."""
    roles = [pair.community(k) for k in range(2)]
    settings = (
        tile.settings if roles[0].outline.state else dataclasses.replace(tile.settings.fixed(), burn_in=0, steps=1)
    )

    def alone(k: int, density: np.ndarray) -> Results:
        """The growth of species k held at a density, once any other state has settled."""
        return evaluate_settled(
            _CLAMPED, roles[1 - k], overriding(pair.values, {(START, (pair.species[k],)): density}), settings
        )

    invading = [evaluate_settled(_FREE, community, pair.values, tile.settings) for community in roles]
    rate, resident = (np.stack([one[name] for one in invading]) for name in ("invader", "density"))
    empty = [alone(k, np.zeros(rate.shape[1:])) for k in range(2)]
    mu = np.stack([one["resident"] for one in empty])

    def converted(log_c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        runs = [alone(k, resident[k] * np.exp(sign * log_c)) for k, sign in enumerate((1, -1))]
        no_niche = np.stack([one["resident"] for one in runs])
        overlap = (mu - rate) / (mu - no_niche)
        return no_niche, np.log(np.abs(overlap[0] / overlap[1])), np.maximum(*(one["status"] for one in runs))

    # The secant method on ln c. For Lotka-Volterra the mismatch is a line of slope -2.
    tolerance = 1e-9 if tile.settings.dtype == "float64" else 1e-4
    log_c, slope = (np.nan_to_num(np.log(resident[1] / resident[0]), posinf=0, neginf=0), np.full(rate.shape[1:], -2.0))
    no_niche, mismatch, clamped_status = converted(log_c)
    for _ in range(_MOST_ROUNDS):
        step = np.where(np.isfinite(mismatch) & (np.abs(mismatch) > tolerance), np.clip(-mismatch / slope, -2, 2), 0)
        if not step.any():
            break
        log_c, before = log_c + step, mismatch
        no_niche, mismatch, clamped_status = converted(log_c)
        slope = np.where((mismatch - before) * step < 0, (mismatch - before) / step, -2)

    status = functools.reduce(np.maximum, (one["status"] for one in (*invading, *empty)))
    # If either species has no effect on the other their niches are separate, and no conversion exists.
    separate = (status == Status.OK) & (np.abs(mu - rate) <= tolerance * np.abs(mu)).any(axis=0)
    status = np.select(
        [status != Status.OK, separate | ~(np.abs(mismatch) <= 1e3 * tolerance)],
        [status, Status.NO_CROSSING],
        clamped_status,
    )
    known = np.where(status == Status.OK, 1, np.nan)
    return [
        {
            "niche_difference": np.where(separate, 1, known * (rate[k] - no_niche[k]) / (mu[k] - no_niche[k])),
            "fitness_ratio": known * mu[k] / (mu[k] - no_niche[k]),
            "conversion": known * np.exp(sign * log_c),
            "rate": np.where(invading[k]["status"] == Status.OK, rate[k], np.nan),
            "status": status,
        }
        for k, sign in enumerate((1, -1))
    ]


def _niche_tile(tile: Tile) -> Arrays:
    return pair_matrix(tile, functools.partial(_both_ways, tile), _VARIABLES)


@takes_options
def niche_differences(model: Model, over: Over = None, **options: Unpack[Options]) -> xr.Dataset:
    """The ``niche_difference`` and ``fitness_ratio`` of every pair of species, each pair on its own.

    For Lotka–Volterra systems these are 1 - ρ and κ_invader/κ_resident. In any model, a species that is
    harmed by the resident invades if its fitness ratio exceeds 1 less its niche difference. Each species
    must reach an equilibrium alone; otherwise the values are NaN and ``status`` says why.

    >>> import jaxcoexist as jc
    >>> model = jc.models.LotkaVolterra(r=1, alpha=[[1, 0.2], [0.8, 1]])
    >>> round(float(jc.niche_differences(model).niche_difference.sel(invader=1, resident=2)), 6)
    0.6
    """
    if varying := split(model)[0].varying:
        raise ValueError(
            f"Niche differences are defined at equilibrium, but {varying[0].name} varies. Replace it by a "
            "number, or use jc.partition."
        )
    return run(
        Analysis("niche_differences", _niche_tile, _VARIABLES, pair_coords(model), weight=16), model, over, options
    )
