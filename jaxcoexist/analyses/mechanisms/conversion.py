"""Spaak and De Laender's (2020) niche differences, which convert competitors into the invader's own kind."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcoexist.analyses.mechanisms.equilibria import Group, Growth, Invasions, fault, first_fault
from jaxcoexist.grid.tiles import Arrays
from jaxcoexist.status import Status

_MOST_ROUNDS = 80
# In ln c: the longest step, and the slope of the mismatch, which for Lotka-Volterra is a line.
_LONGEST_STEP, _FIRST_SLOPE = 3, -2.0
# Noise in the rates may stop the search short of the tolerance. This many times the tolerance is still a root.
_NEAR_ENOUGH = 1e3
# A competitor that has died out is tried at this share of the others' density, for the limit of its effect.
_TRACE = {"float64": 1e-6, "float32": 1e-2}


class _Trial(NamedTuple):
    mismatch: np.ndarray
    status: np.ndarray


class _Conversions(NamedTuple):
    # Individuals of the invader that one resident counts for.
    factor: Float[np.ndarray, "*grid invader resident"]
    status: Int[np.ndarray, "*grid invader resident"]


def _falling_root(trial: Callable[[np.ndarray], _Trial], x: np.ndarray, tolerance: float) -> tuple[np.ndarray, _Trial]:
    """The secant method, which bisects wherever it leaves the bracket or gains too little.

    Every cell is tried in every round, so that the kernel keeps its shape.
    """
    low, high, slope = (np.full(x.shape, start) for start in (-np.inf, np.inf, _FIRST_SLOPE))
    now, slow = trial(x), np.zeros(x.shape, bool)
    for _ in range(_MOST_ROUNDS):
        low, high = np.where(now.mismatch > 0, x, low), np.where(now.mismatch < 0, x, high)
        searching = (abs(now.mismatch) > tolerance) & (high - low > tolerance)
        if not searching.any():
            break
        guess = x + np.clip(-now.mismatch / slope, -_LONGEST_STEP, _LONGEST_STEP)
        bisect = np.isfinite(high - low) & (slow | (guess <= low) | (guess >= high))
        step = np.where(searching, np.where(bisect, (low + high) / 2, guess) - x, 0)
        x, before = x + step, now.mismatch
        now = trial(x)
        secant = (now.mismatch - before) / step
        slope = np.where(np.isfinite(secant) & (secant < 0), secant, _FIRST_SLOPE)
        slow = ~bisect & (abs(now.mismatch) > abs(before) / 2)
    return x, now


def _conversions(group: Group, invasions: Invasions, empty: Growth) -> _Conversions:
    """For each pair, the reciprocal factors that give both the same overlap, with any other residents in place."""
    count = len(group.members)
    first, second = np.triu_indices(count, 1)
    # Each pair one way round, and then each the other way.
    focal, other = np.concatenate([first, second]), np.concatenate([second, first])

    def halves(x: np.ndarray) -> list[np.ndarray]:
        return np.split(x, 2, axis=-1)

    def both_ways(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, x], axis=-1)

    def worse(status: np.ndarray) -> np.ndarray:
        return both_ways(np.maximum(*halves(status)))

    status = worse(first_fault(invasions.status, empty.status)[..., focal])
    residents = np.where((status == Status.OK)[..., None], invasions.density[..., focal, :], 0)
    is_focal, is_other = np.eye(count)[focal], np.eye(count)[other]
    rest, density = residents * (1 - is_other), (residents * is_other).sum(axis=-1)
    share = np.where(density > 0, 1, _TRACE[group.settings.dtype])
    density = np.where(density > 0, density, share * rest.sum(axis=-1))
    if count == 2:
        without, beside = empty, Growth(invasions.rate, invasions.status)
    else:
        without, beside = group.growth(focal, rest), group.growth(focal, rest + density[..., None] * is_other)
    effect = abs(without.rate - beside.rate)
    status = first_fault(status, worse(without.status), worse(beside.status))
    status = first_fault(status, worse(fault(~np.isfinite(effect), Status.NOT_FINITE)))
    unaffected = effect <= group.tolerance * share * abs(empty.rate[..., focal])
    separate = both_ways(np.logical_or(*halves(unaffected)))
    wanted = (status == Status.OK) & ~separate

    def factors(log_c: np.ndarray) -> np.ndarray:
        return np.exp(np.concatenate([log_c, -log_c], axis=-1))

    def trial(log_c: np.ndarray) -> _Trial:
        converted = group.growth(focal, rest + np.where(wanted, density * factors(log_c), 0)[..., None] * is_focal)
        # Growth that is negative has no log: the species is more than crowded out.
        own_effect = np.where(np.isnan(converted.rate), np.inf, abs(without.rate - converted.rate))
        forward, back = halves(np.log(np.where(wanted, effect / own_effect, np.nan)))
        return _Trial(forward - back, worse(converted.status))

    # The search starts where each is converted to the density that its own kind has.
    forward, back = halves(np.where(wanted, density / share, 1))
    log_c, last = _falling_root(trial, np.log(back / forward), group.tolerance)
    missed = both_ways(~(abs(last.mismatch) <= _NEAR_ENOUGH * group.tolerance))
    searched = np.where(wanted, first_fault(last.status, fault(missed, Status.NO_CROSSING)), Status.OK)
    found = _Conversions(np.zeros(invasions.density.shape), np.zeros(invasions.density.shape, int))
    found.factor[..., focal, other] = np.select([unaffected, separate], [0, np.inf], factors(log_c))
    found.status[..., focal, other] = first_fault(status, searched)
    return found


def spaak(group: Group) -> Arrays:
    """Each member against the others, along the last axis."""
    invasions = group.invasions()
    empty = group.growth_alone(np.zeros(invasions.rate.shape))
    conversions, met = _conversions(group, invasions, empty), invasions.density > 0
    as_own_kind = np.where(met, conversions.factor * invasions.density, 0).sum(axis=-1)
    status = first_fault(np.where(met, conversions.status, Status.OK).max(axis=-1), invasions.status, empty.status)
    # Where one of two species has no effect on the other, their niches are separate and no conversion exists.
    unconverted = (status == Status.OK) & ((as_own_kind == 0) | (as_own_kind == np.inf))
    separate = unconverted & ((as_own_kind == 0) | (len(group.members) == 2))
    status = first_fault(status, fault(unconverted, Status.NO_CROSSING))
    no_niche = group.growth_alone(np.where(status == Status.OK, as_own_kind, 0))
    span = empty.rate - no_niche.rate
    status = first_fault(status, no_niche.status, fault(~np.isfinite(span) | (span == 0), Status.NOT_FINITE))
    known = np.where(status == Status.OK, 1, np.nan)
    return {
        "niche_difference": np.where(separate, 1, known * (invasions.rate - no_niche.rate) / span),
        "fitness_ratio": known * empty.rate / span,
        "conversion": known * as_own_kind / invasions.density.sum(axis=-1),
        "rate": invasions.known_rate,
        "status": first_fault(status, fault(invasions.died, Status.RESIDENT_DIED_OUT)),
    }
