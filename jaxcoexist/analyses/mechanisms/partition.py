"""Invasion rates split by mechanism."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.mechanisms import decomposition, quadratic, rerun
from jaxcoexist.analyses.mechanisms.scenarios import environment_of
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.analyses.rates.pairs import Pair, pair_coords, pair_matrix
from jaxcoexist.analyses.rates.sweep import rate_variables
from jaxcoexist.contract import species
from jaxcoexist.contract.landscape import Landscape
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.contract.wrap import is_wrapped
from jaxcoexist.declared import Option, Parameter, as_numbers
from jaxcoexist.engine import Community, Job, Settings, TracedModel, Values, devices, evaluate, run_on
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, with_error
from jaxcoexist.status import Status

# Splits one invader's rate, with some other species absent.
Splitter = Callable[[TracedModel, int, Collection[int], Values, Settings], Arrays]


def _with_rates(job: Job, community: Community, values: Values, settings: Settings) -> list[Arrays]:
    """A job's results and the invasion rates. The rates take little of the time."""
    return [evaluate(one, community, values, settings) for one in (job, INVASION)]


def _exact(
    found: Any, scaled: bool, times: np.ndarray | None, community: Community, values: Values, settings: Settings
) -> Arrays:
    job = decomposition.job(community.structure, found, scaled, None if times is None else times[community.order])
    results, rates = _with_rates(job, community, values, settings)
    # The residents' mean growth is zero only in the long run. What a finite run leaves joins the baseline.
    contribution = results["contribution"].copy()
    contribution[..., 0] += rates["rate"] - contribution.sum(axis=-1)
    error = results["contribution_se"].copy()
    error[..., 0] += np.abs(contribution[..., 0] - results["contribution"][..., 0])
    return rates | {"contribution": contribution, "contribution_se": error, "scale": results["generation_time"]}


def _quadratic(approximate: bool, community: Community, values: Values, settings: Settings) -> Arrays:
    results, rates = _with_rates(quadratic.job(approximate), community, values, settings)
    terms, errors, generation = (results[name] for name in ("contribution", "contribution_se", "generation_time"))
    rates |= {name: rates[name] * generation for name in ("rate", "rate_se")}
    remainder = rates["rate"] - terms.sum(axis=-1)
    return rates | {
        "contribution": np.concatenate([terms, remainder[..., None]], -1),
        "contribution_se": np.concatenate([errors, (rates["rate_se"] + errors.sum(axis=-1))[..., None]], -1),
        "scale": np.ones(generation.shape),
    }


def _on_one_trajectory(
    work: Callable[[Community, Values, Settings], Arrays],
    model: TracedModel,
    invader: int,
    absent: Collection[int],
    values: Values,
    settings: Settings,
) -> Arrays:
    community = Community(model, invader, absent)
    return run_on(functools.partial(work, community), community, values, settings)


def _flag_failures(results: Arrays) -> Arrays:
    failed = np.asarray(~np.isfinite(results["contribution"]).all(axis=-1))
    blanked = {name: np.where(failed[..., None], np.nan, results[name]) for name in ("contribution", "contribution_se")}
    status = np.where(failed & (results["status"] != Status.UNBOUNDED), Status.NOT_FINITE, results["status"])
    return results | blanked | {"status": status}


def _partition_tile(split_rate: Splitter, invaders: list[int], tile: Tile) -> Arrays:
    def one(invader: int) -> Arrays:
        return _flag_failures(split_rate(tile.traced, invader, (), tile.values, tile.settings))

    return _with_means(tile.stack(one, invaders))


def _pairs_tile(split_rate: Splitter, variables: dict[str, Variable], renumber: bool, tile: Tile) -> Arrays:
    def both_ways(pair: Pair) -> list[Arrays]:
        absent = set(range(pair.model.structure.count)) - set(pair.species)
        each = [_flag_failures(split_rate(pair.model, j, absent, pair.values, tile.settings)) for j in pair.species]
        axis = each[0]["rate"].ndim
        both = _with_means({name: np.stack([one[name] for one in each], axis) for name in each[0]})
        shared = {name: both[name] for name in ("stabilizing", "stabilizing_se")}
        return [{name: both[name].take(k, axis) for name in variables.keys() - shared} | shared for k in range(2)]

    return pair_matrix(tile, both_ways, variables, renumber=renumber)


def _with_means(results: Arrays) -> Arrays:
    """With each mechanism's mean over the invaders, and each invader's deviation from it."""
    # The invaders share their random years, so errors are added rather than taken as independent.
    value, error = (results[name] * results["scale"][..., None] for name in ("contribution", "contribution_se"))
    mean, mean_error = value.mean(axis=-2, keepdims=True), error.mean(axis=-2, keepdims=True)
    return results | {
        "stabilizing": mean[..., 0, :],
        "stabilizing_se": mean_error[..., 0, :],
        "equalizing": value - mean,
        "equalizing_se": error * (1 - 2 / value.shape[-2]) + mean_error,
    }


def _generation_times(model: Model, given: Any, scaled: bool) -> np.ndarray | None:
    if given is None:
        if scaled and type(model).generation_time is Model.generation_time:
            raise ValueError(
                f"comparison='scaled' needs generation times, which {type(model).__name__} does not define. "
                "Pass generation_times=[...], or give the model a method generation_time(self)."
            )
        return None
    rule = Parameter(1, positive=True)
    times = as_numbers("generation_times", species.align("generation_times", rule, given, model.species))
    rule.check("generation_times", times)
    if not scaled or times.shape != (len(model.species),):
        raise ValueError("generation_times needs comparison='scaled', and one value a species.")
    return times


def _variables(roles: tuple[str, ...], unit: str, unit_of_means: str | None) -> dict[str, Variable]:
    dims = (*roles, "mechanism")
    variables = with_error("contribution", dims, f"contribution to the invasion rate, per {unit}")
    variables |= rate_variables(*roles) | with_error("rate", roles, f"long-term growth rate when rare, per {unit}")
    if unit_of_means is not None:
        averaged = dims if "resident" in roles else ("mechanism",)
        variables |= with_error("stabilizing", averaged, f"mean contribution over the invaders, per {unit_of_means}")
        variables |= with_error(
            "equalizing", dims, f"contribution less the mean over the invaders, per {unit_of_means}"
        )
    return variables


@takes_options
def partition(
    model: Model,
    over: Over = None,
    *,
    method: str = "exact",
    by: str | Sequence[str] = (),
    comparison: str = "simple",
    generation_times: Any = None,
    invaders: Any = None,
    pairs: bool = False,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Each mechanism's ``contribution`` to each invasion rate, with errors. The contributions sum to ``rate``.

    The exact method, for any model, has the mechanisms baseline, environment, competition, interaction and
    storage. ``by="factor"``, ``"parameter"`` or both split them further, as in ``"storage:A"``. Each is the
    invader's term less the residents' mean, which ``comparison="scaled"`` weights by generation time.
    A ``StructuredModel`` adds stage_mix. A ``Landscape`` adds spatial_storage and fitness_density, and its storage
    is the temporal part. ``docs/stages-and-space.md`` defines them.

    ``method="quadratic"`` and ``"approximate"`` are the papers' covariance and approximate formulae for
    ``SeedPredation``. They, and ``rate`` with them, are per seed generation, and include the remainder.

    ``method="rerun"`` holds the varying parameters at their means and runs the residents again. Its mechanisms
    are baseline, each parameter in ``by`` (by default all that vary), and joint terms such as ``"Y:alpha"``.

    ``pairs=True`` takes every pair of species on its own, and adds the dimension ``resident``.

    ``stabilizing`` is the mean over the invaders and ``equalizing`` each one's deviation from it, per
    generation if scaled. ``docs/mechanisms.md`` defines every term.

    >>> import jaxcoexist as jc
    >>> model = jc.models.Lottery(birth=jc.env.LogNormal([0.7, 0.5], 0.8, rho=0.5), death=0.25)
    >>> bool(jc.partition(model).stabilizing.sel(mechanism="storage") > 0)
    True
    """
    chosen, coords = selection.invaders_of(model, invaders)
    splits = [by] if isinstance(by, str) else list(by)
    Option(choices=("exact", "rerun", "quadratic", "approximate")).check("method", method)
    Option(choices=("simple", "scaled")).check("comparison", comparison)
    Option(choices=(False, True)).check("pairs", pairs)
    if method != "rerun":
        for name in splits:
            if name in [spec.name for spec in split(model)[0].varying] and name not in ("factor", "parameter"):
                raise ValueError(f"by={name!r} needs method='rerun'. To keep the residents' path, use by='parameter'.")
            Option(choices=("factor", "parameter")).check("by", name)
        splits.sort()
    elif comparison == "scaled":
        raise ValueError("method='rerun' has no residents' terms to scale; leave out comparison='scaled'.")
    if pairs and invaders is not None:
        raise ValueError("pairs=True takes every species as an invader. To choose species, use jc.subset.")
    times = _generation_times(model, generation_times, comparison == "scaled")
    split_rate: Splitter
    if method == "rerun":
        sources = rerun.sources(split(model)[0], splits)
        labels, unit = list(rerun.mechanisms(sources)), "time step"
        split_rate = functools.partial(rerun.split_rate, sources)
    elif method == "exact":
        local = model._local_model({}) if isinstance(model, Landscape) else model
        if is_wrapped(local) and environment_of(split(model)[0]):
            warnings.warn(
                "In a model made by from_growth the limiting factor is the densities, so a storage effect that works "
                "through this year's competition is counted as 'environment'. Subclass jc.Model to name the factors.",
                stacklevel=2,
            )
        with devices.on_host():
            found = decomposition.mechanisms(split(model)[0], "parameter" in splits, "factor" in splits)
        labels, unit = list(found), "time step"
        split_rate = functools.partial(
            _on_one_trajectory, functools.partial(_exact, found, comparison == "scaled", times)
        )
    else:
        quadratic.check(model)
        if splits or times is not None:
            raise ValueError("by and generation_times apply to method='exact' only.")
        labels, unit = quadratic.MECHANISMS, "seed generation"
        split_rate = functools.partial(_on_one_trajectory, functools.partial(_quadratic, method == "approximate"))

    unit_of_means = "generation" if comparison == "scaled" else unit
    roles = pair_coords(model) if pairs else coords
    variables = _variables(tuple(roles), unit, unit_of_means if len(chosen) == len(model.species) else None)
    arguments = {"method": method, "by": splits, "comparison": comparison, "invaders": coords["invader"]}
    arguments["generation_times"] = None if times is None else times.tolist()
    compute = functools.partial(_partition_tile, split_rate, chosen)
    if pairs:
        arguments["pairs"] = True
        compute = functools.partial(_pairs_tile, split_rate, variables, times is None)
    analysis = Analysis("partition", compute, variables, roles | {"mechanism": labels}, arguments, weight=8)
    return run(analysis, model, over, options)
