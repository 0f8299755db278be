"""A model with some species absent, ready to be run."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import Structure, split
from jaxcoexist.engine.plan import START, START_MIX, START_OTHER, Mode, Override, Plan
from jaxcoexist.engine.symbolic.dependence import dependence, is_symmetric
from jaxcoexist.engine.symbolic.inert import check_absent_is_inert
from jaxcoexist.engine.symbolic.smoothness import is_smooth_in
from jaxcoexist.engine.symbolic.timing import setting_periods
from jaxcoexist.engine.symbolic.tracing import TracedEquations, trace_equations

#: A leaf and some of its entries, in the user's order of species.
Key = tuple[str, tuple[int, ...]]
Value = TypeVar("Value")


def stagger(count: int) -> np.ndarray:
    """Starting densities differ a little, or identical species would sit on a line of unstable symmetry."""
    return 1 - 0.1 * (np.arange(count) * 0.6180339887 % 1)


def _counting(like: np.ndarray) -> np.ndarray:
    return np.arange(like.size).reshape(like.shape)


@dataclass(frozen=True)
class TracedModel:
    """A model as the engine takes it: its equations as they are now, in the current precision, and its numbers."""

    equations: TracedEquations
    leaves: dict[str, Any]
    # Parameters that were given as one number.
    scalars: tuple[str, ...]

    @classmethod
    def of(cls, model: Model) -> TracedModel:
        structure, leaves = split(model)
        scalars = tuple(name for name, x in model._arguments().items() if getattr(x, "ndim", None) == 0)
        starts = {START: stagger(structure.count), START_OTHER: 1.0, START_MIX: 0.0}
        return cls(trace_equations(structure), leaves | starts, scalars)

    @property
    def structure(self) -> Structure:
        return self.equations.structure

    def leaves_of(self, species: Sequence[int] | np.ndarray) -> dict[str, Any]:
        """The numbers of these species, in this order."""
        order = np.asarray(species)
        return self.structure.reorder(self.leaves, order) | {START: self.leaves[START][order]}


class Community:
    """Every invader should use the same compiled code. So it is moved to the front, if the equations allow.

    If they do not, ``masked`` makes the absent species ordinary ones that start at zero. That is slower to run.
    """

    def __init__(
        self, model: TracedModel, invader: int | None = None, absent: Collection[int] = (), *, masked: bool = False
    ) -> None:
        self.model, self.equations, self.structure, self.masked = model, model.equations, model.structure, masked
        count = self.structure.count
        here = [j != invader and j not in absent for j in range(count)]
        self.order = np.arange(count)
        if invader is not None and is_symmetric(self.equations):
            self.order = np.array(sorted(range(count), key=lambda j: (j != invader, not here[j])))
        self._place = np.argsort(self.order)
        self.present = tuple(here[j] for j in self.order)
        self.invader = None if invader is None else int(self._place[invader])
        self.leaves = model.leaves_of(self.order)
        self.leaves[START] = self.leaves[START] * self.present
        # What matters with more residents includes what matters with fewer, and is worked out less often.
        judged = tuple(j != self.invader for j in range(count)) if masked else self.present
        self._judged = judged
        self.dependence = dependence(self.equations, judged, self.invader)
        if self.invader is not None:
            check_absent_is_inert(self.equations, self.leaves, judged, self.invader)

    def override(self, key: Key, *, additive: bool = False) -> Override:
        """Where some entries lie in the plan's order of species, and whether the residents feel them."""
        leaf, entries = key
        if leaf == START:
            return Override(
                leaf, tuple(sorted(j for j in self._place[list(entries)].tolist() if self.present[j])), True
            )
        if leaf.endswith(".values"):
            places = self.structure.reorder(self.leaves | {leaf: _counting(self.leaves[leaf])}, self.order)[leaf]
            return Override(leaf, tuple(np.flatnonzero(np.isin(places, entries)).tolist()), True, additive)
        if leaf in (START_OTHER, START_MIX) or not self._is_entrywise(leaf):
            return Override(leaf, entries, True, additive)
        spec = self.structure.spec(leaf)
        if spec.species_axes:
            index = np.unravel_index(entries, spec.leaf_shape)
            moved = [self._place[i] if axis < spec.species_axes else i for axis, i in enumerate(index)]
            entries = tuple(sorted(np.ravel_multi_index(moved, spec.leaf_shape).tolist()))
        return Override(leaf, entries, any((spec.name, e) in self.dependence.trajectory for e in entries), additive)

    def _is_entrywise(self, leaf: str) -> bool:
        """Whether a leaf has one value for each entry of its parameter, unlike a correlation or a period."""
        name, _, field = leaf.partition(".")
        environment = self.structure.spec(name).environment
        return environment is None or field in environment._entrywise

    def _reaches(self, override: Override, entries: Collection[tuple[str, int]]) -> bool:
        spec = self.structure.spec(override.leaf)
        return any(
            (spec.name, e) in entries
            for e in (override.entries if self._is_entrywise(override.leaf) else range(spec.size))
        )

    def matters(self, override: Override) -> bool:
        """Whether an override can change the invader's rate."""
        if not override.entries:
            return False
        return (
            override.moves_residents
            or self.invader is None
            or self.masked
            or self._reaches(override, self.dependence.invader)
        )

    def is_smooth_in(self, override: Override) -> bool:
        """Whether the invader's growth can be interpolated between some values of a parameter of its own."""
        if self.invader is None or not self.dependence.is_faithful or not self._is_entrywise(override.leaf):
            return False
        return is_smooth_in(self.equations, self._judged, self.invader, override.leaf)

    def can_jump(self, override: Override) -> bool:
        """Whether it reaches a step function, directly or through the state, or sets one of several periods."""
        sets_period = override.leaf in setting_periods(self.equations)
        return sets_period or self._reaches(override, self.dependence.through_jumps)

    def can_kink(self, override: Override) -> bool:
        return self._reaches(override, self.dependence.through_kinks)

    def arrange(self, values: Mapping[Key, Value]) -> list[tuple[Override, Value]]:
        """Overrides in a standard order, without those that change nothing. A later value overrides an earlier."""
        taken: set[tuple[str, int]] = set()
        overrides = []
        for (leaf, entries), value in reversed(list(values.items())):
            free = tuple(entry for entry in entries if (leaf, entry) not in taken)
            taken.update((leaf, entry) for entry in free)
            if free and self.matters(override := self.override((leaf, free))):
                overrides.append((override, value))
        return sorted(overrides, key=lambda pair: pair[0])

    def plan(self, overrides: Iterable[Override], mode: Mode, *, specialised: bool = False) -> Plan:
        """``specialised`` compiles in the options left at zero, such as ``w``, and what all species have alike."""
        plan = Plan(
            equations=self.equations,
            present=(True,) * self.structure.count if self.masked else self.present,
            invader=None if self.masked else self.invader,
            overrides=tuple(overrides),
            mode=dataclasses.replace(mode, log_space=mode.log_space or self.structure.continuous),
        )
        if not specialised:
            return plan
        optional = [name for name, p in self.structure.kind._parameters().items() if np.array_equal(p.default, 0)]
        zeros = tuple(name for name in optional if not np.any(self.leaves.get(name, 1)))
        return dataclasses.replace(plan, zeros=zeros, uniform=self.model.scalars)
