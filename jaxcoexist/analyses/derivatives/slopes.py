"""Derivatives of one invader's rate: by autodiff where that converges, and otherwise over a window."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.analyses.rates.invasion import INVASION, invader_totals
from jaxcoexist.contract.names import Target
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.estimates.batches import Batches, library, rounding, takes_tracers
from jaxcoexist.engine.estimates.rate import long_run_rate
from jaxcoexist.engine.evaluate import evaluate, run_on
from jaxcoexist.engine.fold import Results, Values, current, overriding, take_rows
from jaxcoexist.engine.kernel import Kernel
from jaxcoexist.engine.loop.averages import Totals
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import Edit, Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.settings import Settings
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.status import Status

METHODS = ["autodiff", "window", "not_computed"]
_WINDOWS = 3
#: Points across a window. The inner ones serve only to find jumps.
POINTS = 9
# Where a narrow window meets a random threshold too seldom, one this many times as wide is tried.
_WIDER = 10
# Without noise, a window this many times as narrow is still precise, and is clear of kinks nearby.
_NARROWER = 50
# The windows of a tapered derivative converge if the last change is this share of the first.
_CONVERGING = 0.02
# Without noise, autodiff is sound if its windows agree to this share of it, or this closely as an elasticity.
_SOUND_SHARE, _SOUND_ELASTICITY = 0.05, 1e-5
# A difference is real at this many errors, and precise if its error is below this share of it.
_ERRORS, _PRECISE = 3, 0.1


class Entry(NamedTuple):
    """One number of the model."""

    target: Target
    position: int

    @property
    def key(self) -> tuple[str, tuple[int, ...]]:
        return self.target.leaf, (self.position,)


def entries_of(targets: Sequence[Target]) -> list[Entry]:
    found = {(target.leaf, index): Entry(target, index) for target in targets for index in target.entries}
    return list(found.values())


def _tangents(run: Run, nudges: tuple[Edit, ...]) -> Any:
    plan = dataclasses.replace(run.plan, edits=run.plan.edits + nudges)
    windows = 0 if plan.structure.random else min(_WINDOWS, plan.blocking.batches)

    def sums(shifts: jax.Array) -> Any:
        values = run.inputs.values + tuple(shift.reshape(1, 1) for shift in shifts)
        found = invader_totals(Run(plan, run.inputs._replace(values=values)), windows, differentiated=True)
        return found.sums[:, 0], (found.weights, found.left_range)

    def along(direction: jax.Array) -> Any:
        return jax.jvp(sums, (jnp.zeros(len(nudges)),), (direction,), has_aux=True)[1:]

    # Forward mode, whose memory does not grow with the number of years.
    return jax.vmap(along, out_axes=(1, None))(jnp.eye(len(nudges)))


@takes_tracers
def _estimate(raw: Any, plan: Plan, schedule: Schedule) -> Results:
    sums, (weights, left_range) = raw
    if plan.structure.random:
        batches = Batches.of(sums, plan, schedule)
        return {"value": batches.mean, "error": batches.error(plan), "redo": left_range}
    # The last window is furthest from the transient. In chaos all the windows are equally good.
    xp, means = library(sums), sums / weights[:, None, None, None]
    gap = xp.abs(means[:-1] - means[-1]).max(axis=0) if len(means) > 2 else xp.full(means.shape[1:], np.inf)
    converging = xp.abs(means[-2:][0] - means[-1]) <= _CONVERGING * xp.abs(means[0] - means[-1])
    noisy = ~converging & (gap > 1e-6 * xp.abs(means[-1])) & xp.isfinite(gap)
    value = xp.where(noisy, means.mean(axis=0), means[-1])
    return {
        "value": value,
        "error": xp.where(noisy, means.std(axis=0, ddof=1), gap) + rounding(value),
        "redo": left_range,
    }


@takes_tracers
def _with_batches(found: Totals, plan: Plan, schedule: Schedule) -> Results:
    batches = Batches.of(found.sums[:, 0], plan, schedule)
    return long_run_rate(found, plan, schedule) | {"departures": batches.departures}


_INVASION_BY_BATCH = Kernel(invader_totals, _with_batches, light=True)


class _Slopes(NamedTuple):
    """Arrays as (row, column, entry)."""

    value: np.ndarray
    error: np.ndarray
    # How much the slope changes when the window is halved.
    bend: np.ndarray
    jump: np.ndarray

    def with_curvature(self) -> _Slopes:
        """As an estimate of the slope at the centre. Halving the window takes away three quarters of its bias."""
        return self._replace(error=np.hypot(self.error, 4 / 3 * self.bend))

    def differs_from(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        return np.abs(self.value - value) > _ERRORS * np.hypot(self.error, error) + 2 * self.bend


def _half_width(entry: Entry, centre: np.ndarray, window: float, wide: bool) -> np.ndarray:
    size = np.where(centre == 0, 1, np.abs(centre))
    if not wide:
        return window * size
    # A value that may be negative, such as a threshold, can be near zero by chance.
    return _WIDER * window * (np.maximum(size, 1) if entry.target.parameter.low < 0 else size)


def _window_slopes(
    community: Community,
    values: Values,
    settings: Settings,
    entries: list[Entry],
    window: float,
    points: int,
    wide: bool,
) -> _Slopes:
    """The mean slope across a window, from runs that share their random numbers."""
    centres = [np.atleast_2d(current(community, values, entry.target.leaf, entry.position)) for entry in entries]
    changes, widths = {}, []
    for k, (entry, centre) in enumerate(zip(entries, centres, strict=True)):
        half, parameter = _half_width(entry, centre, window, wide), entry.target.parameter
        low, high = np.maximum(centre - half, parameter.low), np.minimum(centre + half, parameter.high)
        across = low[..., None] + (high - low)[..., None] * np.linspace(0, 1, points)
        changes[entry.key] = np.where(
            np.arange(len(entries))[:, None] == k, across[:, :, None], centre[..., None, None]
        )
        widths.append(high - low)
    grid = overriding({key: value[..., None, None] for key, value in values.items()}, changes)
    random = community.structure.random
    found = evaluate(_INVASION_BY_BATCH if random else INVASION, community, grid, settings)
    rate, error = found["rate"], found["rate_se"]
    rise, rise_error = rate[..., -1] - rate[..., 0], np.hypot(error[..., -1], error[..., 0])
    if random:
        gaps = found["departures"][..., -1, :] - found["departures"][..., 0, :]
        rise_error = np.sqrt((gaps**2).sum(axis=-1) / ((gaps.shape[-1] - 1) * settings.steps)) + rounding(rise)
    steps = np.diff(rate, axis=-1)
    outliers = np.abs(steps - np.median(steps, axis=-1, keepdims=True))
    jump = (outliers > 5 * np.hypot(error[..., 1:], error[..., :-1]) + 0.5 * np.abs(rise[..., None])).any(axis=-1)
    width, quarter = np.stack(np.broadcast_arrays(*widths), axis=-1), (points - 1) // 4
    bend = np.abs(rise - 2 * (rate[..., -1 - quarter] - rate[..., quarter]))
    return _Slopes(rise / width, rise_error / width, bend / width, jump)


def _autodiff(community: Community, values: Values, settings: Settings, edits: list[Edit], found: Results) -> None:
    # Tangents settle later than densities, so tapered means leave out the first quarter of the years.
    skipped = 0 if community.structure.random else settings.steps // 4
    late = dataclasses.replace(settings, burn_in=settings.burn_in + skipped, steps=settings.steps - skipped)
    # Apart, because an invader's own parameters need no tangent of the trajectory. Sorted, so that every
    # invader asks for the same kernel.
    for moving in (True, False):
        group = (k for k, edit in enumerate(edits) if edit.moves_residents == moving and community.matters(edit))
        if chosen := sorted(group, key=edits.__getitem__):
            nudges = tuple(edits[k] for k in chosen)
            of_environment = any("." in nudge.leaf for nudge in nudges)
            kernel = Kernel(
                _tangents,
                _estimate,
                (nudges,),
                weight=4,
                differentiated=True,
                own_draws=of_environment,
            )
            tangents = evaluate(kernel, community, values, late)
            found["value"][..., chosen], found["error"][..., chosen] = tangents["value"], tangents["error"]


def _is_sound(community: Community, found: Results, size: np.ndarray, window: float, dtype: str) -> np.ndarray:
    """Whether the tangent of the trajectory converged."""
    if community.structure.random:
        # Tangents that grow make autodiff noisier than a difference of independent runs.
        return found["error"] * size <= found["rate_se"][..., None] / window
    small = max(_SOUND_ELASTICITY, 100 * float(np.finfo(dtype).eps))
    return (found["error"] <= _SOUND_SHARE * np.abs(found["value"])) | (found["error"] * size <= small)


def _may_jump(community: Community, edits: list[Edit], found: Results, size: np.ndarray) -> np.ndarray:
    """A step can be written without any step function, as x / |x|. Under noise, autodiff then sees nothing at all."""
    unseen = (np.abs(found["value"]) <= _ERRORS * found["error"]) & (
        found["error"] * size < _PRECISE * found["rate_se"][..., None]
    )
    acting = np.array([community.structure.random and community.matters(edit) for edit in edits])
    return np.array([community.can_jump(edit) for edit in edits]) | (acting & unseen)


def _use(found: Results, place: tuple[np.ndarray, ...], slopes: _Slopes, where: np.ndarray) -> None:
    for name, better in (("value", slopes.value), ("error", slopes.error), ("method", 1)):
        found[name][place] = np.where(where, better, found[name][place])
    status = found["status"][place]
    found["status"][place] = np.where(where & slopes.jump & (status == Status.OK), Status.JUMP, status)


def _derivatives(
    community: Community, entries: list[Entry], window: float, points: int, values: Values, settings: Settings
) -> Results:
    rates = evaluate(INVASION, community, values, settings)
    shape, finite = (*rates["rate"].shape, len(entries)), np.isfinite(rates["rate"])[..., None]
    found = {"rate": rates["rate"], "rate_se": rates["rate_se"], "rate_status": rates["status"]}
    found |= {"value": np.zeros(shape), "error": np.zeros(shape), "method": np.zeros(shape, np.int8)}
    found["status"] = np.repeat(rates["status"][..., None], len(entries), axis=-1)
    edits = [community.edit(entry.key, additive=True) for entry in entries]
    _autodiff(community, values, settings, edits, found)

    centres = [np.broadcast_to(current(community, values, e.target.leaf, e.position), shape[:2]) for e in entries]
    size = np.abs(np.stack(centres, -1))
    moving = np.array([edit.moves_residents for edit in edits])
    sound = _is_sound(community, found, np.where(size == 0, 1, size), window, settings.dtype)
    unsound = finite & ((moving & ~sound) | ~np.isfinite(found["value"]))
    # The equations only show that a parameter may reach a jump. A difference shows whether it does.
    suspect = finite & _may_jump(community, edits, found, np.where(size == 0, 1, size)) & ~unsound

    def windows(
        wanted: np.ndarray, window: float, wide: bool = False
    ) -> Iterator[tuple[tuple[np.ndarray, ...], _Slopes]]:
        for group in (moving, ~moving):
            if len(chosen := np.flatnonzero(group & wanted.any(axis=(0, 1)))):
                rows, some = np.flatnonzero(wanted[..., chosen].any(axis=(1, 2))), [entries[k] for k in chosen]
                count = POINTS if suspect.any() else points
                slopes = _window_slopes(community, take_rows(values, rows), settings, some, window, count, wide)
                yield np.ix_(rows, np.arange(shape[1]), chosen), slopes

    exact = found["value"].copy(), found["error"].copy()
    for place, slopes in windows(unsound | suspect, window):
        value, error = found["value"][place], found["error"][place]
        # Under noise, the years that a threshold switches show as scatter that the tangents lack.
        scattered = community.structure.random & (
            slopes.error > _ERRORS * error + rounding(value) / window / size[place].clip(1e-6)
        )
        found["error"][place] = np.where(suspect[place], np.maximum(error, slopes.error), error)
        _use(
            found,
            place,
            slopes,
            unsound[place] | (suspect[place] & (slopes.jump | scattered | slopes.differs_from(value, error))),
        )

    close = suspect & (found["status"] == Status.OK) & (not community.structure.random)
    for place, slopes in windows(close, window / _NARROWER):
        missed = slopes.differs_from(*(x[place] for x in exact)) & (slopes.error < _PRECISE * np.abs(slopes.value))
        _use(found, place, slopes.with_curvature(), close[place] & missed)

    vague = (found["method"] == 0) | (found["error"] > _PRECISE * np.abs(found["value"]))
    for place, slopes in windows(suspect & vague & community.structure.random, window, wide=True):
        value, error = found["value"][place], found["error"][place]
        smooth = ~slopes.jump & (slopes.bend <= _ERRORS * slopes.error + _PRECISE * np.abs(slopes.value))
        better = (found["method"][place] == 1) | slopes.differs_from(value, error)
        # A record has only so many kinds of year, so its rate is a staircase, however even the steps look.
        stairs = not any(form.varies_as(Distribution) for form in community.structure.forms)
        slopes = slopes.with_curvature()._replace(jump=slopes.jump | stairs)
        _use(found, place, slopes, (suspect & vague)[place] & smooth & better)

    failed = ~np.isfinite(found["value"]) | ~finite
    return found | {
        "value": np.where(failed, np.nan, found["value"]),
        "error": np.where(failed, np.nan, found["error"]),
        "status": np.where(failed & (found["status"] != Status.UNBOUNDED), np.int8(Status.NOT_FINITE), found["status"]),
    }


def derivatives(
    community: Community, values: Values, settings: Settings, entries: list[Entry], window: float, points: int = POINTS
) -> Results:
    """``rate``, ``rate_se`` and ``rate_status``; and by entry ``value``, ``error``, ``method`` and ``status``."""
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
