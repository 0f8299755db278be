"""The invasion rate: its job, and the pure function that exposes it."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence

import jax

from jaxcoexist.analyses import selection
from jaxcoexist.contract.model import Model
from jaxcoexist.engine import (
    INVADER_GROWTH,
    Batches,
    Community,
    Job,
    Moment,
    Rates,
    Results,
    Run,
    Settings,
    Sum,
    Terms,
    TracedModel,
    check_life_cycle,
    conserved_total,
    hidden_part,
    long_run_rate,
    rates_in_jax,
    rounding,
    run_length,
    seed_words,
)


def invader_rate(run: Run) -> Results:
    return run.estimate(INVADER_GROWTH, long_run_rate)


def _rate_by_batch(run: Run) -> Results:
    """Also its plain ``mean``, whose chance part cancels between runs that share their years.

    The norm of the ``departures`` is the error of that mean, and likewise for any sum of multiples of such means.
    """
    found = run.checked(run.totals(INVADER_GROWTH))
    batches = Batches.of(found.sums[:, 0], run.schedule, run.spread)
    scale = (max(len(batches.lengths) - 1, 1) * run.schedule.steps) ** 0.5
    return long_run_rate(found, run.plan, run.schedule, run.spread) | {
        "mean": batches.mean,
        "departures": run.spread(batches.departures) / scale,
        "numerical_error": found.numerical_error + rounding(batches.mean),
    }


def growth_of_all(now: Moment) -> Terms:
    return now.growth


INVASION = Job(invader_rate, interpolates=True)
INVASION_BY_BATCH = Job(_rate_by_batch, interpolates=True)
EVERY_GROWTH = Sum(growth_of_all, of_growth=True)


def invasion_rates(
    model: Model,
    *,
    steps: int | None = None,
    burn_in: int | None = None,
    seed: int | jax.Array = 0,
    full_output: bool = False,
    invaders: Hashable | Sequence[Hashable] = None,
) -> jax.Array | Rates:
    """Each species' long-term growth rate when rare, as a JAX array: the time mean of ln N(t+1)/N(t).

    This is a pure function of the model and the seed, for use under ``jit``, ``vmap`` and ``grad``, in the
    caller's precision (float32 unless ``jax_enable_x64`` is on). A rate that failed is NaN. To learn
    whether the residents settled and survived, ask for ``full_output``: a named tuple of ``rate``,
    ``rate_se`` and ``status``. For many parameter values ``sweep`` is far faster than ``vmap``.
    ``invaders`` limits the work to some species. ``seed`` is a whole number or a key from ``jax.random.key``.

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
    chosen, traced = selection.invaders_of(model, invaders)[0], TracedModel.of(model)
    communities = [Community(traced, invader) for invader in chosen]
    for doubt in dict.fromkeys(filter(None, [conserved_total(traced, {}), *map(hidden_part, communities)])):
        warnings.warn(doubt, stacklevel=2)
    rates = rates_in_jax(communities, settings, seed_words(seed))
    return rates if full_output else rates.rate
