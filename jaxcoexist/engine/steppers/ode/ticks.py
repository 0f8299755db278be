"""How long a tick is in one cell: whole periods of its forcing, and long enough for its populations to move."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine import equations
from jaxcoexist.engine.schedule import Ticks
from jaxcoexist.engine.steppers.ode.system import Scalar, joined, spare

if TYPE_CHECKING:
    from jaxcoexist.engine.steppers.flows import FlowStepper

# A default run holds so many e-foldings of the slowest resident. Outside the first and last, it is made the middle.
_FEWEST_FOLDS, _USUAL_FOLDS, _MOST_FOLDS = 10, 500, 10**5
# A tick is not lengthened beyond this many cycles of the fastest forcing, each of which must be solved.
_MOST_CYCLES = 100
# Periods are in step if this many of the longest, or fewer, hold a whole number of each.
_MOST_MULTIPLE = 12


def _speed(stepper: FlowStepper, values: Arrays) -> Scalar:
    """The slowest resident's rate at the model's start or, if that is more, with everything halved."""
    start = equations.initial(stepper.plan.structure.build(values))
    start["N"] = stepper.of_residents(start["N"])
    rates = (stepper.as_written(values, jax.tree.map(lambda x, k=k: k * x, start)).growth for k in (1, 0.5))
    speeds = jnp.maximum(*(jnp.abs(stepper.of_residents(rate)) for rate in rates))
    return joined([jnp.full(1, np.inf), jnp.where(speeds > 0, speeds, np.inf)]).min()


def _unit(stepper: FlowStepper, values: Arrays, ticks: Ticks, periods: Sequence[Scalar]) -> Scalar:
    """The factor by which a run of default length is stretched, so that no unit of time is too short or too long."""
    if stepper.uses.clocks:
        return jnp.ones(())
    speed = _speed(stepper, values)
    slow = (ticks.may_lengthen > 0) & (speed * ticks.may_lengthen < _FEWEST_FOLDS)
    fast = (speed < np.inf) & (speed * ticks.may_shorten > _MOST_FOLDS)
    unit = jnp.where(slow | fast, _USUAL_FOLDS / (speed * ticks.may_lengthen), 1)
    for period in periods:
        unit = jnp.minimum(unit, jnp.maximum(1, _MOST_CYCLES * period / ticks.steps))
    return lax.stop_gradient(unit)


def is_whole(time: Scalar, periods: Sequence[Scalar]) -> jax.Array:
    return functools.reduce(jnp.logical_and, (spare(time / period)[1] == 0 for period in periods), jnp.ones((), bool))


def _common(periods: Sequence[Scalar]) -> Scalar:
    """The period of all together or, if they have none that is short, the longest."""
    longest, multiple = functools.reduce(jnp.maximum, periods), jnp.ones(())
    for k in range(_MOST_MULTIPLE if len(periods) > 1 else 0, 0, -1):
        multiple = jnp.where(is_whole(k * longest, periods), k, multiple)
    return multiple * longest


def lengths(stepper: FlowStepper, values: Arrays, ticks: Ticks, periods: Sequence[Scalar]) -> tuple[Scalar, Scalar]:
    """Of a tick in the burn-in, and after it."""
    unit = _unit(stepper, values, ticks, periods)
    if not periods:
        return unit * ticks.burn_in, unit * ticks.steps
    period = _common(periods)
    tick = period * lax.stop_gradient(jnp.maximum(1, jnp.floor(unit * ticks.steps / period + 0.5)))
    return tick, tick
