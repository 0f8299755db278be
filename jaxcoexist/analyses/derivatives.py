"""Derivatives of one invader's rate: by autodiff where that converges, and otherwise over a window."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.analyses.rates import INVASION, invader_totals
from jaxcoexist.contract.names import Target
from jaxcoexist.engine import estimates
from jaxcoexist.engine.averages import Totals
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.evaluate import Fold, Kernel, Results, Values, current, evaluate, overriding, padded, take_rows
from jaxcoexist.engine.plan import Edit, Plan
from jaxcoexist.engine.run import Run
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.settings import Settings
from jaxcoexist.status import Status

METHODS = ["autodiff", "window", "not_computed"]
_WINDOWS = 3
#: Points across a window. The inner ones serve only to find jumps.
POINTS = 9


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
        found = invader_totals(Run(plan, run.inputs._replace(values=values)), windows)
        return found.sums[:, 0], (found.weights, found.left_range)

    def along(direction: jax.Array) -> Any:
        return jax.jvp(sums, (jnp.zeros(len(nudges)),), (direction,), has_aux=True)[1:]

    # Forward mode, whose memory does not grow with the number of years.
    return jax.vmap(along, out_axes=(1, None))(jnp.eye(len(nudges)))


def _estimate(raw: Any, plan: Plan, schedule: Schedule) -> Results:
    sums, (weights, left_range) = raw
    if plan.structure.random:
        batches = estimates.Batches.of(sums, plan, schedule)
        return {"value": batches.mean, "error": batches.error(plan), "redo": left_range}
    # The last window is furthest from the transient. In chaos all the windows are equally good.
    means = sums / weights[:, None, None, None]
    gap = np.abs(means[:-1] - means[-1]).max(axis=0) if len(means) > 2 else np.full(means.shape[1:], np.inf)
    converging = np.abs(means[-2:][0] - means[-1]) <= 0.02 * np.abs(means[0] - means[-1])
    noisy = ~converging & (gap > 1e-6 * np.abs(means[-1])) & np.isfinite(gap)
    value = np.where(noisy, means.mean(axis=0), means[-1])
    return {
        "value": value,
        "error": np.where(noisy, means.std(axis=0, ddof=1), gap) + estimates.rounding(value),
        "redo": left_range,
    }


def _with_batches(found: Totals, plan: Plan, schedule: Schedule) -> Results:
    batches = estimates.Batches.of(found.sums[:, 0], plan, schedule)
    return estimates.long_run_rate(found, plan, schedule) | {"departures": batches.departures}


_INVASION_BY_BATCH = Kernel(invader_totals, _with_batches)


def _window_slopes(
    community: Community, values: Values, settings: Settings, entries: list[Entry], window: float, points: int
) -> Results:
    """The mean slope across a window, from runs that share their random numbers. The last axis is the entry."""
    centres = [np.atleast_2d(current(community, values, entry.target.leaf, entry.position)) for entry in entries]
    changes, widths = {}, []
    for k, (entry, centre) in enumerate(zip(entries, centres, strict=True)):
        half, parameter = window * np.where(centre == 0, 1, np.abs(centre)), entry.target.parameter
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
        rise_error = np.sqrt((gaps**2).sum(axis=-1) / ((gaps.shape[-1] - 1) * settings.steps))
    steps = np.diff(rate, axis=-1)
    outliers = np.abs(steps - np.median(steps, axis=-1, keepdims=True))
    jump = (outliers > 5 * np.hypot(error[..., 1:], error[..., :-1]) + 0.5 * np.abs(rise[..., None])).any(axis=-1)
    width = np.stack(np.broadcast_arrays(*widths), axis=-1)
    return {"value": rise / width, "error": rise_error / width, "jump": jump}


def derivatives(
    community: Community, values: Values, settings: Settings, entries: list[Entry], window: float, points: int = POINTS
) -> Results:
    """``rate``, ``rate_se`` and ``rate_status``; and by entry ``value``, ``error``, ``method`` and ``status``."""
    fold = Fold.of(community, values)
    values = {key: fold.fold(value) for key, value in values.items()}
    rates = {
        name: np.broadcast_to(x, fold.cells) for name, x in evaluate(INVASION, community, values, settings).items()
    }
    shape = (*fold.cells, len(entries))
    value, error, method = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int8)
    status = np.repeat(rates["status"][..., None], len(entries), axis=-1)

    edits = [community.edit(entry.key, additive=True) for entry in entries]
    moving = np.array([edit.moves_residents for edit in edits])
    # Tangents settle later than densities, so tapered means leave out the first quarter of the years.
    skipped = 0 if community.structure.random else settings.steps // 4
    late = dataclasses.replace(settings, burn_in=settings.burn_in + skipped, steps=settings.steps - skipped)
    # Apart, because an invader's own parameters need no tangent of the trajectory. Sorted, so that every
    # invader asks for the same kernel.
    for group in (moving, ~moving):
        chosen: Any = sorted((k for k in np.flatnonzero(group) if community.matters(edits[k])), key=edits.__getitem__)
        if chosen:
            nudges = tuple(edits[k] for k in chosen)
            of_weather = any("." in nudge.leaf for nudge in nudges)
            kernel = Kernel(_tangents, _estimate, (nudges,), weight=4, differentiated=True, own_weather=of_weather)
            found = evaluate(kernel, community, values, late)
            value[..., chosen], error[..., chosen] = found["value"], found["error"]

    size = np.stack(
        [np.broadcast_to(np.abs(current(community, values, e.target.leaf, e.position)), fold.cells) for e in entries],
        -1,
    )
    size = np.where(size == 0, 1, size)
    if community.structure.random:
        # Tangents that grow make autodiff noisier than a difference of independent runs.
        sound = error * size <= rates["rate_se"][..., None] / window
    else:
        sound = (error <= 0.05 * np.abs(value)) | (error * size <= max(1e-5, 100 * np.finfo(settings.dtype).eps))
    unsound = ((moving & ~sound) | ~np.isfinite(value)) & np.isfinite(rates["rate"])[..., None]
    for group in (moving, ~moving):
        chosen = np.flatnonzero(group & unsound.any(axis=(0, 1)))
        if len(chosen):
            rows = padded(np.flatnonzero(unsound[..., chosen].any(axis=(1, 2))), fold.cells[0])
            slopes = _window_slopes(
                community, take_rows(values, rows), settings, [entries[k] for k in chosen], window, points
            )
            place = np.ix_(rows, np.arange(fold.cells[1]), chosen)
            use = unsound[place]
            value[place], error[place] = (
                np.where(use, slopes["value"], value[place]),
                np.where(use, slopes["error"], error[place]),
            )
            method[place] = use
            status[place] = np.where(use & slopes["jump"] & (status[place] == Status.OK), Status.JUMP, status[place])

    failed = ~np.isfinite(value) | ~np.isfinite(rates["rate"])[..., None]
    results = {
        "rate": rates["rate"],
        "rate_se": rates["rate_se"],
        "rate_status": rates["status"],
        "value": np.where(failed, np.nan, value),
        "error": np.where(failed, np.nan, error),
        "method": method,
        "status": np.where(failed & (status != Status.UNBOUNDED), np.int8(Status.NOT_FINITE), status),
    }
    return {name: fold.unfold(result) for name, result in results.items()}


def by_target(found: Results, entries: list[Entry], targets: Sequence[Target], weights: Any = 1.0) -> Results:
    """Combine entries into the parameters that were asked for, such as every species' ``a`` together."""
    keys = [entry.key for entry in entries]
    groups = [[keys.index((target.leaf, (index,))) for index in target.entries] for target in targets]
    parts = {"value": found["value"] * weights, "error": found["error"] * np.abs(weights)}
    sums = {name: np.stack([x[..., group].sum(axis=-1) for group in groups], -1) for name, x in parts.items()}
    return sums | {
        name: np.stack([found[name][..., group].max(axis=-1) for group in groups], -1) for name in ("method", "status")
    }
