"""Check a sweep against the reference evaluator."""

from __future__ import annotations

import json
import warnings
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.rates.sweep import rate_variables, sweep
from jaxcoexist.contract.model import ContinuousModel, Model
from jaxcoexist.contract.structure import split
from jaxcoexist.contract.subdivided import without_mix
from jaxcoexist.engine import RUN_ON, devices, reference, run_length, stagger, trace_equations, uses, whole_number
from jaxcoexist.grid import axes, progress
from jaxcoexist.grid.run import Options, takes_options
from jaxcoexist.grid.tiles import Variable, with_error
from jaxcoexist.numerics import captured
from jaxcoexist.status import Status

_VERDICTS = ["agrees", "disagrees", "inconclusive", "flagged", "not_computed"]
_AGREES, _DISAGREES, _INCONCLUSIVE, _FLAGGED = range(4)
_BATCHES = 20
# The reference runs for up to a hundred times the default length, and keeps every unit of time in memory.
_MOST_TIME = 10**6
# Rates disagree when they are this many combined errors apart, and further than a rare invader's own effect explains.
_ERRORS, _OWN_EFFECT = 4, 100 * reference.RARITY
# The start is moved by up to this share of itself.
_NUDGE = 0.01
# A sample is drawn from at most this many cells, so that a large store is not read whole.
_MOST_CANDIDATES = 2**16
# The solver's longest steps.
_COARSE, _FINE = 0.1, 0.005


class _Estimate(NamedTuple):
    rate: float
    error: float
    # A population became exactly zero, which in a plain loop may be the work of rounding.
    lost: bool = False
    # 1 or -1 if the rate was still rising or falling from each batch to the next.
    heading: int = 0

    def differs_from(self, other: _Estimate) -> bool:
        if other.rate == -np.inf:
            # A real invader has a few mates, or a few prey.
            return self.rate > np.log(reference.RARITY) / 2
        return abs(self.rate - other.rate) > _ERRORS * np.hypot(self.error, other.error) + _OWN_EFFECT

    def verdict_on(self, other: _Estimate) -> int:
        if self.differs_from(other):
            on_its_way = self.heading * (other.rate - self.rate) > 0
            return _INCONCLUSIVE if self.lost or on_its_way else _DISAGREES
        return _INCONCLUSIVE if np.isnan(self.rate) else _AGREES


class _Judge:
    """The reference evaluator, with what it needs to know of a model's variables."""

    def __init__(self, model: Model) -> None:
        equations = trace_equations(split(model)[0])
        roles, self._declared = uses(equations), model.populations
        plain = set(without_mix(equations.state)) - set(model._logged())
        exact = plain & (roles.switches | roles.clocks)
        self._evaluators = {
            step: reference.evaluator(model, plain - exact, reference.Experiment(exact, step))
            for step in (_COARSE, _FINE)
        }
        # The reference may have stepped over a brief spell, or may itself not have settled.
        finer = [(RUN_ON[0], _FINE)] * bool(equations.structure.periodic and isinstance(model, ContinuousModel))
        self._attempts = [(RUN_ON[0], _COARSE), *finer, (2 * RUN_ON[-1], _COARSE)]

    def rate(self, model: Model, invader: int, length: int, seed: int, claimed: _Estimate) -> _Estimate:
        """With more care for as long as it differs from what is ``claimed``."""
        for factor, longest_step in self._attempts:
            found = self._run(self._evaluators[longest_step], model, invader, steps=factor * length, seed=seed)
            if not found.differs_from(claimed):
                break
        return found

    def _run(self, evaluate: reference.Evaluator, model: Model, invader: int, *, steps: int, seed: int) -> _Estimate:
        """Over the second half of twice ``steps``."""
        count = len(model.species)
        scale = stagger(count) * (1 - _NUDGE * np.random.default_rng(seed).uniform(size=count))
        scale[invader] = 0
        path = evaluate(model, reference.draw_years(model, 2 * steps, seed), scale)
        means = [batch.mean() for batch in np.array_split(path.growth[steps:, invader], _BATCHES)]
        if np.mean(means) == -np.inf:
            return _Estimate(-np.inf, 0)
        if not np.isfinite(means).all():
            return _Estimate(np.nan, np.nan)
        lost = any(np.any(path.last[name] == -np.inf) for name in self._declared)
        heading = int(np.sign(np.diff(means)).mean())
        return _Estimate(path.growth[steps:, invader].mean(), np.std(means, ddof=1) / _BATCHES**0.5, lost, heading)


def _sample(result: xr.Dataset, grid: axes.Grid, count: int, seed: int) -> xr.Dataset:
    """Half are the trusted cells nearest to a change of sign, on which conclusions hang. The rest are random."""
    rng, size = np.random.default_rng(seed), int(np.prod(grid.shape))
    flat = np.sort(rng.choice(size, min(size, _MOST_CANDIDATES), replace=False))
    places = dict(zip(grid.sizes, np.unravel_index(flat, grid.shape or 1), strict=False))
    cells = result[["rate", "rate_se", "status"]].isel({dim: ("cell", index) for dim, index in places.items()}).load()
    cells = cells if places else cells.expand_dims("cell")
    nearness = np.where(cells.status == Status.OK, abs(cells.rate), np.inf).min(axis=1)
    order = dict.fromkeys([*np.argsort(nearness)[: count // 2], *rng.permutation(len(flat))])
    return cells.assign_coords(cell=flat).isel(cell=sorted(list(order)[:count]))


@takes_options
def verify(
    model: Model,
    over: axes.Over = None,
    *,
    cells: int = 16,
    tolerance: float | None = None,
    invaders: Any = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Run ``sweep``, and then a sample of its ``cells`` again in a slow, plain way. Do this before you publish.

    The plain loop is a real invasion under the model's own functions. It keeps the invader at a tiny density, and
    shakes every variable a little each year. It has a longer burn-in, another seed and a start moved by 1%.
    The result has each sampled ``rate``, its ``reference`` and a ``verdict``: agrees, disagrees, inconclusive (the
    plain loop gave no number, lost a population to rounding, or was still on its way towards the rate) or flagged (the
    sweep did not vouch for the rate). If any disagrees there is a warning, and ``attrs["disagreements"]`` counts them.
    With ``store=``, a finished sweep is read and not run again.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)
    >>> jc.verify(model, {"Y1": [2, 3, 4]}).attrs["disagreements"]
    0
    """
    count = whole_number("cells", cells, 1)
    if isinstance(model, ContinuousModel) and (usual := run_length(model, None, None)[1]) > _MOST_TIME:
        raise ValueError(
            f"verify goes through every unit of time, and this model's periods need {usual:,} of them. Measure time "
            "in a longer unit, such as days in place of seconds."
        )
    result, grid = sweep(model, over, tolerance=tolerance, invaders=invaders, **options), axes.parse(model, over)
    seed, chosen = result.attrs["seed"] + 1, selection.invaders_of(model, invaders)[0]
    sample = _sample(result, grid, count, seed)
    found, verdict = np.full((*sample.rate.shape, 2), np.nan), np.full(sample.rate.shape, _FLAGGED, np.int8)
    length = max(result.attrs["burn_in"], result.attrs["steps"], run_length(model, None, None)[1])
    shown = progress.bar("verify", sample.sizes["cell"], "cells", options.get("progress"))
    with devices.on_host(), captured.afresh(), shown as bar:
        judge = _Judge(model)
        for row, cell in enumerate(sample.cell.values):
            place = [np.array([index]) for index in np.unravel_index(cell, grid.shape)]
            here = selection.model_at(model, {key: x.item() for key, x in grid.values(place).items()})
            for column in np.flatnonzero(sample.status[row] == Status.OK):
                fast = _Estimate(sample.rate.values[row, column], sample.rate_se.values[row, column])
                slow = judge.rate(here, chosen[column], length, seed, claimed=fast)
                found[row, column], verdict[row, column] = (slow.rate, slow.error), slow.verdict_on(fast)
            bar.update()
    return _report(sample, found, verdict, result.attrs | {"analysis": "verify", "arguments": _with(result, count)})


def _with(result: xr.Dataset, cells: int) -> str:
    return json.dumps(json.loads(result.attrs["arguments"]) | {"cells": cells})


def _report(sample: xr.Dataset, found: np.ndarray, verdict: np.ndarray, attributes: dict[str, Any]) -> xr.Dataset:
    variables = rate_variables() | with_error("reference", (), "the rate by the reference evaluator")
    variables["verdict"] = Variable((), "whether the two agree", np.int8, _VERDICTS)
    arrays = {name: sample[name].values for name in ("rate", "rate_se", "status")}
    arrays |= {"reference": found[..., 0], "reference_se": found[..., 1], "verdict": verdict}
    data = {name: (("cell", "invader"), x, variables[name].attributes()) for name, x in arrays.items()}
    wrong = int((verdict == _DISAGREES).sum())
    if wrong:
        warnings.warn(
            f"{wrong} of the {int((verdict <= _DISAGREES).sum())} rates checked disagree with the reference; see "
            "jc.tidy(result). Try starts=8 for a second attractor, and a longer burn_in for a slow transient.",
            stacklevel=3,
        )
    return xr.Dataset(data, sample.coords, attributes | {"disagreements": wrong})
