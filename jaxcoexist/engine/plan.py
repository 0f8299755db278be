"""What a kernel is compiled for, and what it is then given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Bool, Float, Int, UInt32

from jaxcoexist.contract.structure import Structure
from jaxcoexist.engine.backends.devices import Loops
from jaxcoexist.engine.schedule import Blocking, Schedule
from jaxcoexist.engine.symbolic.outline import Outline

#: The same arithmetic serves NumPy after a kernel, and JAX's tracers inside one. Their stubs share no type.
Array: TypeAlias = Any
# Pseudo-parameters that multiply the starting densities of the species and of the other populations.
START = "start of N"
START_OTHER = "start of others"


class Edit(NamedTuple):
    """Entries of a leaf whose value differs between cells."""

    leaf: str
    entries: tuple[int, ...]
    moves_residents: bool
    # Added to the entries instead of replacing them, so that a derivative can be taken at zero.
    additive: bool = False


@dataclass(frozen=True)
class Plan:
    outline: Outline
    present: tuple[bool, ...]
    # None if there is no invader, or if the inputs say which it is.
    invader: int | None
    edits: tuple[Edit, ...]
    blocking: Blocking
    unrolled: bool
    # Hold densities as logs every year: slower, but nothing can underflow.
    log_space: bool
    loops: Loops = Loops()  # noqa: RUF009
    # Keep the species' densities as they start, and let only the other state move.
    clamped: bool = False
    # Start a hair's breadth from the model's own start, which may be an unstable equilibrium.
    nudged: bool = True
    # Sample continuous time at even intervals, for display rather than for averaging.
    regular: bool = False
    # Parameters that are compiled in as zero.
    zeros: tuple[str, ...] = ()
    # Parameters that are compiled in as the same for every species.
    uniform: tuple[str, ...] = ()
    # Random parameters whose years were drawn ahead.
    drawn: tuple[str, ...] = ()
    # Solve differential equations by an implicit method.
    stiff: bool = False
    # The most years that a block may have.
    longest_block: int = 1

    @property
    def structure(self) -> Structure:
        return self.outline.structure


class Inputs(NamedTuple):
    leaves: dict[str, Array]
    # One array for each edit.
    values: tuple[Float[Array, "column row"], ...]
    # The user's number for each species here, which keys its random draws.
    order: Int[Array, " species"]
    invader: Int[Array, ""]
    seed: UInt32[Array, " 2"]
    schedule: Schedule
    # Starting values that replace the model's own.
    initial: dict[str, Array]
    # The years of the plan's parameters that were drawn ahead.
    drawn: dict[str, Float[Array, "year ..."]]
    # Whether the call may return some rows unfinished.
    may_hand_back: Bool[Array, ""] = False
