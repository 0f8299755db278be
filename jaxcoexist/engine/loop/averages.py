"""Sums over time of anything that can be measured in a community, in batches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine.forcing.years import Block
from jaxcoexist.engine.loop import recurrence
from jaxcoexist.engine.loop.recurrence import Recurrence
from jaxcoexist.engine.loop.run import Run, get, put
from jaxcoexist.engine.plan import Array
from jaxcoexist.engine.steppers.base import Moment, Passage, State
from jaxcoexist.engine.steppers.measure import Measure

# Called with the moment, the extra arrays and, if asked for, the model in an unrelated year.
Observer = Callable[[Moment, Any, Model | None], jax.Array]


class History(NamedTuple):
    """The stepper's levels through a run, for judging whether it settled. The first stretch is the burn-in."""

    high: Float[Array, "stretch variable 1 row"]
    low: Float[Array, "stretch variable 1 row"]
    # At the end of each stretch.
    end: Float[Array, "stretch variable 1 row"]
    first: Float[Array, "variable 1 row"]
    last: Float[Array, "variable 1 row"]
    # The highest less the lowest in the last block that was run.
    last_width: Float[Array, "variable 1 row"]
    # Rows that came back to an earlier state. Their stretches may not have been run.
    returned: Bool[Array, "1 row"]
    # In those rows, the highest on the way back.
    cycle_peak: Float[Array, "variable 1 row"]
    # The environment's, in steps.
    memory: Float[Array, "1 row"]


class Totals(NamedTuple):
    sums: Float[Array, "part term column row"]
    # Only for tapered windows; a batch's weight is its length.
    weights: Float[Array, " part"] | None
    history: History | None
    left_range: Bool[Array, "1 row"]
    # Rows that were left for another call, because many of their neighbours had finished.
    unfinished: Bool[Array, "1 row"]
    # The most that a solver's own error may have added to the mean of growth in any block.
    solver_error: Float[Array, "column row"] | None = None


class _Tally(NamedTuple):
    state: State
    sums: jax.Array
    weights: jax.Array | None
    # The highest, the negative of the lowest and the last of each stretch, in one array, which compiles faster.
    stretches: Float[jax.Array, "stretch 3 variable 1 row"] | None
    last_width: jax.Array | None
    left_range: jax.Array
    recurrence: Recurrence | None
    solver_error: jax.Array | None


@dataclass(frozen=True)
class Sum:
    """What to sum over the years after the burn-in."""

    observe: Observer
    # Gives the observer further arrays for each batch, which end in (column, row).
    extras: Callable[[jax.Array], Any] = lambda batch: None
    # The terms are growth in the plan's terms, and their logs are summed.
    of_growth: bool = False
    # Keep this many tapered stretches instead of the batches.
    windows: int = 0
    unrelated: bool = False
    history: bool = True
    # Derivatives settle later than the state does, so a sum that is differentiated must run to its end.
    may_stop: bool = True
    # The one term is the invader's growth, which a stepper may have a quicker way to find.
    of_invader: bool = False


def totals(run: Run, what: Sum) -> Totals:
    parts, batches = what.windows or run.plan.blocking.batches, run.plan.blocking.batches
    measure_in, count = _measures(run, what)
    levels = lax.stop_gradient(run.stepper.levels(run.start))
    sums = jnp.zeros((count, run.cells.columns, run.cells.rows))
    stops = what.may_stop and not (what.windows or what.unrelated) and recurrence.applies(run)

    def visit(tally: _Tally, block: Block) -> _Tally:
        measure = measure_in(block)
        if tally.recurrence is not None and run.plan.blocking.free:
            block = block._replace(resting=tally.recurrence.resting(run, block))
        passage = run.advance(tally.state, block, measure)
        part, amount = run.schedule.part(block.number, parts), jnp.where(measure.wanted, passage.observed, 0)
        after = run.stepper.levels(lax.stop_gradient(passage.state))
        stretch = run.schedule.part(block.number, batches) + measure.wanted
        return _Tally(
            passage.state,
            put(tally.sums, get(tally.sums, part) + amount, part),
            None if tally.weights is None else tally.weights.at[part].add(_weights(run, what, block).sum()),
            None if tally.stretches is None else _extend(tally.stretches, stretch, passage, after),
            None if tally.last_width is None else _width(tally.last_width, block, passage),
            tally.left_range | passage.left_range,
            None
            if tally.recurrence is None
            else tally.recurrence.after(run, block, (tally.state, passage.state), passage.high, amount),
            None
            if tally.solver_error is None or passage.solver_error is None
            else jnp.fmax(tally.solver_error, jnp.where(measure.wanted, passage.solver_error, 0)),
        )

    unseen = jnp.concatenate(
        [jnp.stack([levels, -levels, levels])[None], jnp.full((batches, 3, *levels.shape), -np.inf)]
    )
    start = _Tally(
        run.start,
        jnp.zeros((parts, *sums.shape)),
        jnp.zeros(parts) if what.windows else None,
        unseen if what.history else None,
        jnp.zeros_like(levels) if what.history else None,
        jnp.zeros((1, run.cells.rows), bool),
        Recurrence.start(levels, sums, lax.stop_gradient(run.stepper.detail(run.start))) if stops else None,
        jnp.zeros(sums.shape[1:]) if run.plan.structure.continuous else None,
    )
    return _totals(run, run.fold(visit, start, _is_done if stops else None), levels)


def _width(earlier: jax.Array, block: Block, passage: Passage) -> jax.Array:
    width = passage.high - passage.low
    return width if block.resting is None else jnp.where(block.resting, earlier, width)


def _is_done(tally: _Tally) -> jax.Array:
    assert tally.recurrence is not None
    return tally.recurrence.done


def _extend(stretches: jax.Array, stretch: jax.Array, passage: Passage, end: jax.Array) -> jax.Array:
    seen = jnp.stack([passage.high, jnp.where(passage.low == -np.inf, -np.inf, -passage.low), end])
    is_extreme = np.array([True, True, False]).reshape(3, 1, 1, 1)
    return put(stretches, jnp.where(is_extreme, jnp.fmax(get(stretches, stretch), seen), seen), stretch)


def _totals(run: Run, tally: _Tally, first: jax.Array) -> Totals:
    sums, returned = tally.sums, jnp.zeros_like(tally.left_range)
    unfinished = returned
    if (cycle := tally.recurrence) is not None:
        # Every batch of a row that returned has the mean of its whole cycles.
        lengths = jnp.diff(run.schedule.edges(len(sums), run.plan.blocking.years)).astype(float)
        returned, unfinished = cycle.returned, cycle.done & ~cycle.returned
        sums = jnp.where(returned, lengths[:, None, None, None] * (cycle.sums / cycle.steps), sums)
    history = None
    if tally.stretches is not None and tally.last_width is not None:
        high, low, end = jnp.moveaxis(tally.stretches, 1, 0)
        last = run.stepper.levels(tally.state)
        peak = last if cycle is None else cycle.peak
        history = lax.stop_gradient(
            History(high, -low, end, first, last, tally.last_width, returned, peak, run.forcing.memory())
        )
    return Totals(sums, tally.weights, history, tally.left_range, unfinished, tally.solver_error)


def _weights(run: Run, what: Sum, block: Block) -> Float[jax.Array, " year"]:
    if run.plan.blocking.tapered and not what.windows:
        return run.schedule.bell(block.number, run.plan.blocking.batches, len(block.years))
    return (
        run.schedule.taper(block.number, what.windows, len(block.years)) if what.windows else block.active.astype(float)
    )


def _measures(run: Run, what: Sum) -> tuple[Callable[[Block], Measure], int]:
    """Each block's measure, and its number of terms."""
    plan, parameters, samples = run.plan, run.forcing.parameters, run.stepper.samples

    def terms(
        values: Arrays, variables: Arrays, extras: Any, unrelated: Arrays | None, pulse: int | None = None
    ) -> jax.Array:
        other_year = None if unrelated is None else plan.structure.build(unrelated)
        now = run.stepper.moment(values, variables)
        return what.observe(now if pulse is None else run.stepper.in_pulse(now, pulse), extras, other_year)

    def measure_in(block: Block) -> Measure:
        extras = what.extras(run.schedule.part(block.number, plan.blocking.batches))
        weighted = what.windows or plan.blocking.padded
        return Measure(
            terms,
            count,
            run.cells.layout.split(jax.tree.map(lambda x: x[..., None, :, :], extras)),
            parameters.values(run.forcing.unrelated(block.years, samples)) if what.unrelated else None,
            _weights(run, what, block).repeat(samples)[:, None, None] if weighted else None,
            of_factors=what.of_growth and not plan.log_space,
            tapered=bool(what.windows) or plan.blocking.tapered,
            wanted=block.number >= run.schedule.burn_blocks,
            in_pulse=terms if what.of_growth else None,
            of_invader=what.of_invader,
        )

    def of_one_cell(tree: Any, cell_axes: int) -> Any:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-cell_axes], x.dtype), tree)

    values = {form.name: jax.ShapeDtypeStruct(form.shape, jnp.result_type(float)) for form in plan.structure.forms}
    extras = of_one_cell(jax.eval_shape(what.extras, jnp.zeros((), int)), 2)
    (count,) = jax.eval_shape(
        terms, values, of_one_cell(run.start, 3), extras, values if what.unrelated else None
    ).shape
    return measure_in, count
