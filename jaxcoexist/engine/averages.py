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
from jaxcoexist.engine.layout import join
from jaxcoexist.engine.run import Block, Run, during

# Called with the moment, the extra arrays and, if asked for, the model in an unrelated year.
Observer = Callable[[Moment, Any, Any], jax.Array]


class History(NamedTuple):
    """The residents' log densities, for judging whether they settled. Arrays end in (row, column)."""

    # At the start of the averaging and the end of each batch, on the first axis.
    marks: dict[str, jax.Array]
    start: jax.Array
    late_peak: jax.Array
    top: jax.Array
    # The last variables, in the run's layout.
    final: dict[str, Any]


class Totals(NamedTuple):
    # (part, term, row, column), and the total weight of each part.
    sums: jax.Array
    weights: jax.Array
    history: History
    left_range: jax.Array

    @property
    def mean(self) -> jax.Array:
        return self.sums.sum(axis=0) / self.weights.sum()


def totals(
    run: Run,
    observe: Observer,
    extras: Any = None,
    *,
    of_growth: bool = False,
    windows: int = 0,
    unrelated: bool = False,
) -> Totals:
    """Sum a vector of terms over the years after burn-in.

    With ``of_growth`` the terms come from ``run.dynamics.growth`` and their logs are summed. The sums are
    kept for each batch or, with ``windows``, for that many tapered stretches. ``extras`` are arrays that
    end in (row, column).
    """
    plan, schedule = run.plan, run.schedule
    parts = windows or plan.blocking.batches
    take_logs = of_growth and not plan.log_space
    multiply = take_logs and not windows
    neutral, combine = (1.0, operator.mul) if multiply else (0.0, operator.add)
    extras = run.layout.split(jax.tree.map(lambda x: x[..., None, :, :], extras))

    def cell(values: Any, variables: Any, extras: Any, elsewhen: Any) -> jax.Array:
        plain = run.dynamics.on_densities(rules.density, variables) if plan.log_space else variables
        other_year = None if elsewhen is None else plan.structure.build(elsewhen)
        return observe(run.dynamics.moment(values, plain), extras, other_year)

    def add(total: Any, terms: Any, weights: jax.Array | None, length: int) -> Any:
        def one(total: jax.Array, x: jax.Array) -> jax.Array:
            x = fast_log.log(x) if take_logs and not multiply else x
            if weights is not None:
                w = jnp.expand_dims(weights, range(x.ndim - 3))
                x = jnp.where(w > 0, x, 1) if multiply else jnp.where(w > 0, w * x, 0) if plan.blocking.padded else w * x
            # Slices fuse into one pass over the cells, which a reduction does not.
            moments = [lax.slice_in_dim(x, k, k + 1, axis=-3) if x.shape[-3] > 1 else x for k in range(length)]
            return combine(total, functools.reduce(combine, moments))

        return jax.tree.map(one, total, terms)

    first = run.parameters.values(run.first_drivers())
    shapes = jax.eval_shape(run.lift(cell), first, run.start, extras, first if unrelated else None)
    blank = jax.tree.map(lambda x: jnp.full((*x.shape[:-3], 1, *run.cells), neutral, float), shapes)
    # With nothing to share, a year is measured as it is computed, and its exponentials serve twice.
    fused = plan.unrolled and run.cells[1] == 1 and run.samples == 1

    def visit(carry: Any, block: Block) -> Any:
        logs, sums, weight_sums, marks, late_peak, top, failed = carry
        part = schedule.part(block.index, parts)
        weights = schedule.taper(block.index, parts) if windows else block.active.astype(float)
        by_moment = jnp.repeat(weights, run.samples)[:, None, None] if windows or plan.blocking.padded else None
        moments = (block.years[:, None] * run.samples + jnp.arange(run.samples)[None]).ravel()
        elsewhen = run.parameters.values(run.weather.unrelated(moments)) if unrelated else None

        def tally(total: Any, k: jax.Array, values: Any, variables: Any, length: int = 1) -> Any:
            terms = run.lift(cell)(values, variables, extras, during(elsewhen, k, length))
            return add(total, terms, during(by_moment, k, length), length)

        if fused:
            passage = run.advance(logs, block, tally, blank)
            total = passage.total
        else:
            passage = run.advance(logs, block)
            seen = (run.parameters.values(run.moment_drivers(block)), passage.moments)
            length = run.samples if run.samples > 1 else plan.blocking.group

            def group(total: Any, k: jax.Array) -> Any:
                return tally(total, k, *during(seen, k, length), length), None

            starts = jnp.arange(0, len(moments), length)
            total = lax.cond(part >= 0, lambda: lax.scan(group, blank, starts)[0], lambda: blank)

        def deposit(sums: jax.Array, total: jax.Array) -> jax.Array:
            amount = jnp.where(part >= 0, fast_log.log(total) if multiply else total, 0)
            place = jnp.maximum(part, 0)
            return lax.dynamic_update_index_in_dim(sums, lax.dynamic_index_in_dim(sums, place, 0, False) + amount, place, 0)

        batch = schedule.part(block.index, plan.blocking.batches)
        late = schedule.part(block.index, 2) == 1
        return (
            passage.logs,
            jax.tree.map(deposit, sums, total),
            weight_sums.at[jnp.maximum(part, 0)].add(jnp.where(part >= 0, weights.sum(), 0)),
            jax.tree.map(lambda m, x: lax.dynamic_update_index_in_dim(m, x, batch + 1, 0), marks, _densities(run, passage.logs)),
            jax.tree.map(lambda old, new: jnp.where(late, jnp.fmax(old, new), new), late_peak, passage.peak),
            jax.tree.map(jnp.fmax, top, passage.peak),
            failed | passage.left_range,
        )

    start = run.start
    carry = (
        start,
        jax.tree.map(lambda x: jnp.zeros((parts, *x.shape)), blank),
        jnp.zeros(parts),
        jax.tree.map(lambda x: jnp.broadcast_to(x, (plan.blocking.batches + 1, *x.shape)), _densities(run, start)),
        start["N"],
        start["N"],
        jnp.zeros((run.cells[0], 1), bool),
    )
    final, sums, weights, marks, late_peak, top, failed = run.fold(visit, carry)
    sums = _parts_first(sums, plan.unrolled, parts) / run.samples
    history = History(
        {name: _parts_first(x, plan.unrolled, plan.blocking.batches + 1) for name, x in marks.items()},
        *(join(x)[..., 0, :, :] for x in (start["N"], late_peak, top)),
        final,
    )
    return Totals(sums, weights, history, failed)


def _densities(run: Run, variables: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in variables.items() if run.dynamics.is_density(name)}


def _parts_first(x: Any, unrolled: bool, parts: int) -> jax.Array:
    """An accumulator as (part, entry, row, column)."""
    if not unrolled:
        return x.reshape(parts, int(np.prod(x.shape[1:-3])), *x.shape[-2:])
    return jnp.concatenate(x.items, axis=1) if x.items else jnp.zeros((parts, 0, 1, 1))
