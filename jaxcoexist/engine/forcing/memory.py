"""How long the environment remembers its past, which a batch must far outlast."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from jaxcoexist.contract.structure import Structure
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.env import Markov
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.numerics.arrays import Array, library

# A run is too short below 300 memories, and so below four beats.
_MEMORY_A_BEAT = 4 / 300
# Periods that differ by no more than so many roundings are the same.
_ROUNDINGS = 100
#: From a leaf's name to its value in each row.
Leaf = Callable[[str], Float[Array, "1 row"]]


def memory(structure: Structure, schedule: Schedule, leaf: Leaf) -> Float[Array, "1 row"]:
    """The steps over which the random environment's autocorrelation falls by a factor e, or a beat's worth."""
    lengths = [*_autocorrelation_times(structure, leaf), *_beats(structure, schedule, leaf)]
    return functools.reduce(lambda longest, x: library(x + longest).maximum(longest, x), lengths, np.zeros((1, 1)))


def _autocorrelation_times(structure: Structure, leaf: Leaf) -> Iterator[Array]:
    for spec in structure.specs:
        if spec.varies_as(Markov):
            yield leaf(f"{spec.name}.memory")
        elif spec.varies_as(Distribution):
            phi = leaf(f"{spec.name}.autocorrelation")
            xp = library(phi)
            # A nonlinear response to alternating years remembers their square.
            yield 1 / abs(xp.log(xp.where(phi < 0, phi**2, phi)))


def _beats(structure: Structure, schedule: Schedule, leaf: Leaf) -> Iterator[Array]:
    """Two cycles whose periods are nearly equal, or nearly one to two, drift in and out of step very slowly."""
    rates = [1 / leaf(f"{spec.name}.period") for spec in structure.periodic]
    step = 1 if schedule.ticks is None else schedule.ticks.steps
    for one, other in itertools.combinations(rates, 2):
        for gap in (abs(one - other), abs(one - 2 * other), abs(2 * one - other)):
            in_step = gap <= _ROUNDINGS * np.finfo(gap.dtype).eps * one
            yield library(gap).where(in_step, 0, _MEMORY_A_BEAT / (gap * step))
