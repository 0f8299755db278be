"""Derivatives of one invader's rate: by autodiff where that converges, and otherwise over a window."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcoexist.analyses.derivatives.windows import ERRORS, POINTS, PRECISE, Entry, Slopes, window_slopes
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.contract.names import Target
from jaxcoexist.engine import (
    INVADER_GROWTH,
    RETRY,
    Batches,
    Community,
    Job,
    Override,
    Results,
    Run,
    Settings,
    Values,
    current,
    evaluate,
    progress,
    rounding,
    run_on,
    take_rows,
)
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.status import Status

METHODS = ["autodiff", "window", "not_computed"]
_WINDOWS = 3
# The rate, and its derivatives by the residents' parameters and by the invader's.
_USUAL_RUNS = 3
# Without noise, a window this many times as narrow is still precise, and is clear of kinks nearby.
_NARROWER = 50
# Under noise, a window in which the rate bends is narrowed by each of these factors in turn.
_NARROWING = (4, 16, 64)
# The rows, and the columns, in which to look for a step that the equations do not show.
_SAMPLE = 3
# The fewest across a window that show a kink.
_FEW_POINTS = 5
# The windows of a tapered derivative converge if the last change is this share of the first.
_CONVERGING = 0.02
# Without noise, autodiff is sound if its windows agree to this share of it, or this closely as an elasticity.
_SOUND_SHARE, _SOUND_ELASTICITY = 0.05, 1e-5


def entries_of(targets: Sequence[Target]) -> list[Entry]:
    found = {(target.leaf, index): Entry(target, index) for target in targets for index in target.entries}
    return list(found.values())


def _tangents(nudges: tuple[Override, ...], run: Run) -> Results:
    if run.plan.structure.random:
        found = run.slopes(INVADER_GROWTH, nudges)
        batches = Batches.of(found.sums[:, :, 0], run.schedule, run.spread)
        return {"value": batches.mean, "error": batches.error(run.plan) + found.numerical_error, RETRY: found.failed}
    found = run.slopes(dataclasses.replace(INVADER_GROWTH, windows=min(_WINDOWS, run.schedule.batches)), nudges)
    # The last window is furthest from the transient. In chaos all the windows are equally good.
    means = run.spread(found.sums[:, :, 0] / found.weights[:, None, None, None])
    gap = np.abs(means[:-1] - means[-1]).max(axis=0) if len(means) > 2 else np.full(means.shape[1:], np.inf)
    converging = np.abs(means[-2:][0] - means[-1]) <= _CONVERGING * np.abs(means[0] - means[-1])
    noisy = ~converging & (gap > 1e-6 * np.abs(means[-1])) & np.isfinite(gap)
    value = np.where(noisy, means.mean(axis=0), means[-1])
    spread = means.std(axis=0, ddof=1) if len(means) > 1 else gap
    error = np.where(noisy, spread, gap) + rounding(value) + found.numerical_error
    return {"value": value, "error": error, RETRY: found.failed}


def _autodiff(
    community: Community, values: Values, settings: Settings, overrides: list[Override], found: Results
) -> None:
    # Tangents settle later than densities, so tapered means leave out the first quarter of the years.
    skipped = 0 if community.structure.random else settings.steps // 4
    late = dataclasses.replace(settings, burn_in=settings.burn_in + skipped, steps=settings.steps - skipped)
    # Apart, because an invader's own parameters need no tangent of the trajectory. Sorted, so that every
    # invader asks for the same kernel.
    for moving in (True, False):
        group = (
            k
            for k, override in enumerate(overrides)
            if override.moves_residents == moving and community.matters(override)
        )
        if chosen := sorted(group, key=overrides.__getitem__):
            nudges = tuple(overrides[k] for k in chosen)
            job = Job(functools.partial(_tangents, nudges), weight=len(nudges), differentiates=True, interpolates=True)
            tangents = evaluate(job, community, values, late)
            found["value"][..., chosen], found["error"][..., chosen] = tangents["value"], tangents["error"]


def _is_sound(community: Community, found: Results, size: np.ndarray, window: float, dtype: str) -> np.ndarray:
    """Whether the tangent of the trajectory converged."""
    if community.structure.random:
        # Tangents that grow make autodiff noisier than a difference of independent runs.
        return found["error"] * size <= found["rate_se"][..., None] / window
    small = max(_SOUND_ELASTICITY, 100 * float(np.finfo(dtype).eps))
    return (found["error"] <= _SOUND_SHARE * np.abs(found["value"])) | (found["error"] * size <= small)


def _may_jump(community: Community, overrides: list[Override], found: Results, size: np.ndarray) -> np.ndarray:
    """A step can be written without any step function, as x / |x|. Under noise, autodiff then sees nothing at all."""
    unseen = (np.abs(found["value"]) <= ERRORS * found["error"]) & (
        found["error"] * size < PRECISE * found["rate_se"][..., None]
    )
    acting = np.array([community.structure.random and community.matters(override) for override in overrides])
    return np.array([community.can_jump(override) for override in overrides]) | (acting & unseen)


def _use(found: Results, place: tuple[np.ndarray, ...], slopes: Slopes, where: np.ndarray) -> None:
    for name, better in (("value", slopes.value), ("error", slopes.error), ("method", 1)):
        found[name][place] = np.where(where, better, found[name][place])
    status = found["status"][place]
    found["status"][place] = np.where(where & slopes.jump & (status == Status.OK), Status.JUMP, status)


class _Windows(NamedTuple):
    community: Community
    values: Values
    settings: Settings
    entries: list[Entry]
    # For each entry, whether the residents feel it.
    moving: np.ndarray
    width: float
    points: int

    def where(self, wanted: np.ndarray, wide: bool = False) -> Iterator[tuple[tuple[np.ndarray, ...], Slopes]]:
        """Slopes that cover the wanted (row, column, entry), and their places."""
        for group in (self.moving, ~self.moving):
            if len(chosen := np.flatnonzero(group & wanted.any(axis=(0, 1)))):
                rows, some = np.flatnonzero(wanted[..., chosen].any(axis=(1, 2))), [self.entries[k] for k in chosen]
                values = take_rows(self.values, rows)
                slopes = window_slopes(self.community, values, self.settings, some, self.width, self.points, wide)
                yield np.ix_(rows, np.arange(wanted.shape[1]), chosen), slopes


def _is_missed(slopes: Slopes, value: np.ndarray, error: np.ndarray, least: np.ndarray, random: bool) -> np.ndarray:
    """Whether a window shows something that autodiff's ``value`` and ``error`` lack."""
    if random:
        # The years that a threshold switches show as scatter that the tangents lack.
        return slopes.jump | (slopes.error > ERRORS * error + least) | slopes.differs_from(value, error)
    return slopes.jump | (slopes.differs_from(value, error) & ~slopes.is_met_on_one_side(value))


def _hidden_steps(windows: _Windows, found: Results, wanted: np.ndarray) -> np.ndarray:
    """For each entry, whether a wide window in a few cells shows a step, such as a very steep sigmoid."""
    hidden = np.zeros(len(windows.entries), bool)
    rows, columns = (np.unique(np.linspace(0, count - 1, _SAMPLE).astype(int)) for count in wanted.shape[:2])
    few = {key: x[:, columns] if x.shape[1] > 1 else x for key, x in take_rows(windows.values, rows).items()}
    value, error, wanted = (x[np.ix_(rows, columns)] for x in (found["value"], found["error"], wanted))
    for place, slopes in windows._replace(values=few).where(wanted, wide=True):
        missed = _is_missed(slopes, value[place], error[place], PRECISE**2 * np.abs(value[place]), True)
        hidden[place[-1].ravel()] = (missed & wanted[place]).any(axis=(0, 1))
    return hidden


def _compare(
    windows: _Windows, found: Results, unsound: np.ndarray, suspect: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """Take the window where autodiff failed, or where the two show that it missed a jump.

    Returns where the window is too wide for the noise that smooths a jump.
    """
    random, bent = windows.community.structure.random, np.zeros_like(suspect)
    for place, slopes in windows.where(unsound | suspect):
        value, error = found["value"][place], found["error"][place]
        least = rounding(value) / windows.width / size[place].clip(1e-6)
        missed = unsound[place] | (suspect[place] & _is_missed(slopes, value, error, least, random))
        found["error"][place] = np.where(suspect[place], np.maximum(error, slopes.error), error)
        _use(found, place, slopes.with_curvature() if random else slopes, missed)
        bent[place] = (missed & slopes.is_bent) | (suspect[place] & slopes.is_blunt)
    return bent


def _narrow(windows: _Windows, found: Results, bent: np.ndarray) -> None:
    """The noise may be small beside the parameter, as a temperature's is in kelvin."""
    for factor in _NARROWING:
        wanted, bent = bent & (found["status"] == Status.OK), np.zeros_like(bent)
        for place, slopes in windows._replace(width=windows.width / factor).where(wanted):
            missed = (found["method"][place] == 1) | slopes.differs_from(found["value"][place], found["error"][place])
            _use(found, place, slopes.with_curvature(), wanted[place] & missed)
            bent[place] = wanted[place] & ((missed & slopes.is_bent) | slopes.is_blunt)


def _look_closer(windows: _Windows, found: Results, suspect: np.ndarray, by_autodiff: Sequence[np.ndarray]) -> None:
    wanted = suspect & (found["status"] == Status.OK)
    for place, slopes in windows._replace(width=windows.width / _NARROWER).where(wanted):
        precise = slopes.error < PRECISE * np.abs(slopes.value)
        missed = slopes.differs_from(*(x[place] for x in by_autodiff))
        _use(found, place, slopes.with_curvature(), wanted[place] & precise & missed)


def _look_wider(windows: _Windows, found: Results, suspect: np.ndarray) -> None:
    wanted = suspect & ((found["method"] == 0) | (found["error"] > PRECISE * np.abs(found["value"])))
    # A record has only so many kinds of year, so its rate is a staircase, however even the steps look.
    stairs = not any(spec.varies_as(Distribution) for spec in windows.community.structure.specs)
    for place, slopes in windows.where(wanted, wide=True):
        smooth = ~(slopes.jump | slopes.kink) & (slopes.bend <= ERRORS * slopes.error + PRECISE * np.abs(slopes.value))
        better = (found["method"][place] == 1) | slopes.differs_from(found["value"][place], found["error"][place])
        _use(found, place, slopes.with_curvature()._replace(jump=slopes.jump | stairs), wanted[place] & smooth & better)


def _flag_undefined(windows: _Windows, found: Results, centres: np.ndarray, overrides: list[Override]) -> None:
    """Where a very narrow window shows that no derivative exists: at a kink, or at an end of the range."""
    community, parameters = windows.community, [entry.target.parameter for entry in windows.entries]
    at_low, at_high = (centres == [getattr(x, end) for x in parameters] for end in ("low", "high"))
    # At an end, a stage or a patch can be cut off from the rest, and a root has an infinite slope.
    singular = (at_low | at_high) & (community.structure.subdivided | (found["method"] == 1))
    acting = np.array([community.matters(override) for override in overrides])
    # The two sides of a threshold may meet in a kink.
    kinks = [community.can_kink(x) or community.can_jump(x) for x in overrides]
    wanted = (singular | kinks) & acting & (found["status"] == Status.OK)
    for place, slopes in windows._replace(width=windows.width / _NARROWER, points=_FEW_POINTS).where(wanted):
        undefined = np.select([at_low[place], at_high[place]], [slopes.steep_below, slopes.steep_above], slopes.kink)
        found["status"][place] = np.where(wanted[place] & undefined, Status.NOT_DEFINED, found["status"][place])


def _derivatives(
    community: Community, entries: list[Entry], window: float, points: int, values: Values, settings: Settings
) -> Results:
    rates = evaluate(INVASION, community, values, settings)
    shape, finite = (*rates["rate"].shape, len(entries)), np.isfinite(rates["rate"])[..., None]
    found = {"rate": rates["rate"], "rate_se": rates["rate_se"], "rate_status": rates["status"]}
    found |= {"value": np.zeros(shape), "error": np.zeros(shape), "method": np.zeros(shape, np.int8)}
    found["status"] = np.repeat(rates["status"][..., None], len(entries), axis=-1)
    overrides = [community.override(entry.key, additive=True) for entry in entries]
    _autodiff(community, values, settings, overrides, found)

    centres = [np.broadcast_to(current(community, values, e.target.leaf, e.position), shape[:2]) for e in entries]
    size = np.abs(np.stack(centres, -1))
    moving = np.array([override.moves_residents for override in overrides])
    sound = _is_sound(community, found, np.where(size == 0, 1, size), window, settings.dtype)
    unsound = finite & ((moving & ~sound) | ~np.isfinite(found["value"]))
    # The equations only show that a parameter may reach a jump. A difference shows whether it does.
    suspect = finite & _may_jump(community, overrides, found, np.where(size == 0, 1, size)) & ~unsound

    windows = _Windows(community, values, settings, entries, moving, window, POINTS)
    if community.structure.random and points == POINTS:
        others = finite & ~unsound & ~suspect & np.array([community.matters(override) for override in overrides])
        suspect |= others & _hidden_steps(windows, found, others)
    windows = windows if suspect.any() else windows._replace(points=points)
    by_autodiff = found["value"].copy(), found["error"].copy()
    bent = _compare(windows, found, unsound, suspect, size)
    if community.structure.random:
        _narrow(windows, found, bent)
        _look_wider(windows, found, suspect & ~bent)
    else:
        _look_closer(windows, found, suspect, by_autodiff)

    if points == POINTS:
        _flag_undefined(windows, found, np.stack(centres, -1), overrides)

    found["status"][rates["rate"] == -np.inf] = Status.NOT_DEFINED
    failed = ~np.isfinite(found["value"]) | ~finite
    blank = failed | (found["status"] == Status.NOT_DEFINED)
    return found | {
        "value": np.where(blank, np.nan, found["value"]),
        "error": np.where(blank, np.nan, found["error"]),
        "status": np.where(
            failed & ~np.isin(found["status"], (Status.UNBOUNDED, Status.NOT_DEFINED)),
            np.int8(Status.NOT_FINITE),
            found["status"],
        ),
    }


def derivatives(
    community: Community, values: Values, settings: Settings, entries: list[Entry], window: float, points: int = POINTS
) -> Results:
    """``rate``, ``rate_se`` and ``rate_status``; and by entry ``value``, ``error``, ``method`` and ``status``."""
    with progress.task(runs=_USUAL_RUNS):
        return run_on(functools.partial(_derivatives, community, entries, window, points), community, values, settings)


def by_target(found: Results, entries: list[Entry], targets: Sequence[Target], weights: Any = 1.0) -> Results:
    """Combine entries into the parameters that were asked for, such as every species' ``a`` together."""
    keys = [entry.key for entry in entries]
    groups = [[keys.index((target.leaf, (index,))) for index in target.entries] for target in targets]
    parts = {"value": found["value"] * weights, "error": found["error"] * np.abs(weights)}
    sums = {name: np.stack([x[..., group].sum(axis=-1) for group in groups], -1) for name, x in parts.items()}
    return sums | {
        name: np.stack([found[name][..., group].max(axis=-1) for group in groups], -1) for name in ("method", "status")
    }
