"""Refuse a model in which an absent species' parameters change the residents' growth."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from jaxcoexist.contract.structure import ParameterSpec
from jaxcoexist.contract.subdivided import MIX
from jaxcoexist.declared import is_traced
from jaxcoexist.engine.model_calls import ModelError
from jaxcoexist.engine.symbolic import audit
from jaxcoexist.engine.symbolic.dependence import dependence
from jaxcoexist.engine.symbolic.tracing import Arguments, TracedEquations


def fed_by(equations: TracedEquations, values: dict[str, np.ndarray], N: np.ndarray) -> dict[str, np.ndarray]:
    """The entries of the state that these densities would, in time, move away from zero."""
    fed = {name: np.full(shape, name == MIX) for name, shape in equations.state.items()}
    while True:
        after = audit.call(equations, Arguments(values, N, {name: 0.5 * x for name, x in fed.items()})).other
        more = {name: x | (after[name] != 0) for name, x in fed.items()}
        if all(np.array_equal(more[name], fed[name]) for name in fed):
            return fed
        fed = more


@functools.lru_cache(maxsize=64)
def _suspects(equations: TracedEquations, present: tuple[bool, ...], invader: int) -> frozenset[ParameterSpec]:
    """The parameters of which the residents' growth may read the invader's own entries."""
    read = dependence(equations, present, invader).resident_growth

    def is_read(spec: ParameterSpec) -> bool:
        own = (np.indices(spec.shape)[: spec.species_axes] == invader).any(axis=0)
        return any((spec.name, entry) in read for entry in np.flatnonzero(own).tolist())

    return frozenset(filter(is_read, equations.structure.specs))


def check_absent_is_inert(
    equations: TracedEquations, leaves: Mapping[str, np.ndarray], present: tuple[bool, ...], invader: int
) -> None:
    """The graph can only say that the invader might matter, so a suspicion is confirmed on numbers."""
    structure, here = equations.structure, np.array(present)
    if equations.local is not None:
        first = {f.name: leaves[f.name][..., 0] for f in structure.specs if f.patches and f.environment is None}
        check_absent_is_inert(equations.local, {**leaves, **first}, present, invader)
        return
    suspects = _suspects(equations, present, invader)
    if not suspects or is_traced(leaves) or not audit.can_call(equations):
        return
    values = {f.name: leaves[f.name] if f.environment is None else np.full(f.shape, 0.5) for f in structure.specs}

    def resident_growth(values: dict[str, np.ndarray]) -> np.ndarray:
        ones = Arguments(values, np.ones(structure.count), {name: np.ones(s) for name, s in equations.state.items()})
        start = audit.call(equations, ones)
        # What is left of the absent species itself, such as last year's density, will not last.
        state = {name: np.where(its_own[name], 0, x) for name, x in start.first_state.items()}
        return audit.call(equations, Arguments(values, start.first_N * here, state)).growth[here]

    with_it, without = (fed_by(equations, values, N) for N in (np.ones(structure.count), 1.0 * here))
    its_own = {name: with_it[name] & ~without[name] for name in with_it}
    before = resident_growth(values)
    for spec in sorted(suspects, key=structure.specs.index):
        own = (np.indices(spec.shape)[: spec.species_axes] == invader).any(axis=0)
        changed = np.where(own, 0.7 * values[spec.name] + 0.1, values[spec.name])
        if not np.allclose(before, resident_growth({**values, spec.name: changed}), 1e-5, 0, equal_nan=True):
            raise ModelError(
                f"In {structure.kind.__name__}, the residents' growth depends on the {spec.name} of a "
                "species that is absent. Limiting factors must come from the species present, so weight "
                f"each species' part by its density, as in jnp.sum(self.{spec.name} * N). If {spec.name} "
                "does not belong to the species, declare it with jc.shared."
            )
