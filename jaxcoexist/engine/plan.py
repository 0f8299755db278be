"""What a process is compiled for, and the numbers that it is then given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcoexist.contract.structure import ParameterSpec, Structure
from jaxcoexist.engine.schedule import Ticks
from jaxcoexist.engine.symbolic.tracing import TracedEquations
from jaxcoexist.env import Series
from jaxcoexist.env._base import Cycle
from jaxcoexist.numerics.arrays import Array

# Pseudo-parameters that multiply the starting densities of the species and of the other populations.
START = "start of N"
START_OTHER = "start of others"
# The number of a scattered start, whose stages and patches are mixed in a way of its own. It is 0 for the model's.
START_MIX = "start of mixes"


class Override(NamedTuple):
    """Entries of a leaf whose value differs between cells."""

    leaf: str
    entries: tuple[int, ...]
    moves_residents: bool
    # Added to the entries instead of replacing them, so that a derivative can be taken at zero.
    additive: bool = False

    @property
    def parameter(self) -> str:
        return self.leaf.partition(".")[0]


@dataclass(frozen=True)
class Mode:
    """How an analysis wants its communities to be run."""

    #: Hold densities as logs every year: slower, but nothing can underflow.
    log_space: bool = False
    #: Keep the species' densities as they start, and let only the other state move.
    clamped: bool = False
    #: Start a hair's breadth from the model's own start, which may be an unstable equilibrium.
    nudged: bool = True
    #: Sample continuous time at even intervals, for display rather than for averaging.
    regular: bool = False
    #: Stop a forced flow after each period of its forcing.
    by_period: bool = False
    #: Let a perturbation of a flow jump where the state crosses a switch.
    saltation: bool = False
    #: Solve differential equations by an implicit method.
    stiff: bool = False
    #: The caller may differentiate the run in reverse mode.
    reversible: bool = False
    #: Work every environment out in the cell, which may then draw years of its own.
    own_years: bool = False


@dataclass(frozen=True)
class Plan:
    equations: TracedEquations
    present: tuple[bool, ...]
    # None if there is no invader, or if only the cell knows which it is.
    invader: int | None
    overrides: tuple[Override, ...]
    mode: Mode
    # Parameters that are compiled in as zero, and as the same for every species.
    zeros: tuple[str, ...] = ()
    uniform: tuple[str, ...] = ()

    @property
    def structure(self) -> Structure:
        return self.equations.structure

    @property
    def has_own_overrides(self) -> bool:
        """Whether some parameter may differ between cells that have the same residents."""
        return not all(override.moves_residents for override in self.overrides)

    def draws_ahead(self, spec: ParameterSpec) -> bool:
        """Whether an environment's values are the same in every cell, and so are worked out once for all."""
        is_swept = any(override.parameter == spec.name for override in self.overrides)
        return not (is_swept or spec.varies_as(Cycle) or self.mode.own_years)

    def robust(self, *, differentiated: bool = False) -> Plan:
        """The plan for cells that this one fails on. Diffrax cannot differentiate a stage that fails in any cell."""
        stiff = self.structure.continuous and not differentiated
        return replace(self, mode=replace(self.mode, log_space=True, stiff=stiff))


class Cell(NamedTuple):
    """All that stays the same in one cell."""

    leaves: dict[str, Array]
    # One for each override.
    values: tuple[Float[Array, ""], ...]
    invader: Int[Array, ""]
    # Starting values that replace the model's own.
    initial: dict[str, Array]
    # For each environment that is worked out in the cell, its normals of the year before the first.
    normals: dict[str, Array]
    # The environments' drivers in the first year.
    first_drivers: dict[str, Array]
    # The lengths of the records that are replayed.
    record_lengths: tuple[Float[Array, ""], ...]
    ticks: Ticks | None
    # Whatever else an analysis gives its observer.
    extras: dict[str, Array]

    @classmethod
    def of(
        cls, plan: Plan, leaves: dict[str, Array], order: Array, first_drivers: dict[str, Array], ticks: Ticks | None
    ) -> Cell:
        """From the model's leaves, which have the species in the user's order. The plan has them in ``order``."""
        structure, start = plan.structure, leaves[START]
        drawn = {leaf for spec in structure.varying if plan.draws_ahead(spec) for leaf in spec.leaf_axes()}
        ordered = structure.reorder(leaves, order) | {START: start[order] * np.array(plan.present)}
        records = [leaves[f"{spec.name}.weights"] for spec in structure.specs if spec.varies_as(Series)]
        return cls(
            leaves={name: x for name, x in ordered.items() if name not in drawn},
            values=(),
            invader=np.array(0),
            initial={},
            normals={},
            first_drivers=first_drivers,
            record_lengths=tuple(np.array(len(weights), float) for weights in records),
            ticks=ticks,
            extras={},
        )
