"""Arguments that several analyses share: which species, which parameters and which starting states."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import Target, entry_names, leaves, resolve, species_index
from jaxcoexist.contract.structure import split
from jaxcoexist.engine import START, START_MIX, START_OTHER, Key, TracedModel, is_symmetric, stagger, whole_number
from jaxcoexist.status import Status

_MOST_STARTS = 100_000
# Extra starts lie within this many powers of ten of the model's own.
_DECADES = 3
# Up to this many species may each have a kernel of their own, and so may more where there are this many cells.
_FEW_SPECIES, _MANY_CELLS = 4, 4096
# Estimates from two starts disagree when their intervals of this many errors, plus this margin, do not overlap.
_ERRORS, _MARGIN = 4, 1e-6


def positions(model: Model, labels: Any) -> list[int]:
    """The positions of one species or several; of none for None."""
    split(model)
    if labels is None:
        return []
    labels = [labels] if isinstance(labels, str) or not np.iterable(labels) else labels
    return list(dict.fromkeys(species_index(label, model.species) for label in labels))


def invaders_of(model: Model, labels: Any) -> tuple[list[int], dict[str, Any]]:
    """The chosen invaders, by default all the species, and the coordinate that labels them."""
    chosen = positions(model, labels)
    if labels is not None and not chosen:
        raise ValueError("invaders is empty; name at least one species.")
    chosen = chosen or list(range(len(model.species)))
    return chosen, {"invader": [model.species[j] for j in chosen]}


def targets_of(model: Model, parameters: Any) -> dict[str, Target]:
    """The named parameters, or by default each entry of every one but a landscape's tables."""
    if parameters is None:
        tables = {name for name, p in model._parameters().items() if p.patches and p.patches.tabled}
        wholes = (x for leaf, x in leaves(model).items() if not (x.shape and leaf.partition(".")[0] in tables))
        parameters = [name for whole in wholes for name in entry_names(whole, model.species)]
    if isinstance(parameters, Mapping):
        raise TypeError("parameters must be a list of names. Pass the grid as over={...}.")
    targets = {name: resolve(model, name) for name in ([parameters] if isinstance(parameters, str) else parameters)}
    if not targets:
        raise ValueError("parameters is empty; name at least one.")
    return targets


def model_at(model: Model, values: Mapping[Key, Any]) -> Model:
    """The model of a single cell."""
    wholes = leaves(model)
    changes: dict[str, Any] = {}
    for (leaf, entries), value in values.items():
        changes |= dict.fromkeys(entry_names(dataclasses.replace(wholes[leaf], entries=entries), model.species), value)
    return model.replace(changes)


def should_mask(model: TracedModel, cells: int) -> bool:
    """Whether species that the equations treat differently should share a slower kernel, or each compile one."""
    count = model.structure.count
    if count <= _FEW_SPECIES or is_symmetric(model.equations):
        return False
    return cells < _MANY_CELLS


def count_of_starts(starts: Any) -> int:
    return whole_number("starts", starts, 1, _MOST_STARTS)


def starting_state(count: int, start: int) -> dict[Key, np.ndarray]:
    """Start 0 is the model's own. Others scatter the mixes, and the densities below it if odd and above it if even."""
    scales = np.append(stagger(count), 1.0)
    if start:
        scales = 10 ** ((-1) ** start * np.random.default_rng(start).uniform(0, _DECADES, count + 1))
    keys = [*((START, (j,)) for j in range(count)), (START_OTHER, (0,))]
    found = {key: np.array(scale) for key, scale in zip(keys, scales, strict=True)}
    return found | {(START_MIX, (0,)): np.array(float(start))}


def _disagree(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether some two estimates along the last axis lie apart by much more than their errors."""
    margin = _ERRORS * errors + _MARGIN
    return np.nanmax(values - margin, -1, initial=-np.inf) > np.nanmin(values + margin, -1, initial=np.inf)


def status_of_starts(status: np.ndarray, *estimates: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The first start's status, unless the others disagree. Starts run along the last axis of each (value, error)."""

    def apart(ignored: Any) -> np.ndarray:
        return np.any([_disagree(np.where(ignored, np.nan, value), error) for value, error in estimates], axis=0)

    first = status[..., 0]
    settled = np.isin(first, (Status.OK, Status.RESIDENT_DIED_OUT))
    alternative = apart(status == Status.NOT_SETTLED) | (status == Status.UNBOUNDED).any(axis=-1)
    # A start that is still on its way somewhere else leaves the question open.
    cases = [settled & alternative, settled & apart(False)]
    return np.select(cases, [Status.ALTERNATIVE_ATTRACTORS, Status.NOT_SETTLED], first)
