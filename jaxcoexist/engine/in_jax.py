"""Invasion rates as a pure function of JAX, for ``jit``, ``vmap`` and ``grad``: the same process, in ``lax.scan``."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxcoexist.contract.model import Arrays
from jaxcoexist.declared import is_traced
from jaxcoexist.engine.backends.interface import Span
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.estimates.rate import long_run_rate
from jaxcoexist.engine.forcing.memory import memory
from jaxcoexist.engine.forcing.parameters import Year
from jaxcoexist.engine.forcing.years import Years
from jaxcoexist.engine.observers import Block, Extremes, Failures, Squares, Sums, Turns
from jaxcoexist.engine.plan import Cell, Mode, Plan
from jaxcoexist.engine.processes import Simulation, State
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.settings import Settings
from jaxcoexist.engine.summing import Start, totals_of
from jaxcoexist.engine.timeline import Timeline, in_precision
from jaxcoexist.engine.timetable import schedules
from jaxcoexist.engine.totals import INVADER_GROWTH, Totals
from jaxcoexist.numerics.arrays import Array, Tree
from jaxcoexist.status import Status


class Rates(NamedTuple):
    rate: jax.Array
    rate_se: jax.Array
    status: jax.Array


def rates_in_jax(communities: Sequence[Community], settings: Settings, seed: Array) -> Rates:
    """For each community's invader. They all belong to one model."""
    groups: dict[Plan, list[int]] = {}
    for number, community in enumerate(communities):
        groups.setdefault(community.plan((), Mode(log_space=True, reversible=True)), []).append(number)
    parts = [_robustly(plan, [communities[k] for k in group], settings, seed) for plan, group in groups.items()]
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)


def _robustly(plan: Plan, communities: list[Community], settings: Settings, seed: Array) -> Rates:
    dynamics_for(plan).check()
    (schedule,) = schedules(plan, communities[0].leaves, (), settings)
    found = _alike(plan, schedule, communities, seed)
    # Under jit the status is not known, and compiling the implicit method as well would slow every model.
    if plan.robust() != plan and not is_traced(found) and (found.status == Status.NOT_FINITE).any():
        return _alike(plan.robust(), schedule, communities, seed)
    return found


def _alike(plan: Plan, schedule: Schedule, communities: list[Community], seed: Array) -> Rates:
    """Invaders that differ only in the order of the species."""
    model, orders = communities[0].model, np.stack([community.order for community in communities])
    leaves = {name: in_precision(x if is_traced(x) else np.asarray(x, float)) for name, x in model.leaves.items()}

    def rates(leaves: Arrays, seed: Array) -> Rates:
        timeline = Timeline(schedule, Years(plan, leaves, np.arange(plan.structure.count), seed))
        span = timeline.span(range(timeline.burn_in.start, timeline.batches[-1].stop))
        return _each_invader(plan, schedule, leaves, span, orders)

    return (_in_forward_mode(rates) if plan.structure.continuous else rates)(leaves, seed)


def _in_forward_mode(function: Callable[[Arrays, Array], Rates]) -> Callable[[Arrays, Array], Rates]:
    """Let ``jax.grad`` through an adaptive solver, by forming the Jacobian for the leaves that it asks about."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Arrays, Array], tangents: tuple[Arrays, Array]) -> tuple[Rates, Rates]:
        (leaves, seed), moved = primals, {k: x for k, x in tangents[0].items() if not isinstance(x, SymbolicZero)}

        def both(changed: Arrays) -> tuple[jax.Array, Rates]:
            found = function(leaves | changed, seed)
            return found.rate, found

        slopes, found = jax.jacfwd(both, has_aux=True)({name: leaves[name] for name in moved})
        change = sum((jnp.tensordot(slopes[name], x, x.ndim) for name, x in moved.items()), jnp.zeros_like(found.rate))
        none: Array = np.zeros(change.shape, jax.dtypes.float0)
        return found, Rates(change, jnp.zeros_like(change), none)

    return wrapped


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each_invader(plan: Plan, schedule: Schedule, leaves: Arrays, span: Span, orders: jax.Array) -> Rates:
    def one(order: jax.Array) -> Rates:
        drivers = {spec.name: spec.in_order(span.years.drivers[spec.name], order) for spec in plan.structure.varying}
        cell = Cell.of(plan, leaves, order, {name: x[0] for name, x in drivers.items()}, schedule.ticks)
        lengths = memory(plan.structure, schedule, lambda name: leaves[name].reshape(1, 1))
        years = span.years._replace(drivers=drivers)
        totals = _totals(plan, schedule, jax.tree.map(jnp.asarray, cell), years, span.blocks, lengths)
        results = long_run_rate(totals, plan, schedule)
        return Rates(*(results[name][0, 0] for name in Rates._fields))

    # A GPU would otherwise multiply float32 matrices in TF32, which keeps three digits.
    with jax.default_matmul_precision("highest"):
        return jax.vmap(one)(orders)


def _totals(plan: Plan, schedule: Schedule, cell: Cell, years: Year, blocks: Block, memory: Array) -> Totals:
    observers: tuple[type, ...] = (Sums, Failures, Extremes, *[Turns] * dynamics_for(plan).has_turns)
    observers += (Squares,) * plan.structure.random
    simulation = Simulation(plan, observers, INVADER_GROWTH.observe, of_growth=True, weighted=schedule.belled)
    numbers = np.arange(schedule.first_block, schedule.first_blocks(1)[-1])
    times = schedule.burn_in + numbers[:, None] * schedule.block + np.arange(schedule.block)
    is_real = (times >= 0) & (times < schedule.years)

    # Stacking a year's intermediate values takes longer, to compile and to run, than working them out again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def year(carry: State, now: tuple[Year, jax.Array]) -> tuple[State, None]:
        after, _ = simulation.step(carry, cell, now[0])
        return after if is_real.all() else jax.tree.map(functools.partial(jnp.where, now[1]), after, carry), None

    # Reverse mode then keeps one state a block, and not one a year.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(carry: State, now: tuple[Year, jax.Array, Block]) -> tuple[State, Tree]:
        carry = simulation.close(lax.scan(year, carry, now[:2])[0], cell, now[2])
        return carry, simulation.summary(carry)

    def by_block(x: jax.Array) -> jax.Array:
        missing = int(np.argmax(is_real[0])), int(np.argmax(is_real[-1, ::-1]))
        return jnp.pad(x, [missing, *[(0, 0)] * (x.ndim - 1)], "edge").reshape(*times.shape, *x.shape[1:])

    first = simulation.start(cell)
    last, kept = lax.scan(block, first, (jax.tree.map(by_block, years), is_real, blocks))
    ends = schedule.first_blocks(schedule.batches) - schedule.first_block
    start, failed = simulation.summary(first), simulation.observed(last, Failures)
    summaries = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest])[ends][..., None, None], start, kept)
    levels = simulation.observed(first, Extremes).shared.end[..., None, None]
    weights = in_precision(schedule.lengths(schedule.batches).astype(float))
    return totals_of(simulation, summaries, Start(levels, memory), schedule, weights, failed.shared | failed.own)
