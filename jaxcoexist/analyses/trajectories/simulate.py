"""Densities through time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.contract import species
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import Structure, split
from jaxcoexist.contract.subdivided import MIX, Subdivided, without_mix
from jaxcoexist.declared import Parameter, as_numbers, labelled, suggest
from jaxcoexist.engine import (
    RETRY,
    SAMPLES,
    UNBOUNDED,
    Community,
    Job,
    Mode,
    Run,
    Step,
    TracedEquations,
    devices,
    evaluate,
    model_calls,
    trace_equations,
    whole_number,
)
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, choose_settings, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable
from jaxcoexist.status import Status

_OWN_NAMES = ("density", "log_density", "status", "time", "species")
# Each variable of so long a record takes 800 MB.
_MOST_MOMENTS = 10**8


def recorded(step: Step) -> dict[str, jax.Array]:
    logs, space = step.variables, step.dynamics.space
    now = step.dynamics.moment(step.values, logs)
    varying = {spec.name: step.values[spec.name] for spec in space.plan.structure.varying}
    state = space.on_densities(jax.numpy.exp, {name: logs[name] for name in now.state})
    state = model_calls.as_shown(now.model, space.with_absent(jax.numpy.exp(logs["N"])), state)
    return varying | now.factors | state | {"log_density": space.with_absent(logs["N"], -np.inf)}


def _trajectory(run: Run) -> Arrays:
    found = run.record(recorded)
    return found | {RETRY: np.isnan(found["log_density"]).any(axis=(0, 1))}


def _simulate_tile(absent: list[int], initial: Arrays, moments: int, tile: Tile) -> Arrays:
    job = Job(_trajectory, Mode(log_space=True, nudged=False, regular=True))
    settings = dataclasses.replace(tile.settings, steps=tile.settings.steps + 1)
    community = Community(tile.traced, None, absent)
    found = evaluate(job, community, tile.values, settings, initial)
    results = {name: x[(slice(None),) * len(tile.shape) + (slice(moments),)] for name, x in found.items()}
    density = np.exp(results["log_density"])
    # A burn-in may already have taken it far, so the measure is the model's own start.
    start = evaluate(job, community, tile.values, dataclasses.replace(settings, burn_in=0, steps=1), initial)
    limit = np.maximum(start["log_density"][..., :1, :], 0) + UNBOUNDED
    unbounded, broken = (test.any(axis=(-2, -1)) for test in (results["log_density"] > limit, np.isnan(density)))
    return results | {
        "density": density,
        "status": np.select([unbounded, broken], [Status.UNBOUNDED, Status.NOT_FINITE]),
    }


def _initial_by_class(model: Subdivided, given: Any) -> Arrays:
    """The totals and mixes of densities that are given as (species, class); nothing for totals alone."""
    label, shape = "initial['N']", (len(model.species), *map(len, model._axes().values()))
    named = list(map(str, model._named_axis()))
    N = labelled(label, given).following({frozenset(named): named}, 1)
    if N.numbers.ndim < 2:
        return {}
    N = as_numbers(label, species.align(label, Parameter(1), N, model.species))
    Parameter(0, 0).check(label, N)
    if N.shape != shape:
        raise ValueError(f"{label} must be (species, {', '.join(model._axes())}), of shape {shape}, but has {N.shape}.")
    return jax.device_get(model_calls.total_and_mix(model, jax.numpy.asarray(N).reshape(len(N), -1)))


def initial_values(model: Model, structure: Structure, given: Mapping[str, Any]) -> Arrays:
    if not isinstance(given, Mapping):
        raise TypeError(f'initial must be a dict such as {{"N": [1, 0.01]}}, but got {given!r}.')
    equations = trace_equations(structure)
    shapes = {"N": (structure.count,)} | {name: equations.shown[name] for name in equations.state}
    start = {}
    if isinstance(model, Subdivided):
        start, shapes = _initial_by_class(model, given.get("N", 1)), without_mix(shapes)
        given = {name: value for name, value in given.items() if name not in start}
    for name, value in given.items():
        if name not in shapes:
            raise ValueError(
                f"initial has no variable {name!r}.{suggest(name, shapes)} The variables are {', '.join(shapes)}."
            )
        label = f"initial[{name!r}]"
        value = as_numbers(label, species.align(label, Parameter(name == "N"), value, model.species))
        is_frequency = name in model._frequencies()
        low = 0 if name in ("N", *model._logged()) else -np.inf
        Parameter(0, low, 1 if is_frequency else np.inf).check(label, value)
        if value.shape not in ((), shapes[name]):
            raise ValueError(f"{label} must have shape {shapes[name]}, but has {value.shape}.")
        value = np.broadcast_to(value, shapes[name])
        start[name] = np.stack([value, 1 - value]) if is_frequency else value
    return start


def _described(model: Model, equations: TracedEquations) -> dict[str, tuple[tuple[int, ...], tuple[str, ...], str]]:
    """The shape, dimensions and kind of each variable besides the densities."""
    structure, in_patches, found = equations.structure, equations.local is not None, {}

    def add(name: str, shape: tuple[int, ...], species_axes: int, by_patch: bool, kind: str) -> None:
        others = (f"{name}_index{axis or ''}" for axis in range(species_axes, len(shape) - by_patch))
        found[name] = (shape, (*("species", "competitor")[:species_axes], *others, *["patch"] * by_patch), kind)

    for spec in structure.varying:
        add(spec.name, spec.shape, spec.species_axes, spec.patches is not None, "environment")
    for name, shape in equations.factors.items():
        add(name, shape, shape[: len(shape) - in_patches] == (structure.count,), in_patches, "limiting factor")
    for name in equations.state:
        add(name, equations.shown[name], 0, in_patches, "state")
    if isinstance(model, Subdivided):
        shape, dims, where = equations.shown[MIX], ("species", *model._axes()), " and ".join(model._axes())
        found[MIX] = (shape, dims, f"share of the species in each {where}")
        found[f"{model._dimension}_density"] = (shape, dims, f"density in each {where}")
    return found


@takes_options
def simulate(
    model: Model,
    over: Over = None,
    *,
    absent: Any = None,
    initial: Mapping[str, Any] | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The community through time: ``density``, ``log_density``, other state, factors and environments.

    Here ``steps`` is 500 and ``burn_in`` 0 by default. The result runs from the end of the burn-in to
    ``steps`` later, inclusive, with eight points a unit of time for a continuous model. ``absent`` names
    species to leave out. ``initial`` sets starting values, as in ``{"N": [1, 0.01], "P": 2}``.

    With stages or patches there is also ``stage_density`` or ``patch_density``, and the same as shares in ``mix``.
    An absent species has the mix that it would have as an invader. ``initial["N"]`` has the same shape.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)
    >>> jc.simulate(model, steps=2, initial={"N": [1, 0]}).density.sel(species=1).values.round(2)
    array([1. , 1.5, 1.8])
    """
    structure = split(model)[0]
    options["steps"] = 500 if options.get("steps") is None else options["steps"]
    options["burn_in"] = options.get("burn_in") or 0
    settings, samples = choose_settings(model, options), SAMPLES if structure.continuous else 1
    whole_number("simulate's steps", settings.steps, 1, _MOST_MOMENTS // samples)
    left_out = selection.positions(model, absent)
    with devices.on_host():
        start, equations = (
            initial_values(model, structure, {} if initial is None else initial),
            trace_equations(structure),
        )
    moments = settings.steps * samples + 1
    time = settings.burn_in + (np.arange(moments) / samples if samples > 1 else np.arange(moments))
    coords: dict[str, Any] = {"time": time, "species": list(model.species)}
    if isinstance(model, Subdivided):
        coords |= {dim: list(labels) for dim, labels in model._axes().items()}
    variables = {
        "density": Variable(("time", "species"), "density"),
        "log_density": Variable(("time", "species"), "natural log of density, which cannot underflow"),
        "status": status_variable(),
    }
    for name, (shape, dims, kind) in _described(model, equations).items():
        if name not in _OWN_NAMES:
            for dim, size in zip(dims, shape, strict=True):
                coords.setdefault(dim, coords["species"] if dim == "competitor" else np.arange(1, size + 1))
            variables[name] = Variable(("time", *dims), kind)
    arguments = {
        "absent": [model.species[j] for j in left_out],
        "initial": {name: x.tolist() for name, x in start.items()},
    }
    compute = functools.partial(_simulate_tile, left_out, start, moments)
    return run(Analysis("simulate", compute, variables, coords, arguments), model, over, options)
