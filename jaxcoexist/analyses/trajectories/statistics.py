"""Means, variances and covariances in a resident community."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import Target, entry_names
from jaxcoexist.contract.structure import split
from jaxcoexist.contract.subdivided import MIX, Subdivided
from jaxcoexist.declared import Parameter, suggest
from jaxcoexist.engine import (
    RETRY,
    Batches,
    Community,
    Job,
    Moment,
    Run,
    Shapes,
    Sum,
    Terms,
    TracedEquations,
    assess,
    devices,
    evaluate_settled,
    function_digest,
    model_calls,
    rounding,
    trace_equations,
)
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, status_variable, with_error
from jaxcoexist.numerics import captured, jaxprs
from jaxcoexist.status import Status

Quantity = Callable[[dict[str, jax.Array]], jax.Array]
_MOST_BY_DEFAULT = 16
# An error below this share of a mean is harmless, however few years it rests on.
_SLIGHT = 1e-4


@dataclass(frozen=True)
class _Named:
    """One entry of a variable, or the total of all its entries."""

    variable: str
    entry: int | None
    log: bool = False
    # Of the mean over the patches.
    averaged: bool = False

    def __call__(self, variables: dict[str, jax.Array]) -> jax.Array:
        x = (variables[self.variable].mean(axis=-1) if self.averaged else variables[self.variable]).ravel()
        value = x.sum() if self.entry is None else x[self.entry]
        return jnp.log(value) if self.log else value


def _call(function: Quantity, variables: dict[str, jax.Array]) -> jax.Array:
    with captured.afresh():
        return function(variables)


@dataclass(frozen=True)
class _Function:
    """A user's function, known by what it computes now. It may read a global that has changed since last time."""

    function: Quantity = field(compare=False)
    fingerprint: jaxprs.Fingerprint
    # Tells apart functions whose fingerprint does not.
    token: object

    def __call__(self, variables: dict[str, jax.Array]) -> jax.Array:
        return _call(self.function, variables)

    def spelling(self) -> str | None:
        return self.fingerprint.digest if self.fingerprint.complete else None


@dataclass(frozen=True)
class _Moments:
    """The quantities, and then the product of every two."""

    quantities: tuple[Quantity, ...]

    def __call__(self, now: Moment) -> Terms:
        parameters = {name: getattr(now.model, name) for name in now.model._parameters()}
        variables = parameters | now.factors | model_calls.as_shown(now.model, now.N, now.state) | {"N": now.N}
        x = jnp.stack([jnp.asarray(f(variables), float) for f in self.quantities])
        return jnp.concatenate([x, (x[:, None] * x[None]).ravel()])


def _statistics(quantities: tuple[Quantity, ...], run: Run) -> Arrays:
    found, plan, schedule = run.totals(Sum(_Moments(quantities), squared=True)), run.plan, run.schedule
    count = len(quantities)
    firsts = found.sums[:, :count]
    seconds = found.sums[:, count:].reshape(len(firsts), count, *firsts.shape[1:])
    means = Batches.of(firsts, schedule)
    m = means.mean
    # To first order, this is how each batch moves the covariance.
    linearised = Batches.of(seconds - m[:, None] * firsts[:, None] - m[None] * firsts[:, :, None], schedule)
    covariance, error = linearised.mean + m[:, None] * m[None], linearised.error(plan)
    diagonal = np.arange(count)
    covariance[diagonal, diagonal] = np.maximum(covariance[diagonal, diagonal], 0)
    residents = assess(found.history, plan, schedule)
    broken = residents.broken | ~np.isfinite(covariance).all(axis=(0, 1))
    if found.squares is not None and len(firsts) > 1:
        # A heavy tail shows most clearly in the squares.
        own = count + diagonal * (count + 1)
        few = means.is_carried_by_few(found.sums[:, own], found.squares[:, own], schedule)
        few &= means.error(plan) > _SLIGHT * abs(m) + rounding(m)
        residents = residents._replace(too_short=residents.too_short | few.any(axis=0))
    return {
        "mean": m,
        "mean_se": means.error(plan),
        "variance": covariance[diagonal, diagonal],
        "variance_se": error[diagonal, diagonal],
        "covariance": covariance,
        "covariance_se": error,
        "status": residents._replace(broken=broken).status,
        RETRY: broken | found.failed,
    }


def _statistics_tile(absent: list[int], quantities: tuple[Quantity, ...], tile: Tile) -> Arrays:
    job = Job(functools.partial(_statistics, quantities), weight=2 * len(quantities) ** 2)
    results = evaluate_settled(job, Community(tile.traced, None, absent), tile.values, tile.settings)
    failed = np.isin(results["status"], (Status.NOT_FINITE, Status.UNBOUNDED))
    return {name: x if name == "status" else np.where(failed.T, np.nan, x.T).T for name, x in results.items()}


def _by_class(equations: TracedEquations) -> Shapes:
    kind = equations.structure.kind
    names = (f"{kind._dimension}_density", MIX) if issubclass(kind, Subdivided) else ()
    return {name: equations.shown[MIX] for name in names}


def _shapes(equations: TracedEquations) -> Shapes:
    """As names see them. In a landscape those are one patch's, and stand for means over the patches."""
    one = equations.local or equations
    varying = {spec.name: spec.local_shape for spec in equations.structure.varying}
    state = {name: shape for name, shape in one.shown.items() if name in one.state}
    return {"N": (one.structure.count,), **state, **one.factors, **varying} | _by_class(equations)


def _catalogue(model: Model, equations: TracedEquations) -> dict[str, _Named]:
    named, structure, full, by_class = {}, equations.structure, _example(equations), _by_class(equations)
    for name, shape in _shapes(equations).items():
        named[name] = whole = _Named(name, None, averaged=equations.local is not None and full[name].shape != shape)
        species_axes = len(shape) * (set(shape) == {structure.count} and name not in equations.state)
        stages = model._named_axis() if name in by_class else ()
        entries = tuple(range(math.prod(shape)))
        target = Target(name, entries, shape, Parameter(0), 1 if name in by_class else species_axes, stages)
        for labels in dict.fromkeys([model.species, tuple(range(1, structure.count + 1))]) if shape else ():
            named |= {label: replace(whole, entry=k) for k, label in enumerate(entry_names(target, labels))}
    return named


def _quantities(model: Model, equations: TracedEquations, of: Any) -> dict[str, Quantity]:
    named = _catalogue(model, equations)
    if of is None:
        first_names = {quantity: name for name, quantity in reversed(named.items())}
        single = [name for name, shape in _shapes(equations).items() if name == "N" or not shape]
        # Densities by stage are worth listing. Those by patch are too many, and a mix repeats them.
        unlisted = _by_class(equations).keys() - {"stage_density"}
        every = [
            name
            for name, q in named.items()
            if first_names[q] == name and (name in single or q.entry is not None) and q.variable not in unlisted
        ]
        of = every if len(every) <= _MOST_BY_DEFAULT else single
    of = [of] if isinstance(of, str) or callable(of) else of
    if not isinstance(of, Mapping) and any(map(callable, of)):
        raise TypeError('A function in of needs a label, as in of={"F": lambda v: v["N"][0]}.')
    wanted: dict[str, Any] = dict(of) if isinstance(of, Mapping) else {name: name for name in of}
    if not wanted:
        raise ValueError("of is empty; name at least one quantity.")
    for label, quantity in wanted.items():
        if not callable(quantity):
            logged = re.fullmatch(r"log\((.+)\)", str(quantity))
            name = logged[1] if logged else str(quantity)
            if name not in named:
                raise ValueError(
                    f"There is no quantity {name!r}.{suggest(name, named)} The variables are "
                    f"{', '.join(_shapes(equations))}."
                )
            if (
                np.prod(_shapes(equations).get(name, ())) > 1
                and name not in {"N", *equations.state} - _by_class(equations).keys()
            ):
                first = next(other for other, q in named.items() if (q.variable, q.entry) == (name, 0))
                raise ValueError(f"{name} has several entries, and their total means nothing. Name one, as {first!r}.")
            wanted[label] = replace(named[name], log=bool(logged))
    return wanted


def _example(equations: TracedEquations) -> dict[str, jax.ShapeDtypeStruct]:
    shapes = {spec.name: spec.shape for spec in equations.structure.specs} | {"N": (equations.structure.count,)}
    shapes |= equations.shown | equations.factors | _by_class(equations)
    return {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}


def _checked(label: str, quantity: Quantity, example: dict[str, jax.ShapeDtypeStruct]) -> Quantity:
    if isinstance(quantity, _Named):
        return quantity
    try:
        trace, result = captured.trace(lambda variables: _call(quantity, variables), example)
    except KeyError as error:
        raise ValueError(
            f"The quantity {label!r} asks for {error}, but the variables are {', '.join(example)}."
        ) from None
    if result.shape != ():
        raise ValueError(f"The quantity {label!r} must be a single number, but has shape {result.shape}.")
    found = jaxprs.fingerprint([trace])
    return _Function(quantity, found, None if found.complete else object())


@takes_options
def statistics(
    model: Model,
    over: Over = None,
    *,
    of: Sequence[str] | Mapping[str, str | Quantity] | None = None,
    absent: Any = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The long-run ``mean``, ``variance`` and ``covariance`` of quantities in a community, with errors.

    ``of`` names densities (``"N2"``, or ``"N"`` for their total), other state (``"P"``), limiting factors
    (``"C"``, ``"A1"``), varying parameters (``"G1"``) or their logs (``"log(G1)"``). As a dict it labels
    them, and may hold functions of all the variables: ``{"F": lambda v: v["C"] + v["A"][0]}``. ``absent``
    names species to leave out; their environments and factors can still be measured.

    With stages or patches there are also ``"stage_density[1,adult]"`` or ``"patch_density[1,3]"``, and ``"mix[1,3]"``.
    In a landscape any other name is a mean over the patches, and a function sees arrays with the patches last.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)
    >>> round(float(jc.statistics(model, absent=1)["mean"].sel(quantity="N2")), 6)
    1.0
    """
    left_out = selection.positions(model, absent)
    with devices.on_host():
        equations = trace_equations(split(model)[0])
        example = _example(equations)
        quantities = {label: _checked(label, q, example) for label, q in _quantities(model, equations, of).items()}
        fingerprints = {str(label): function_digest(q, example) for label, q in quantities.items()}
    variables = {
        **with_error("mean", ("quantity",), "time mean"),
        **with_error("variance", ("quantity",), "variance over time"),
        **with_error("covariance", ("quantity", "other"), "covariance over time"),
        "status": status_variable(),
    }
    coords = {"quantity": list(fingerprints), "other": list(fingerprints)}
    arguments = {"absent": [model.species[j] for j in left_out], "of": fingerprints}
    compute = functools.partial(_statistics_tile, left_out, tuple(quantities.values()))
    return run(Analysis("statistics", compute, variables, coords, arguments, weight=16), model, over, options)
