"""An environment that switches between regimes."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcoexist.declared import Labelled, is_traced, labelled, shared
from jaxcoexist.env._base import Environment
from jaxcoexist.env._records import Series, _YearType

# Shares that were meant to sum to 1 may miss it by this much, as when they are typed to six digits.
_ROUNDING = 1e-5
_SAME_EIGENVALUE = 1e-12


class Markov(Series):
    """``Markov(values, transition)``: regimes that last, such as runs of wet years and of dry years.

    ``values`` has one row a regime. ``transition[i][j]`` is the chance that regime i is followed by regime j.
    Parameters that have the same ``transition`` are in the same regime each year, and others are independent.

    >>> rain = Markov([30.0, 10.0], transition=[[0.9, 0.1], [0.3, 0.7]])
    >>> round(float(rain.mean()), 4)
    25.0
    """

    transition = shared(0, 1, ndim=2, doc="chance of each change of regime, as (from, to)")
    memory = shared(0, default=None, doc="years over which the regime is forgotten")
    _data = ("values", "weights", "transition", "memory")

    def __init__(self, values: Any, transition: Any) -> None:
        record = labelled("Markov's values", values)
        if not record.axes:
            raise ValueError("Markov's values need one row a regime, but got a single number.")
        names = [str(name) for name in record.axes[0] or ()]
        chances = _chances(transition, names, len(record.numbers))
        eigenvalues = np.sort(np.linalg.eigvals(chances).real)[:-1]
        if (eigenvalues > 1 - _SAME_EIGENVALUE).any():
            raise ValueError(
                "In Markov's transition, some regimes can never be reached from others, so the first would decide the "
                "result. Give each a small chance, or make a model for each."
            )
        regimes = tuple(map(_YearType, names)) if names else None
        Environment.__init__(
            self,
            values=Labelled(record.numbers, (regimes, *record.axes[1:])),
            transition=chances,
            resample=True,
            weights=_long_run_shares(chances),
            memory=1 / (1 - eigenvalues.max(initial=0)),
        )

    def _arguments(self) -> dict[str, Any]:
        return {"values": self.values, "transition": self.transition}


def _chances(transition: Any, names: list[str], count: int) -> np.ndarray:
    """The matrix, checked and in the order of the values."""
    if is_traced(transition):
        raise ValueError("Markov's transition must be plain numbers, since a path of regimes has no derivative.")
    given = labelled("Markov's transition", transition)
    if given.numbers.shape != (count, count):
        raise ValueError(
            f"Markov's transition must be {count} x {count}, since values has {count} rows, but has shape "
            f"{given.numbers.shape}."
        )
    order = names or [str(name) for name in given.axes[0] or ()]
    for labels in filter(None, given.axes if order else ()):
        if set(map(str, labels)) != set(order):
            raise ValueError(f"Markov's transition names the regimes {list(labels)}, but they are {order}.")
    chances = given.following({frozenset(order): order}).numbers
    Markov.transition.check("Markov's transition", chances)
    totals = chances.sum(axis=1)
    if (wrong := abs(totals - 1) > _ROUNDING).any():
        cure = " Its columns do, so transpose it." if np.allclose(chances.sum(axis=0), 1) else ""
        raise ValueError(
            f"Markov's transition is (from, to), so each row must sum to 1, but row {wrong.argmax() + 1} sums to "
            f"{totals[wrong.argmax()]:.6g}.{cure}"
        )
    return chances / totals[:, None] if abs(totals - 1).max() > _SAME_EIGENVALUE else chances


def _long_run_shares(chances: np.ndarray) -> np.ndarray:
    balance = chances.T - np.eye(len(chances))
    balance[-1] = 1
    shares = np.linalg.solve(balance, np.eye(len(chances))[-1])
    return np.where(shares > _SAME_EIGENVALUE, shares, 0)
