"""The box in which ``optimize`` searches, and the best step inside it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from jaxcoexist.analyses.derivatives.windows import Entry
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import entry_names, resolve
from jaxcoexist.contract.structure import split
from jaxcoexist.declared import as_numbers


class Space:
    """The search box. Positive parameters move on a log scale, so that a step is a relative change."""

    def __init__(self, model: Model, entries: list[Entry], bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping):
            raise TypeError(f'bounds must be a dict such as {{"Y1": (1, 30)}}, but got {bounds!r}.')
        leaves = split(model)[1]
        self.names = [
            entry_names(dataclasses.replace(e.target, entries=(e.position,)), model.species)[0] for e in entries
        ]
        start = np.array([np.ravel(leaves[e.target.leaf])[e.position] for e in entries])
        low = np.array(
            [
                max(e.target.parameter.low, 1e-12) if e.target.parameter.positive else e.target.parameter.low
                for e in entries
            ],
            float,
        )
        high = np.array([e.target.parameter.high for e in entries], float)
        for name, ends in bounds.items():
            target, ends = resolve(model, name), as_numbers(f"bounds[{name!r}]", ends)
            chosen = np.array([e.target.leaf == target.leaf and e.position in target.entries for e in entries])
            if not chosen.any():
                raise ValueError(f"bounds names {name}, which is not among the parameters to move.")
            if ends.shape != (2,) or not (np.maximum(low, ends[0]) < np.minimum(high, ends[1]))[chosen].all():
                raise ValueError(
                    f"bounds[{name!r}] must be a lower and a higher value, and {name} must be "
                    f"{target.parameter.range_text}."
                )
            low[chosen], high[chosen] = np.maximum(low, ends[0])[chosen], np.minimum(high, ends[1])[chosen]
        self._logged, self._scale = (low >= 0) & (start > 0), np.where(start == 0, 1, np.abs(start))
        self._limits = low, high
        self.origin = self._coordinates(start)
        self.low, self.high = (
            self._coordinates(np.where(self._logged, np.maximum(low, 1e-6 * start), low)),
            self._coordinates(high),
        )

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logged, np.log(np.where(self._logged, x, 1)), x / self._scale)

    def values(self, u: Any) -> Any:
        return jnp.where(self._logged, jnp.exp(jnp.where(self._logged, u, 0)), u * self._scale)

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.stack([self.values(u) for u in np.clip(points, self.low, self.high)]), *self._limits)

    def starts(self, count: int, seed: int) -> np.ndarray:
        centre = np.clip(self.origin, self.low, self.high)
        low, high = np.maximum(self.low, centre - 1), np.minimum(self.high, centre + 1)
        return np.vstack([centre, np.random.default_rng(seed).uniform(low, high, (count - 1, len(centre)))])

    def ridge_step(self, u: np.ndarray, rates: np.ndarray, slopes: np.ndarray, radius: float) -> np.ndarray:
        """The step of at most ``radius`` that most raises the smallest of the linearised rates.

        The best points lie on a narrow ridge where several rates are equal. The gradient of whichever is
        smallest points across that ridge, and this step points along it.
        """
        gains = radius * slopes * np.where(self._logged, np.asarray(self.values(u)), self._scale)
        scale = np.abs(gains).max()
        if not (np.isfinite(rates).all() and 0 < scale < np.inf):
            return np.zeros_like(u)
        levels, gains = (rates - rates.min()) / scale, gains / scale
        # The unknowns are the step over the radius, and then the smallest rate.
        best = minimize(
            lambda x: 1e-4 * x[:-1] @ x[:-1] - x[-1],
            np.zeros(len(u) + 1),
            method="SLSQP",
            bounds=[*zip((self.low - u) / radius, (self.high - u) / radius, strict=True), (None, None)],
            constraints={
                "type": "ineq",
                "fun": lambda x: np.append(levels + gains @ x[:-1] - x[-1], 1 - x[:-1] @ x[:-1]),
            },
            tol=1e-9,
        )
        return radius * best.x[:-1]
