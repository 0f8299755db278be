"""Something that happens to a continuous model all at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Pulse(NamedTuple):
    """An event that recurs ``every`` so many units of time, ``at`` so long into each cycle.

    ``growth`` multiplies the density of each species, and its log counts in the invasion rate. ``state`` gives
    new values to any other variables. A model lists its pulses in the method ``pulses``.

    >>> import jaxcoexist as jc
    >>> class Harvested(jc.models.LotkaVolterra):
    ...     taken = jc.per_species(0, 1)
    ...     def pulses(self, N, state, factors):
    ...         return [jc.Pulse(every=10, growth=1 - self.taken)]
    >>> jc.sweep(Harvested(r=1, alpha=[[1, 0], [0, 1]], taken=[0.5, 0])).rate.values.round(4)  # 1 + ln(0.5)/10
    array([0.9307, 1.    ])
    """

    every: Any
    at: Any = 0.0
    growth: Any = 1.0
    state: Mapping[str, Any] | None = None

    def _spread_over(self, N: jax.Array, state: Mapping[str, jax.Array]) -> Pulse:
        """As floats, in the shapes of the variables. One growth a species serves for all its stages."""
        every, at, growth = (jnp.asarray(x, float) for x in (self.every, self.at, self.growth))
        growth = growth[:, None] if growth.ndim == 1 < N.ndim else growth
        new = {
            name: jnp.broadcast_to(jnp.asarray(x, float), state[name].shape) for name, x in (self.state or {}).items()
        }
        return Pulse(every, at, jnp.broadcast_to(growth, N.shape), new)
