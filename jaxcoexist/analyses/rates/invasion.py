"""The invasion rate: its kernel, and the pure function that exposes it."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.declared import is_traced
from jaxcoexist.engine.community import Community, TracedModel
from jaxcoexist.engine.estimates.rate import long_run_rate
from jaxcoexist.engine.evaluate import stiff
from jaxcoexist.engine.kernel import Kernel, full_precision
from jaxcoexist.engine.life_cycle import check_life_cycle
from jaxcoexist.engine.loop.averages import Sum, Totals, totals
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.schedule import Schedule
from jaxcoexist.engine.settings import Settings, run_length, seed_words
from jaxcoexist.engine.steppers.base import Moment
from jaxcoexist.engine.timetable import timetables
from jaxcoexist.status import Status


def invader_totals(run: Run, windows: int = 0, differentiated: bool = False) -> Totals:
    def observe(now: Moment, extras: Any, other_year: Any) -> jax.Array:
        return run.of_invader(now.growth)[None]

    plain = not differentiated
    return totals(run, Sum(observe, of_growth=True, windows=windows, history=plain, may_stop=plain, of_invader=True))


INVASION = Kernel(invader_totals, long_run_rate, light=True)


class Rates(NamedTuple):
    rate: jax.Array
    rate_se: jax.Array
    status: jax.Array


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each_invader(plan: Plan, schedule: Schedule, leaves: Any, orders: Any, seed: Any) -> Rates:
    def one(leaves: Any, order: jax.Array) -> Rates:
        inputs = Inputs(leaves, (), order, np.zeros((), int), seed, schedule, {}, {})
        results = long_run_rate(invader_totals(Run(plan, inputs)), plan, schedule)
        return Rates(*(results[name][0, 0] for name in Rates._fields))

    with full_precision():
        return jax.vmap(one)(leaves, orders)


def invasion_rates(
    model: Model, *, steps: int | None = None, burn_in: int | None = None, seed: Any = 0, full_output: bool = False
) -> Any:
    """Each species' long-term growth rate when rare, as a JAX array: the time mean of ln N(t+1)/N(t).

    This is a pure function of the model and the seed, for use under ``jit``, ``vmap`` and ``grad``, in the
    caller's precision (float32 unless ``jax_enable_x64`` is on). A rate that is not finite is NaN. To learn
    whether the residents settled and survived, ask for ``full_output``: a named tuple of ``rate``,
    ``rate_se`` and ``status``. For many parameter values ``sweep`` is far faster than ``vmap``.

    ``jax.grad`` is sound for a species' own parameters, and for all parameters when the residents reach an
    equilibrium, a cycle, or a path that noise makes contract. It is biased when they are quasi-periodic, and
    huge or NaN when they are chaotic. It cannot see a jump, such as a threshold written with ``jnp.where``.
    ``sensitivity`` handles every case and gives errors, so use it for any derivative that you will report.

    >>> import jax, jaxcoexist as jc
    >>> model = jc.models.SeedPredation(G=1, Y=[6, 4], s=0, a=1, sp=0.5, predator=False)
    >>> slope = jax.grad(lambda Y1: jc.invasion_rates(model.replace(Y1=Y1))[0])(5.0)
    >>> round(float(slope), 4)  # the rate is ln(Y1/Y2)
    0.2
    """
    is_default = burn_in is None and steps is None
    burn_in, steps = run_length(model, burn_in, steps)
    settings = Settings(burn_in, steps, 0, "", "", elastic=steps * is_default)
    check_life_cycle(model)
    words, traced = seed_words(seed), TracedModel.of(model)
    groups: dict[Plan, list[Community]] = {}
    for invader in range(len(model.species)):
        community = Community(traced, invader)
        groups.setdefault(community.plan((), burn_in, steps, log_space=True, differentiated=True), []).append(community)
    parts = []
    for plan, communities in groups.items():
        leaves = jax.tree.map(_stack, *(community.leaves for community in communities))
        ((blocking, schedule),) = timetables(plan, communities[0].leaves, (), settings)
        timed, orders = dataclasses.replace(plan, blocking=blocking), np.stack([c.order for c in communities])
        found = _each_invader(timed, schedule, leaves, orders, words)
        # Under jit the status is not known, and compiling the implicit method as well would slow every model.
        if plan.structure.continuous and not is_traced(found) and (found.status == Status.NOT_FINITE).any():
            found = _each_invader(stiff(timed), schedule, leaves, orders, words)
        parts.append(found)
    rates = parts[0] if len(parts) == 1 else jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)
    return rates if full_output else rates.rate


def _stack(*arrays: Any) -> Any:
    return (jnp if isinstance(arrays[0], jax.Array) else np).stack(arrays)
