"""What a kernel is compiled for, and what it is then given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcoexist.contract.structure import Structure
from jaxcoexist.engine.schedule import Blocking, Schedule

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
    structure: Structure
    present: tuple[bool, ...]
    invader: int | None
    edits: tuple[Edit, ...]
    blocking: Blocking
    unrolled: bool
    # Hold densities as logs every year: slower, but nothing can underflow.
    log_space: bool
    # Years that the compiler is asked to fuse into one launch.
    fuse: int = 1
    # Keep the species' densities as they start, and let only the other state move.
    clamped: bool = False
    # Sample continuous time at even intervals, for display rather than for averaging.
    regular: bool = False
    # Parameters that are compiled in as zero.
    zeros: tuple[str, ...] = ()
    # Parameters that are compiled in as the same for every species.
    uniform: tuple[str, ...] = ()
    # Random parameters whose years were drawn ahead.
    drawn: tuple[str, ...] = ()


class Inputs(NamedTuple):
    leaves: dict[str, Any]
    # One (column, row) array for each edit.
    values: tuple[Any, ...]
    # The user's number for each species here, which keys its random draws.
    order: Any
    seed: Any
    schedule: Schedule
    # Starting values that replace the model's own.
    initial: dict[str, Any]
    # The years of the plan's parameters that were drawn ahead.
    drawn: dict[str, Any] | None = None
