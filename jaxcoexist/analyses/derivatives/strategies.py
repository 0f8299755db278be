"""Where selection on a trait stops, and whether evolution ends or branches there."""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.optimize.elementwise import find_root

from jaxcoexist.analyses.cells import in_each_cell
from jaxcoexist.analyses.derivatives.boundary import scan_of
from jaxcoexist.analyses.derivatives.curvatures import Trait, curvatures, with_error_of_trait
from jaxcoexist.analyses.derivatives.sensitivity import WINDOW
from jaxcoexist.analyses.derivatives.slopes import derivatives
from jaxcoexist.analyses.derivatives.windows import Entry
from jaxcoexist.analyses.rates.outcomes import changes_of_sign, signs
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import resolve
from jaxcoexist.engine import Community, Results, Settings, Values, take_rows, whole_number
from jaxcoexist.grid import axes
from jaxcoexist.grid.run import Options, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable, with_error
from jaxcoexist.status import Status

KINDS = ["none", "stable", "branching", "repellor", "garden_of_eden", "undecided", "not_computed"]
_NUMBERS = {
    "trait": "value of {} at which selection stops",
    "curvature": "second derivative of the mutant's rate by its own {}",
    "cross_curvature": "second derivative of the mutant's rate by its own {} and the resident's",
}
_MOST_POINTS = 32
# The search ends once the gradient is this share of its error, or the bracket this share of the range.
_NEAR_ZERO, _NARROWEST = 0.05, 1e-10
# A mutant that has the resident's trait is not neutral if its rate exceeds so many errors, plus this margin.
_ERRORS, _MARGIN = 6, 1e-6
# A gradient that is left at this many times what its slope makes of the last bracket has jumped across zero.
_JUMP = 100


@dataclass(frozen=True)
class _Search:
    """Its values have one cell a row."""

    community: Community
    values: Values
    settings: Settings
    trait: Trait

    def gradient(self, x: Float[np.ndarray, " point"], cells: np.ndarray) -> Results:
        """Of the mutant's rate by its own trait, where it is the resident's."""
        values = self.trait.set(take_rows(self.values, cells), mutant=x, resident=x)
        found = derivatives(self.community, values, self.settings, [Entry(self.trait.target, 0)], WINDOW)
        return {name: np.broadcast_to(y.reshape(-1), x.shape) for name, y in found.items()}

    def roots(self, low: np.ndarray, high: np.ndarray, cells: np.ndarray) -> np.ndarray:
        def gradient(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            found = self.gradient(x, cells.astype(int))
            return np.where(abs(found["value"]) > _NEAR_ZERO * found["error"], found["value"], 0).astype(float)

        tolerances = {"xatol": _NARROWEST * np.ptp(self.trait.scan)}
        return find_root(gradient, (low, high), args=(cells,), tolerances=tolerances).x


def _brackets(scanned: Results) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell and the two ends of each change between known signs. None spans a trait that cannot persist."""
    is_gap = ~np.isfinite(scanned["rate"]) | (scanned["status"] == Status.RESIDENT_DIED_OUT) | _is_not_neutral(scanned)
    changes, last = changes_of_sign(signs(scanned["value"], scanned["error"]), is_gap)
    cells, before = np.nonzero(changes)
    return cells, last[cells, before], before + 1


def _describe(search: _Search, scanned: Results, cells: np.ndarray, left: np.ndarray, right: np.ndarray) -> Results:
    """The strategy in each bracket."""
    scan, rise = search.trait.scan, abs(scanned["value"][cells, right] - scanned["value"][cells, left])
    x = search.roots(scan[left], scan[right], cells)
    at = search.gradient(x, cells)
    found = curvatures(search.community, take_rows(search.values, cells), search.settings, search.trait, x)
    # The gradient may be far flatter at its zero than across the bracket.
    width = scan[right] - scan[left]
    slope = np.fmin(rise / width, abs(found["convergence"]))
    error = np.minimum((at["error"] + abs(at["value"])) / slope, width)
    found = with_error_of_trait(found, error)
    last_bracket = _NARROWEST * np.ptp(scan) + np.spacing(abs(x).astype(search.settings.dtype))
    jumps = abs(at["value"]) > _ERRORS * at["error"] + _JUMP * slope * last_bracket
    status = np.select([at["status"] != Status.OK, jumps], [at["status"], Status.JUMP], found["status"])
    bend, pull = (signs(found[name], found[f"{name}_se"]) for name in ("curvature", "convergence"))
    words = {"stable": (-1, -1), "branching": (1, -1), "repellor": (1, 1), "garden_of_eden": (-1, 1)}
    is_sure = (status == Status.OK) & (pull == np.sign(scanned["value"][cells, right]))
    cases = [is_sure & (bend == a) & (pull == b) for a, b in words.values()]
    kind = np.select(cases, list(map(KINDS.index, words)), KINDS.index("undecided"))
    return found | {"trait": x, "trait_se": error, "kind": kind, "status": status}


def _is_not_neutral(scanned: Results) -> np.ndarray:
    return (scanned["rate_status"] == Status.OK) & (abs(scanned["rate"]) > _ERRORS * scanned["rate_se"] + _MARGIN)


def _differ_in_more(tile: Tile, trait: Trait) -> np.ndarray:
    """Whether a cell gives the first two species different values of any other parameter."""
    found = np.zeros(tile.shape, bool)
    for leaf, species_axes in (pair for spec in tile.traced.structure.specs for pair in spec.leaf_axes().items()):
        x, rank = in_each_cell(tile.traced, tile.values, leaf), np.ndim(tile.traced.leaves[leaf])
        for axis in species_axes if leaf != trait.target.leaf else ():
            found |= (x.take(0, axis - rank) != x.take(1, axis - rank)).any(axis=tuple(range(1 - rank, 0)))
    return found.ravel()


def _warn_of_unlike(name: str) -> None:
    warnings.warn(
        f"With the same {name}, the first species and the second still differ, so one is no mutant of the other. "
        "Give both the same other parameters, and the same years with rho=1.",
        stacklevel=2,
    )


def _strategies_tile(name: str, trait: Trait, points: int, tile: Tile) -> Arrays:
    count, values = (
        int(np.prod(tile.shape)),
        {k: np.broadcast_to(x, tile.shape).ravel() for k, x in tile.values.items()},
    )
    search = _Search(Community(tile.traced, 0), values, tile.settings, trait)
    scanned = search.gradient(np.tile(trait.scan, count), np.arange(count).repeat(len(trait.scan)))
    scanned = {key: x.reshape(count, -1) for key, x in scanned.items()}
    brackets = np.array(_brackets(scanned))
    is_unexplained = _is_not_neutral(scanned).any(axis=1) & ~np.isin(np.arange(count), brackets[0])
    if (unlike := _differ_in_more(tile, trait) | is_unexplained).any():
        _warn_of_unlike(name)
    cells, left, right = brackets[:, ~unlike[brackets[0]]]
    found = {f"{key}{end}": np.full((count, points), np.nan) for key in _NUMBERS for end in ("", "_se")}
    found["kind"], worst = np.zeros((count, points), np.int8), np.zeros(count, np.int8)
    place = np.arange(len(cells)) - np.searchsorted(cells, cells)
    if (kept := place < points).any():
        each = _describe(search, scanned, cells[kept], left[kept], right[kept])
        for key, x in found.items():
            x[cells[kept], place[kept]] = each[key]
        np.maximum.at(worst, cells[kept], each["status"].astype(np.int8))
    crossings, least = np.bincount(cells, minlength=count), scanned["status"].min(axis=1)
    found["status"] = np.select(
        [unlike, crossings > points, crossings > 0, least != Status.OK],
        [Status.NOT_DEFINED, Status.SEVERAL_CROSSINGS, worst, least],
        Status.NO_CROSSING,
    )
    return {key: x.reshape(tile.shape + x.shape[1:]) for key, x in found.items()}


@takes_options
def singular_strategies(
    model: Model,
    parameter: str,
    over: axes.Over = None,
    *,
    within: tuple[float, float] | None = None,
    points: int = 5,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Each ``trait`` at which the selection gradient on ``parameter`` is zero, with its curvatures and ``kind``.

    The first species is a rare mutant of the second, so the two must be alike in all else. The range ``within`` is
    scanned as in ``boundary``. The result has room for so many ``points``, and those that are left over are NaN.

    ``curvature`` is ∂²r/∂y² for a mutant y, and ``cross_curvature`` is ∂²r/∂x∂y for a resident x. Evolution approaches
    a point where their sum is negative. It is then stable if the curvature is negative too, and otherwise branching.
    A point that evolution leaves is a garden_of_eden or a repellor in the same way. Where the errors leave a sign
    open, the kind is undecided.

    >>> import jax.numpy as jnp, jaxcoexist as jc
    >>> model = jc.from_growth(lambda N, x: 4 * jnp.exp(-(x - 0.3) ** 2) / (1 + N.sum()), x=[0, 0])
    >>> first = jc.singular_strategies(model, "x", within=(-0.5, 1)).sel(point=1)
    >>> round(float(first.trait), 4), round(float(first.curvature), 4), first.jc.words("kind").item()
    (0.3, -2.0, 'stable')
    """
    target, count = resolve(model, parameter), len(model.species)
    if count < 2 or target.species_axes != 1 or target.shape != (count,) or len(target.entries) != count:
        raise ValueError(
            "singular_strategies needs two species or more, of which the first is a mutant of the second, and a "
            f'parameter with one value a species, named whole as in "G". {parameter!r} of this model is not.'
        )
    if any(leaf == target.leaf and set(entries) <= {0, 1} for leaf, entries in axes.parse(model, over).settings):
        raise ValueError(f"{parameter} is the trait that evolves, so it cannot also be in over.")
    trait = Trait(target, scan_of(model, parameter, target, within).across)
    points = whole_number("points", points, 1, _MOST_POINTS)
    variables = {"kind": Variable(("point",), "what evolution does there", np.int8, KINDS)}
    for key, words in _NUMBERS.items():
        variables |= with_error(key, ("point",), words.format(parameter))
    arguments = {"parameter": parameter, "within": [trait.scan[0], trait.scan[-1]], "points": points}
    analysis = Analysis(
        "singular_strategies",
        functools.partial(_strategies_tile, parameter, trait, points),
        variables | {"status": status_variable()},
        {"point": np.arange(1, points + 1)},
        arguments,
        weight=4 * len(trait.scan),
    )
    return run(analysis, model, over, options)
