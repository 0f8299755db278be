"""The fitted effect of one kind of neighbour, with the plants that show it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxcoexist.fitting._estimate import Estimate
from jaxcoexist.fitting._likelihood import Design
from jaxcoexist.fitting._report import expected_seeds
from jaxcoexist.fitting._request import match
from jaxcoexist.fitting._view import View


class Curve(NamedTuple):
    #: None for the plants that grew alone, which have no line.
    neighbor: str | None
    counts: np.ndarray
    #: Each plant's seeds, scaled by the fit to what they would be with these neighbours only.
    seeds: np.ndarray
    #: The line, which is empty if the fit does not give it.
    along: np.ndarray
    expected: np.ndarray


def _means(estimate: Estimate, setting: Design, neighbor: int, counts: np.ndarray) -> np.ndarray:
    size = len(estimate.problem.seeds)
    # The problem's own size, so that nothing is compiled again.
    design = Design(*(np.tile(part, (size, 1)) for part in setting))
    np.asarray(design.counts)[: len(counts), neighbor] = counts
    return estimate.problem.likelihood.means(estimate.vector, design)[: len(counts)]


def curves(view: View, neighbors: Iterable[str] | None, most: int) -> list[Curve]:
    """For a view of one species. By default, for the ``most`` kinds of neighbour that it met most often."""
    setting, names, (estimate,) = view.setting(), view.study.neighbors, view.estimates
    problem, plants = estimate.problem, len(estimate.problem.rows)
    shown = (np.asarray(problem.design.level)[:plants] == setting.level).all(1)
    counts = np.asarray(problem.design.counts)[:plants][shown]
    seeds, fitted = problem.seeds[:plants][shown], expected_seeds(estimate)[shown]
    met = (counts > 0).sum(0)
    chosen = [k for k in sorted(np.argsort(-met, kind="stable")[:most]) if met[k]]
    if neighbors is not None:
        chosen = [
            names.index(match("neighbour", k, names))
            for k in ([neighbors] if isinstance(neighbors, str) else neighbors)
        ]
    unknown = {item.neighbor for item in view.items() if not item.verdict.has_value}

    def curve(neighbor: str | None, column: int, own: np.ndarray) -> Curve:
        x, nothing = counts[own, column], np.empty(0)
        if unknown & {None, neighbor} or not own.any():
            return Curve(neighbor, x, seeds[own], nothing, nothing)
        scaled = seeds[own] * _means(estimate, setting, column, x) / fitted[own]
        along = nothing if neighbor is None else x.max() * np.linspace(0, 1, len(problem.seeds)) ** 2
        return Curve(neighbor, x, scaled, along, _means(estimate, setting, column, along))

    return [curve(None, 0, ~counts.any(1)), *(curve(names[k], k, counts[:, k] > 0) for k in chosen)]
