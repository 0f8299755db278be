"""Time averages of anything that can be measured in a community, in batches."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.engine import dynamics as rules
from jaxcoexist.engine import fast_log
from jaxcoexist.engine.dynamics import Moment
from jaxcoexist.engine.layout import during, join
from jaxcoexist.engine.run import Block, Run

# Called with the moment, the extra arrays and, if asked for, the model in an unrelated year.
Observer = Callable[[Moment, Any, Any], jax.Array]


class History(NamedTuple):
    """The residents' log densities, for judging whether they settled. Arrays end in (column, row)."""

    # At the start of the averaging and the end of each batch, on the first axis.
    marks: dict[str, Any]
    start: Any
    # The highest in the second half of the averaging.
    late_peak: Any
    # The last year's log growth, in a constant environment.
    pace: Any


class Totals(NamedTuple):
    # (part, term, column, row), and the total weight of each part.
    sums: Any
    # Only for tapered windows; a batch's weight is its length.
    weights: Any
    history: History
    left_range: Any


def totals(
    run: Run,
    observe: Observer,
    extras: Callable[[Any], Any] = lambda batch: None,
    *,
    of_growth: bool = False,
    windows: int = 0,
    unrelated: bool = False,
) -> Totals:
    """Sum a vector of terms over the years after burn-in.

    With ``of_growth`` the terms come from ``run.dynamics.growth`` and their logs are summed. The sums are
    kept for each batch or, with ``windows``, for that many tapered stretches. ``extras(batch)`` gives
    the observer further arrays, which end in (column, row).
    """
    plan, schedule = run.plan, run.schedule
    parts = windows or plan.blocking.batches
    take_logs = of_growth and not plan.log_space
    multiply = take_logs and not windows
    neutral, combine = (1.0, operator.mul) if multiply else (0.0, operator.add)

    def extras_in(batch: Any) -> Any:
        return run.layout.split(jax.tree.map(lambda x: x[..., None, :, :], extras(batch)))

    def cell(values: Any, variables: Any, extras: Any, elsewhen: Any) -> jax.Array:
        plain = run.dynamics.on_densities(rules.density, variables) if plan.log_space else variables
        other_year = None if elsewhen is None else plan.structure.build(elsewhen)
        return observe(run.dynamics.moment(values, plain), extras, other_year)

    def add(total: Any, terms: Any, weights: jax.Array | None, length: int) -> Any:
        def one(total: jax.Array, x: jax.Array) -> jax.Array:
            if weights is not None:
                w = jnp.expand_dims(weights, range(x.ndim - 3))
                x = jnp.where(w > 0, x, 1.0 if take_logs else 0.0) if plan.blocking.padded else x
                x = x if not windows else fast_log.weighted_log(x, w) if take_logs else w * x
            # Slices fuse into one pass over the cells, which a reduction does not.
            moments = [lax.slice_in_dim(x, k, k + 1, axis=-3) if x.shape[-3] > 1 else x for k in range(length)]
            return combine(total, functools.reduce(combine, moments))

        return jax.tree.map(one, total, terms)

    first = run.parameters.values(run.first_drivers())
    shapes = jax.eval_shape(run.lift(cell), first, run.start, extras_in(0), first if unrelated else None)
    blank = jax.tree.map(lambda x: jnp.full((*x.shape[:-3], 1, run.columns, run.rows), neutral, float), shapes)
    # With nothing to share, a year is measured as it is computed, and its exponentials serve twice.
    fused = plan.unrolled and run.columns == 1 and run.samples == 1

    def visit(carry: Any, block: Block) -> Any:
        logs, sums, weight_sums, marks, late_peak, failed = carry
        averaging = block.number >= schedule.burn_blocks
        part, batch = (schedule.part(block.number, count) for count in (parts, plan.blocking.batches))
        weights = schedule.taper(block.number, parts, len(block.years)) if windows else block.active.astype(float)
        by_moment = jnp.repeat(weights, run.samples)[:, None, None] if windows or plan.blocking.padded else None
        moments = (block.years[:, None] * run.samples + jnp.arange(run.samples)[None]).ravel()
        given = extras_in(batch)
        elsewhen = run.parameters.values(run.weather.unrelated(moments)) if unrelated else None

        if fused:

            def tally(total: Any, k: jax.Array, values: Any, variables: Any) -> Any:
                terms = run.lift(cell)(values, variables, given, during(elsewhen, k, 1))
                return add(total, terms, during(by_moment, k, 1), 1)

            passage = run.advance(logs, block, tally, blank)
            total = passage.total
        else:
            passage = run.advance(logs, block)
            values = run.parameters.values(run.moment_drivers(block))
            shared, terms = run.layout.staged(cell, run.bounds, (values, passage.moments, given, elsewhen))
            length = run.samples if run.samples > 1 else plan.blocking.group
            groups = len(moments) // length

            # Each group's inputs are cut out a turn ahead. Cut in the same pass, they stop it vectorising.
            def group(k: jax.Array, carry: Any) -> Any:
                total, (inputs, weights) = carry
                return add(total, terms(inputs), weights, length), during((shared, by_moment), k + 1, length)

            first = (blank, during((shared, by_moment), 0, length))
            total = lax.fori_loop(0, groups if run.reversible else jnp.where(averaging, groups, 0), group, first)[0]

        def deposit(sums: jax.Array, total: jax.Array) -> jax.Array:
            amount = jnp.where(averaging, fast_log.log(total) if multiply else total, 0)
            return put(
                sums, lax.dynamic_index_in_dim(sums, part, 0, False, allow_negative_indices=False) + amount, part
            )

        late = averaging & (2 * batch + 1 >= plan.blocking.batches)
        return (
            passage.logs,
            jax.tree.map(deposit, sums, total),
            weight_sums.at[part].add(weights.sum()) if windows else None,
            jax.tree.map(lambda m, x: put(m, x, batch + averaging), marks, _densities(run, passage.logs)),
            jax.tree.map(lambda old, new: jnp.where(late, jnp.fmax(old, new), new), late_peak, passage.peak),
            failed | passage.left_range,
        )

    start = run.start
    carry = (
        start,
        jax.tree.map(lambda x: jnp.zeros((parts, *x.shape)), blank),
        jnp.zeros(parts) if windows else None,
        jax.tree.map(lambda x: jnp.broadcast_to(x, (plan.blocking.batches + 1, *x.shape)), _densities(run, start)),
        start["N"],
        jnp.zeros((1, run.rows), bool),
    )
    final, sums, weights, marks, late_peak, failed = run.fold(visit, carry)
    pace = None
    if not plan.structure.varying:
        values = run.parameters.values({}, residents_only=True)
        pace = run.lift(run.dynamics.resident_log_growth)(values, run.dynamics.on_densities(rules.density, final))
    history = History(
        {name: _parts_first(x, plan.unrolled, plan.blocking.batches + 1) for name, x in marks.items()},
        *jax.tree.map(lambda x: x[..., 0, :, :], join((start["N"], late_peak, pace))),
    )
    sums = _parts_first(sums, plan.unrolled, parts)
    return Totals(sums / run.samples if run.samples > 1 else sums, weights, lax.stop_gradient(history), failed)


def put(array: jax.Array, update: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, update, index, 0, allow_negative_indices=False)


def _densities(run: Run, variables: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in variables.items() if run.dynamics.is_density(name)}


def _parts_first(x: Any, unrolled: bool, parts: int) -> jax.Array:
    """An accumulator as (part, entry, column, row)."""
    if not unrolled:
        return x.reshape(parts, int(np.prod(x.shape[1:-3])), *x.shape[-2:])
    return jnp.concatenate(x.items, axis=1) if x.items else jnp.zeros((parts, 0, 1, 1))
