"""Every pair of a species pool, each pair on its own."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.rates import outcomes
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.analyses.rates.sweep import rate_variables
from jaxcoexist.analyses.rates.viability import with_evidence
from jaxcoexist.contract.model import Model
from jaxcoexist.engine import (
    START,
    Community,
    Key,
    ModelError,
    TracedModel,
    Values,
    evaluate_settled,
    reduces_to,
    trace_equations,
)
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable
from jaxcoexist.status import Status

# With fewer cells than this, one pair cannot fill a kernel call, so the pairs become one more axis of the grid.
_CELLS_TO_FILL_A_CALL = 256


class Pair(NamedTuple):
    """Two species of a model, over a grid of values."""

    model: TracedModel
    species: tuple[int, int]
    values: Values

    def community(self, invader: int, *, masked: bool = False) -> Community:
        """With the first (0) or the second (1) of the pair invading the other."""
        absent = set(range(self.model.structure.count)) - set(self.species)
        return Community(self.model, self.species[invader], absent, masked=masked)


def _two_species(pool: TracedModel) -> TracedModel | None:
    """The pool's first two species as a model, if every pair obeys its equations."""
    if pool.structure.count == 2 or pool.structure.varying or pool.structure.local:
        return None
    try:
        smaller = trace_equations(pool.structure.for_species(2))
    except ModelError:
        return None
    return TracedModel(smaller, pool.leaves_of([0, 1]), ()) if reduces_to(pool.equations, smaller) else None


def _as_rows(tile: Tile, pairs: Sequence[tuple[int, int]]) -> Values:
    """The values of the two-species model, with these pairs along a new last axis."""
    pool, members = tile.traced, np.array(pairs)
    overridden = {(leaf, entry): x for (leaf, entries), x in tile.values.items() for entry in entries}
    axes = {spec.name: spec.species_axes for spec in pool.structure.specs if spec.species_axes} | {START: 1}
    values: dict[Key, np.ndarray] = {key: x[..., None] for key, x in tile.values.items() if key[0] not in axes}
    for leaf, count in axes.items():
        whole = pool.leaves[leaf]
        for entry, index in enumerate(np.ndindex((2,) * count + whole.shape[count:])):
            sources = np.ravel_multi_index((*(members[:, k] for k in index[:count]), *index[count:]), whole.shape)
            each = [overridden.get((leaf, source), whole.flat[source]) for source in sources.tolist()]
            values[leaf, (entry,)] = np.stack(np.broadcast_arrays(*each), -1)
    return values


def pair_matrix(
    tile: Tile, work: Callable[[Pair], Sequence[Arrays]], variables: dict[str, Variable], *, renumber: bool = True
) -> Arrays:
    """Results as (*grid, invader, resident, ...). ``work`` gives those with each of a pair as the invader.

    Without ``renumber``, a pair keeps its places in the pool, for work that has its own values by species.
    """
    count, axis = tile.traced.structure.count, len(tile.shape)
    pairs, smaller = list(itertools.combinations(range(count), 2)), _two_species(tile.traced) if renumber else None

    # Sets no entry. It gives every pair the whole grid and a last axis, even a pair that the grid does not touch.
    whole: dict[Key, np.ndarray] = {(START, ()): np.broadcast_to(1.0, (*tile.shape, 1))}

    def both_ways(chosen: Sequence[tuple[int, int]]) -> Arrays:
        if smaller is None:
            pair = Pair(tile.traced, chosen[0], {key: x[..., None] for key, x in tile.values.items()} | whole)
        else:
            pair = Pair(smaller, (0, 1), {**_as_rows(tile, chosen), **whole})
        first, second = work(pair)
        return {name: np.stack([first[name], second[name]], axis + 1) for name in first}

    together = smaller is not None and math.prod(tile.shape) < _CELLS_TO_FILL_A_CALL
    found = tile.stack(both_ways, [pairs] if together else [[pair] for pair in pairs])
    results, members = {}, np.array(pairs)
    for name, x in found.items():
        rest = x.shape[axis + 3 :]
        results[name] = np.full((*tile.shape, count, count, *rest), variables[name].fill, x.dtype)
        results[name][(slice(None),) * axis + (members, members[:, ::-1])] = x.reshape(
            *tile.shape, len(pairs), 2, *rest
        )
    return results


def pair_coords(model: Model) -> dict[str, Any]:
    labels = selection.invaders_of(model, None)[1]["invader"]
    if len(labels) < 2:
        raise ValueError("The model has one species, so there is no pair.")
    return {"invader": labels, "resident": labels}


_VARIABLES = rate_variables("invader", "resident") | {
    "outcome": outcomes.variable(["invader", "resident"], ("invader", "resident"))
}


def _pairs_tile(tile: Tile) -> Arrays:
    def rates(pair: Pair) -> list[Arrays]:
        masked = selection.should_mask(pair.model, math.prod(tile.shape))
        community = functools.partial(pair.community, masked=masked)
        both = [evaluate_settled(INVASION, community(k), pair.values, tile.settings) for k in range(2)]
        stacked = {name: np.stack([one[name] for one in both], axis=-1) for name in both[0]}
        found = with_evidence(stacked, community, pair.values, tile.settings)
        return [{name: x[..., k] for name, x in found.items()} for k in range(2)]

    results = pair_matrix(tile, rates, _VARIABLES)
    both = (np.stack([results[name], np.swapaxes(results[name], -1, -2)], -1) for name in ("rate", "rate_se", "status"))
    outcome = np.where(results["status"] == Status.NOT_COMPUTED, outcomes.NOT_COMPUTED, outcomes.classify(*both))
    return results | {"outcome": outcome}


@takes_options
def sweep_pairs(model: Model, over: Over = None, **options: Unpack[Options]) -> xr.Dataset:
    """``sweep`` for every pair of a species pool, each pair on its own.

    The variables have the dimensions ``invader`` and ``resident``. The diagonal is not computed.

    >>> import jaxcoexist as jc
    >>> pool = jc.models.BevertonHolt(G=1, Y=[2, 4, 8], s=0, alpha=1)
    >>> round(float(jc.sweep_pairs(pool).rate.sel(invader=3, resident=1)), 3)
    1.386
    """
    return run(Analysis("sweep_pairs", _pairs_tile, _VARIABLES, pair_coords(model), weight=4), model, over, options)
