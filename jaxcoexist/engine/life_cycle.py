"""Name what is wrong with a structured model's matrices, which a status alone would leave its author to find."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcoexist.contract.mesh import recording_coverage
from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.structure import Structure
from jaxcoexist.contract.subdivided import MIX, Staged
from jaxcoexist.declared import is_traced
from jaxcoexist.engine import compiling, devices, model_calls
from jaxcoexist.engine.community import Key, TracedModel
from jaxcoexist.engine.model_calls import ModelError
from jaxcoexist.engine.symbolic.tracing import TracedEquations
from jaxcoexist.numerics import perron
from jaxcoexist.numerics.arrays import Array

# Enough for densities to leave their start, and few enough to cost little on a large mesh.
_YEARS = 60
# A mesh that misses this share of a year's transitions shifts a rate by about as much.
_MOST_MISSED = 1e-3


class _Findings(NamedTuple):
    at_start: Float[Array, "species to from"]
    lowest: Float[Array, "species to from"]
    # The largest share of a kernel that the mesh does not hold, over the sizes that matter.
    missed: Float[Array, " species"]


def _at_means(structure: Structure, leaves: Arrays) -> Model:
    values = {spec.name: leaves.get(spec.name) for spec in structure.specs}
    for spec in structure.varying:
        assert spec.environment is not None
        mean = spec.environment._unflatten((), [leaves[leaf] for leaf in spec.leaf_axes()]).mean()
        values[spec.name] = jnp.broadcast_to(mean, spec.shape)
    return structure.build(values)


def rehearse(equations: TracedEquations, leaves: Arrays) -> _Findings:
    """A few years of the whole community, with every environment at its mean."""
    model = _at_means(equations.structure, leaves)
    assert isinstance(model, Staged)

    def factors(variables: Arrays) -> Arrays:
        return model_calls.factors(model, variables["N"], {name: variables[name] for name in equations.state})

    def year(_: jax.Array, now: tuple[Arrays, jax.Array]) -> tuple[Arrays, jax.Array]:
        (variables, lowest), limiting = now, factors(now[0])
        matrices = model_calls.transitions(model, limiting)
        growth, mix = model_calls.carry(model, matrices, variables[MIX], slice(None))
        after = model_calls.advance(
            model, variables["N"], {name: variables[name] for name in equations.state}, limiting
        )
        after |= {"N": variables["N"] * growth, MIX: mix}
        sound = jnp.isfinite(after["N"]).all()
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), after, variables), jnp.fmin(lowest, matrices)

    start = model_calls.initial(model)
    first = model_calls.transitions(model, factors(start))
    if equations.structure.continuous:
        between = first * (1 - jnp.eye(model._classes))
        return _Findings(between, between, jnp.zeros(len(first)))
    last, lowest = lax.fori_loop(0, _YEARS, year, (start, first))
    with recording_coverage() as coverage:
        stable = perron.dominant(model_calls.transitions(model, factors(last)))
    # A size matters if many have it, or if those few have most of the offspring.
    weights = jnp.fmax(last[MIX], stable.mix * stable.value)
    missed = [(weights * jnp.abs(1 - jnp.broadcast_to(held, weights.shape))).sum(axis=-1) for held in coverage]
    return _Findings(first, lowest, jnp.stack([jnp.zeros(len(weights)), *missed]).max(axis=0))


def _in_cell(traced: TracedModel, cell: Mapping[Key, np.ndarray]) -> dict[str, np.ndarray]:
    leaves = {name: np.array(x, float) for name, x in traced.leaves.items()}
    for (leaf, entries), value in cell.items():
        leaves[leaf].flat[list(entries)] = value.item()
    return leaves


def _most_negative(model: Staged, matrices: np.ndarray) -> str:
    species, to, origin = np.unravel_index(np.nanargmin(matrices), matrices.shape)
    stages = [f"{x:.4g}" if isinstance(x, float) else repr(x) for x in model._axes()["stage"]]
    return (
        f"{type(model).__name__}.{model._method} has a negative entry, {np.nanmin(matrices):.4g}, from stage "
        f"{stages[origin]} to stage {stages[to]} of species {model.species[species]}"
    )


def check_life_cycle(model: Model, cells: Iterable[Mapping[Key, np.ndarray]] = ({},)) -> None:
    """Try the model with each of these sets of values, such as the corners of a grid."""
    if not isinstance(model, Staged) or is_traced(model):
        return
    with devices.on_host():
        traced = TracedModel.of(model)
        if is_traced(traced.equations.jaxpr.consts):
            return
        each = [compiling.run_once(rehearse, traced.equations, _in_cell(traced, cell)) for cell in cells]
    if not each:
        return
    found = _Findings(*map(np.stack, zip(*each, strict=True)))
    if (found.at_start < 0).any(axis=(1, 2, 3)).all():
        raise ModelError(
            f"{_most_negative(model, found.at_start[0])} at the starting densities. It counts individuals. "
            "Check that it is built from fractions that sum to at most 1, or bound it with jnp.maximum(entry, 0)."
        )
    if (found.lowest < 0).any():
        warnings.warn(
            f"{_most_negative(model, np.fmin.reduce(found.lowest))} at some densities or parameter values. Cells "
            "that meet one have the status not_finite. Bound it with jnp.maximum(entry, 0).",
            stacklevel=3,
        )
    if (missed := np.nan_to_num(found.missed, nan=1).max(axis=0)).max() > _MOST_MISSED:
        warnings.warn(
            f"In {type(model).__name__}, individuals of species {model.species[missed.argmax()]} grow off the mesh, or "
            f"fall between its points: it misses {min(missed.max(), 1):.1%} of a year's changes in size. They are "
            "kept on it, which distorts their sizes. Widen the mesh or add points, until the rates stop changing.",
            stacklevel=3,
        )
