"""Second derivatives of a mutant's rate, from a small square of mutants and residents that share their years."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcoexist.analyses.rates.invasion import INVASION_BY_BATCH
from jaxcoexist.contract.names import Target
from jaxcoexist.engine import (
    Community,
    Key,
    Results,
    Settings,
    Values,
    evaluate,
    overriding,
    run_on,
    take_rows,
)
from jaxcoexist.status import Status

_OFFSETS = np.arange(-2, 3)
# The square is shrunk by these factors in turn, while its bias exceeds so many errors and this share of the curvatures.
_SHRINKING, _ERRORS, _SLIGHT = [4**k for k in range(7)], 3, 1e-3
#: Weights on the square, as (resident, mutant).
Stencil = Float[np.ndarray, "5 5"]


class Trait(NamedTuple):
    """A parameter in which the first species is a mutant of the second, and the values at which it is scanned."""

    target: Target
    scan: np.ndarray

    def key(self, species: int) -> Key:
        return self.target.leaf, (species,)

    def set(self, values: Values, *, mutant: np.ndarray, resident: np.ndarray) -> Values:
        return overriding(values, {self.key(0): mutant, self.key(1): resident})

    def step(self, x: np.ndarray) -> np.ndarray:
        """Half of the scan's own, or less near an end of the parameter's range."""
        room = np.minimum(x - self.target.parameter.low, self.target.parameter.high - x)
        return np.minimum(np.interp(x, self.scan, np.gradient(self.scan)) / 2, room / 4)


def _stencils(centre: int, reach: int) -> dict[str, Stencil]:
    """In steps, for a point on the diagonal."""
    middle, above, below = (1.0 * (centre + k == _OFFSETS) for k in (0, reach, -reach))
    slope = (above - below) / (2 * reach)
    own, cross = np.outer(middle, (above - 2 * middle + below) / reach**2), np.outer(slope, slope)
    return {"curvature": own, "cross_curvature": cross, "convergence": own + cross}


def _on_square(community: Community, trait: Trait, factor: int, values: Values, settings: Settings) -> Results:
    x = values[trait.key(1)][..., None, None]
    step, others = trait.step(x) / factor, {key: value[..., None, None] for key, value in values.items()}
    square = trait.set(others, mutant=x + step * _OFFSETS, resident=x + step * _OFFSETS[:, None])
    found = evaluate(INVASION_BY_BATCH, community, square, settings)

    def weighted(stencil: Stencil) -> np.ndarray:
        return (found["mean"] * stencil / step**2).sum(axis=(-2, -1))

    results = {"status": found["status"].max(axis=(-2, -1))}
    for name, fine in _stencils(0, 1).items():
        # Halving the step takes away three quarters of the bias.
        correction = (fine - _stencils(0, 2)[name]) / 3
        weights = (fine + correction) / step**2
        chance = np.linalg.norm((found["departures"] * weights[..., None]).sum(axis=(-3, -2)), axis=-1)
        numerical = (found["numerical_error"] * abs(weights)).sum(axis=(-2, -1))
        results[name] = weighted(fine + correction)
        bias = abs(weighted(correction))
        results[f"{name}_se"] = np.hypot(chance, bias) + numerical
        results[f"{name}_bias"] = np.where(bias > _ERRORS * (chance + numerical), bias, 0)
        results[f"{name}_slope"] = weighted(_stencils(1, 1)[name] - _stencils(-1, 1)[name]) / (2 * step[..., 0, 0])
    return results


def curvatures(community: Community, values: Values, settings: Settings, trait: Trait, x: np.ndarray) -> Results:
    """``curvature``, ``cross_curvature`` and their sum ``convergence``, at the trait ``x``."""
    values, rows = trait.set(values, mutant=x, resident=x), np.arange(len(x))
    found: Results = {}
    for factor in _SHRINKING:
        work = functools.partial(_on_square, community, trait, factor)
        for name, part in run_on(work, community, take_rows(values, rows), settings).items():
            found.setdefault(name, np.empty(x.shape, part.dtype))[rows] = part
        size = abs(found["curvature"]) + abs(found["cross_curvature"])
        if not len(rows := np.flatnonzero(found["curvature_bias"] + found["cross_curvature_bias"] > _SLIGHT * size)):
            break
    # What no square is small enough for is a kink.
    found["status"][rows] = Status.NOT_DEFINED
    for name in _stencils(0, 1):
        found[name][rows] = found[f"{name}_se"][rows] = np.nan
    return found


def with_error_of_trait(found: Results, error: np.ndarray) -> Results:
    """The curvatures change along the trait, so its error adds to theirs."""
    return found | {f"{x}_se": np.hypot(found[f"{x}_se"], found[f"{x}_slope"] * error) for x in _stencils(0, 1)}
