"""Something that happens to a continuous model all at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple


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
