"""A unit of continuous time for the reference: Diffrax from one event to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.env import Periodic, Steps

_SOLVER_TOLERANCE = 1e-10
# In units of time, so that the solver cannot step over a short season.
LONGEST_STEP = 0.25
#: Events that are closer than this happen together.
INSTANT = 1e-9


def next_time(at: jax.Array, every: jax.Array, time: jax.Array) -> jax.Array:
    """The first of some recurring times that is later than ``time``."""
    return jnp.min(at + every * (jnp.floor((time + INSTANT - at) / every) + 1))


def stops(model: Model) -> list[tuple[jax.Array, jax.Array]]:
    """The steps of schedules, and the turns of waves, which is where a brief season would lie."""
    values = [getattr(model, name) for name in model._parameters()]
    turns = [((0.25 - x.phase) * x.period, x.period / 2) for x in values if isinstance(x, Periodic)]
    return turns + [(x.times, x.period) for x in values if isinstance(x, Steps)]


def integrate(
    equations: Callable[[jax.Array, Arrays], tuple[jax.Array, Arrays]],
    logs: Arrays,
    time: jax.Array,
    end: jax.Array,
    longest_step: float,
) -> tuple[Arrays, jax.Array]:
    """The variables at the end, and the integral of growth until then."""
    import diffrax

    def where_absent(value: float, variables: Arrays) -> Arrays:
        return jax.tree.map(lambda log, x: jnp.where(log == -np.inf, value, x), logs, variables)

    def field(t: Any, y: tuple[Arrays, jax.Array], _: None) -> tuple[Arrays, jax.Array]:
        growth, slopes = equations(t, where_absent(-np.inf, y[0]))
        return where_absent(0, slopes), growth

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Dopri5(),
        time,
        end,
        None,
        (where_absent(0, logs), jnp.zeros_like(logs["N"])),
        stepsize_controller=diffrax.PIDController(_SOLVER_TOLERANCE, _SOLVER_TOLERANCE, dtmax=longest_step),
        throw=False,
    )
    after, growth = jax.tree.map(lambda x: x[-1], solution.ys)
    return where_absent(-np.inf, after), growth
