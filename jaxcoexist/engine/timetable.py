"""The years that a cell is really run for, so that it averages over whole periods of its own forcing."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.schedule import (
    BATCHES,
    BLOCKS_AN_UNEVEN_BATCH,
    CYCLES_A_BELL,
    Schedule,
    Ticks,
    dividing_block,
    round_block,
)
from jaxcoexist.engine.settings import BURN_IN_PERIODS, MOST_STEPS, RUN_ON, Settings
from jaxcoexist.engine.symbolic import timing
from jaxcoexist.engine.symbolic.variables import uses
from jaxcoexist.env import Series
from jaxcoexist.numerics.arrays import Array

# A differential equation is stopped this often in the averaged time, to be compared with its earlier states.
_TICKS = 200
# The solver has so many steps for each tick, so a very long run has more: one in this many units of time, or cycles.
_MOST_TICKS, _UNITS_A_TICK, _CYCLES_A_TICK = 20_000, 1000, 100
# A cycle that ends with a block within this many blocks is noticed when it returns, and then its mean is exact.
_SOON = 20
# Enough to see a cycle of 32 periods twice over.
_PERIODS_SEEN = 64
# Years are a whole number of periods if they differ from one by less than this share, which rounding can explain.
_WHOLE = 1e-14


def _is_whole(years: Array, periods: Sequence[float]) -> bool:
    cycles = np.divide.outer(years, periods)
    return bool(np.all(np.abs(cycles - np.round(cycles)) <= _WHOLE * cycles))


def _has_calendar(plan: Plan) -> bool:
    """Whether a clock or a replayed record may drive a cycle, whose phase no noise would disturb."""
    replayed = any(spec.varies_as(Series) and not spec.resampled for spec in plan.structure.specs)
    return replayed or bool(uses(plan.equations).clocks)


def _longest_block(plan: Plan) -> int:
    """A product of yearly factors must stay within the range of the float."""
    return 100 if jax.dtypes.canonicalize_dtype(float) == np.float64 and not plan.structure.continuous else 10


def _as_asked(plan: Plan, settings: Settings) -> Schedule:
    burn_in, steps = settings.burn_in, settings.steps
    block, longest = dividing_block(burn_in, steps, _longest_block(plan)), steps // (BATCHES * BLOCKS_AN_UNEVEN_BATCH)
    if block > longest > 0 and _has_calendar(plan):
        block = dividing_block(burn_in, steps, longest)
    return Schedule(burn_in, steps, block)


def _free(settings: Settings, period: float | None) -> Schedule:
    """Ticks that are whole periods of the model as given. A cell with another period rounds them to its own."""
    if period is None:
        count = min(settings.steps, max(_TICKS, settings.steps // _UNITS_A_TICK), _MOST_TICKS)
        tick = settings.steps / count
    else:
        cycles = max(1, round(settings.steps / period))
        each = math.ceil(cycles / min(max(_TICKS, cycles // _CYCLES_A_TICK), _MOST_TICKS))
        count, tick = round(cycles / each), each * period
    burn_in = math.ceil(settings.burn_in / tick * (1 - _WHOLE))
    # If the shortened runs have not settled, the start misled, and the last run is as long as it says.
    shortens = settings.steps <= RUN_ON[0] * settings.steps_unit
    ticks = Ticks(settings.burn_in / max(burn_in, 1), tick, float(settings.elastic), float(settings.elastic * shortens))
    return Schedule(burn_in, count, block=1, ticks=ticks)


def _by_period(settings: Settings, period: float) -> Schedule:
    """Some single periods, after the whole run. In powers of two, so that cells with other periods are run together."""
    cycles = min(max((settings.burn_in + settings.steps) / period, 1), _MOST_TICKS)
    return Schedule(2 ** math.ceil(math.log2(cycles)), _PERIODS_SEEN, block=1, ticks=Ticks(0.0, 0.0, 0.0, 0.0))


def _yearly(plan: Plan, settings: Settings, periods: Sequence[float]) -> Schedule:
    """With noise, whole periods to the nearest year are enough. Without it, a bell makes any period whole."""
    asked, longest, steps = _as_asked(plan, settings), max(periods), settings.steps
    edges = asked.lengths(asked.batches)
    is_brief = steps < max(longest, BATCHES) and not settings.steps_unit
    if is_brief or _is_whole(edges, periods):
        return asked
    returns = any(_is_whole(k * asked.block, periods) for k in range(1, _SOON + 1))
    if _is_whole(steps, periods) and steps >= BATCHES * longest and (plan.structure.random or returns):
        return asked
    if plan.structure.random:
        steps = round(longest * max(BATCHES, math.ceil(steps / longest)))
    else:
        # In powers of two, so that cells with different periods are run together.
        steps *= 2 ** max(0, math.ceil(math.log2(BATCHES * (CYCLES_A_BELL * longest + _longest_block(plan)) / steps)))
    burn_in = settings.burn_in
    if settings.burn_in_unit and round(BURN_IN_PERIODS * longest) > burn_in:
        burn_in *= 2 ** math.ceil(math.log2(BURN_IN_PERIODS * longest / burn_in))
    if burn_in + steps > MOST_STEPS:
        return asked
    return Schedule(burn_in, steps, round_block(steps, _longest_block(plan)), belled=not plan.structure.random)


def schedules(
    plan: Plan, leaves: Mapping[str, Array], arrays: Sequence[Float[np.ndarray, "row column"]], settings: Settings
) -> dict[Schedule, np.ndarray | None]:
    """Each schedule and the rows that keep it, which is None for all. There is an array for each override."""

    def as_given(name: str) -> Array:
        return leaves[name].reshape(1, -1)

    def in_each_row(name: str) -> Array:
        values = as_given(name)
        for override, array in zip(plan.overrides, arrays, strict=True):
            if override.leaf == name:
                values = np.where(np.isin(np.arange(values.shape[1]), override.entries), array[:, :1], values)
        return values

    structure, periods = plan.structure, timing.periods(plan.equations, in_each_row)

    def cut(schedule: Schedule) -> Schedule:
        unknown_period = _has_calendar(plan) or not (structure.random or periods)
        return dataclasses.replace(schedule, uneven=unknown_period and not schedule.belled)

    by_period = plan.mode.by_period and bool(periods)
    if structure.continuous and not (structure.irregular or plan.mode.regular or by_period):
        given = timing.periods(plan.equations, as_given)
        return {cut(_free(settings, float(np.max(given)) if given else None)): None}
    if plan.mode.regular or not periods:
        return {cut(_as_asked(plan, settings)): None}
    kinds, kind_of_row = np.unique(np.stack(np.broadcast_arrays(*periods), -1), axis=0, return_inverse=True)
    groups: dict[Schedule, list[int]] = {}
    for number, own in enumerate(kinds):
        schedule = _by_period(settings, own.max()) if by_period else cut(_yearly(plan, settings, own.tolist()))
        groups.setdefault(schedule, []).append(number)
    return {one: np.flatnonzero(np.isin(kind_of_row, its)) if len(groups) > 1 else None for one, its in groups.items()}
