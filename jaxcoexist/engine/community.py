"""A model with some species absent, ready to be handed to a kernel."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.engine.dependence import check_absent_is_inert, dependence, is_symmetric
from jaxcoexist.engine.plan import START, START_OTHER, Edit, Plan
from jaxcoexist.engine.schedule import Blocking

#: A leaf and some of its entries, in the user's order of species.
Key = tuple[str, tuple[int, ...]]


def stagger(count: int) -> np.ndarray:
    """Starting densities differ a little, or identical species would sit on a line of unstable symmetry."""
    return 1 - 0.1 * (np.arange(count) * 0.6180339887 % 1)


class Community:
    """If the equations allow, the invader is moved to the front, so that every invader uses one kernel."""

    def __init__(self, model: Model, invader: int | None = None, absent: Collection[int] = ()) -> None:
        self.structure, leaves = split(model)
        count = self.structure.count
        self._scalars = tuple(name for name, x in model._arguments().items() if getattr(x, "ndim", None) == 0)
        here = [j != invader and j not in absent for j in range(count)]
        self.order = np.arange(count)
        if invader is not None and is_symmetric(self.structure):
            self.order = np.array(sorted(range(count), key=lambda j: (j != invader, not here[j])))
        self._place = np.argsort(self.order)
        self.present = tuple(here[j] for j in self.order)
        self.invader = None if invader is None else int(self._place[invader])
        self.leaves: dict[str, Any] = self.structure.reorder(leaves, self.order) | {
            START: stagger(count)[self.order],
            START_OTHER: 1.0,
        }
        self.dependence = dependence(self.structure, self.present, self.invader)
        if self.invader is not None:
            check_absent_is_inert(self.structure, self.leaves, self.present, self.invader)

    def edit(self, key: Key, *, additive: bool = False) -> Edit:
        """Where some entries lie in the kernel's order of species, and whether the residents feel them."""
        leaf, entries = key
        if leaf in (START, START_OTHER):
            return Edit(leaf, tuple(sorted(self._place[list(entries)].tolist())) if leaf == START else entries, True)
        form = self.structure.form(leaf)
        if np.shape(self.leaves[leaf]) != form.shape or leaf.endswith((".rho", ".autocorrelation", ".period")):
            return Edit(leaf, entries, True, additive)
        if form.species_axes:
            index = np.unravel_index(entries, form.shape)
            moved = [self._place[i] if axis < form.species_axes else i for axis, i in enumerate(index)]
            entries = tuple(sorted(np.ravel_multi_index(moved, form.shape).tolist()))
        return Edit(leaf, entries, any((form.name, e) in self.dependence.trajectory for e in entries), additive)

    def matters(self, edit: Edit) -> bool:
        """Whether an edit can change the invader's rate."""
        name = edit.leaf.partition(".")[0]
        return (
            edit.moves_residents
            or self.invader is None
            or any((name, e) in self.dependence.invader for e in edit.entries)
        )

    def arrange(self, values: Mapping[Key, Any]) -> list[tuple[Edit, Any]]:
        """Edits in a standard order, without those that change nothing. A later value overrides an earlier."""
        taken: set[tuple[str, int]] = set()
        edits = []
        for (leaf, entries), value in reversed(list(values.items())):
            free = tuple(entry for entry in entries if (leaf, entry) not in taken)
            taken.update((leaf, entry) for entry in free)
            if free and self.matters(edit := self.edit((leaf, free))):
                edits.append((edit, value))
        return sorted(edits, key=lambda pair: pair[0])

    def specialise(self, plan: Plan) -> Plan:
        """Compile in the options left at zero, such as ``w``, and the values given once for all species."""
        edited = {edit.leaf for edit in plan.edits}
        optional = [name for name, p in self.structure.kind._parameters().items() if np.array_equal(p.default, 0)]
        zeros = tuple(name for name in optional if name not in edited and not np.any(self.leaves.get(name, 1)))
        return dataclasses.replace(plan, zeros=zeros, uniform=self._scalars)

    def plan(
        self,
        edits: Iterable[Edit],
        burn_in: int,
        steps: int,
        *,
        log_space: bool,
        differentiated: bool = False,
        **rest: Any,
    ) -> Plan:
        # A product of yearly factors must stay within the range of the float.
        longest = 100 if jnp.result_type(float) == np.float64 else 10
        unrolled = self.dependence.unrollable and not (differentiated and self.dependence.custom_derivatives)
        continuous = self.structure.continuous
        blocking = Blocking.choose(burn_in, steps, 10 if continuous else longest)
        return Plan(
            self.structure,
            self.present,
            self.invader,
            tuple(edits),
            blocking,
            unrolled,
            log_space or continuous,
            **rest,
        )
