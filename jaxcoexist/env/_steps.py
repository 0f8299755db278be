"""A schedule of seasons, each with a constant value."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.declared import Parameter, is_traced, shared
from jaxcoexist.env._base import Cycle

# A year that is this near to a step, in units of its own rounding, is on the step.
_ROUNDINGS = 4
_MOST_FUZZ = 0.01


class Steps(Cycle):
    """``Steps(values, times, period)``: each value holds from its time until the next, in every period.

    ``values`` has one row a season. The last season runs on into the next period, until the first time.
    The times and the values can be swept and differentiated, as ``"light.times2"`` and ``"light.values1"``.

    >>> float(Steps(values=[1.0, 0.0], times=[6, 18], period=24).mean())
    0.5
    """

    values = shared(ndim=None, doc="one row a season")
    times = shared(0, ndim=1, doc="when in the cycle each season starts")
    period = shared(positive=True, doc="length of a cycle, in the model's time unit")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if np.ndim(self.period):
            raise ValueError("Steps' period must be a single number.")
        if np.ndim(self.times) != 1 or np.shape(self.values)[:1] != np.shape(self.times):
            raise ValueError(
                f"Steps needs one time for each row of values, but values has shape {np.shape(self.values)} and "
                f"times {np.shape(self.times)}. Write Steps(values=[20, 5], times=[0, 12], period=24)."
            )
        if not is_traced((self.times, self.period)) and self.times.max() > self.period:
            raise ValueError(
                f"Steps' times must lie between 0 and the period, {self.period:g}, but one is {self.times.max():g}."
            )

    def mean(self) -> jax.Array:
        return jnp.tensordot(self._shares(self.times, self.period), self.values, 1)

    @staticmethod
    def _shares(times: Any, period: Any) -> Any:
        """The share of the period that each season has, along the last axis of ``times``."""
        xp, period = jnp if is_traced((times, period)) else np, period[..., None]
        times = xp.where(times > period, times % period, times)
        order = xp.argsort(times, axis=-1, stable=True)
        starts = xp.take_along_axis(times, order, -1)
        lengths = xp.diff(starts, axis=-1, append=starts[..., :1] + period)
        return xp.take_along_axis(lengths, xp.argsort(order, axis=-1), -1) / period

    def _entry_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"values": self.values.shape[1:]}

    def _check_fits(self, name: str, parameter: Parameter) -> None:
        parameter.check(f"Every season's {name}", self.values)

    @staticmethod
    def _value(prepared: Any, driver: jax.Array) -> jax.Array:
        period = jnp.expand_dims(prepared["period"], range(driver.ndim - prepared["period"].ndim))
        fuzz = _ROUNDINGS * jnp.finfo(driver.dtype).eps * (jnp.abs(driver) + period)
        # Late in a run in float32, that would be a good part of a year.
        fuzz = jnp.minimum(fuzz, _MOST_FUZZ)
        times = [jnp.expand_dims(time, range(driver.ndim - time.ndim)) for time in prepared["times"]]
        starts = (jnp.where(time >= period, time - period, time) for time in times)
        begun = [start + period * jnp.floor((driver + fuzz - start) / period) for start in starts]
        return Steps._latest(list(prepared["values"][:, None]), begun, times)

    @staticmethod
    def _latest(values: list[jax.Array], begun: list[jax.Array], times: list[jax.Array]) -> jax.Array:
        """The value of the season that began last. One that starts at the end of the period has no length."""
        best = values[0], begun[0], times[0]
        for season in zip(values[1:], begun[1:], times[1:], strict=True):
            later = (season[1] > best[1]) | ((season[1] == best[1]) & (season[2] <= best[2]))
            best = jax.tree.map(functools.partial(jnp.where, later), season, best)
        return best[0]
