"""What an ecologist would do to check a rate: put the invader in for real, keep it rare, and allow a little noise.

The engine takes the limit of no invader in a world without noise, and a run can then stay where no real one would.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.subdivided import MIX

#: Of its own start, or of the commonest resident. Any rarer, and (1 - exp(-N))/N would lose too many digits.
RARITY = 1e-8
_NOISE = 1e-10
# No share or other variable is nearer to zero than this, so that each can come back within the run.
_LEAST = 1e-100


class Experiment(NamedTuple):
    #: Counters and clocks, whose exact value may matter.
    exact: Collection[str]
    #: In a differential equation. A spell that is much briefer may be stepped over.
    longest_step: float

    def disturbed(
        self,
        model: Model,
        logs: Arrays,
        rare: Bool[jax.Array, " species"],
        start: Float[jax.Array, " species"],
        time: jax.Array,
    ) -> Arrays:
        """The variables with which a year begins. ``start`` has the log of each species' own starting density."""
        keys = jax.random.split(jax.random.key(time.astype(int)), len(logs))
        found = {
            name: x if name in self.exact else _shaken(model, name, x, _NOISE * jax.random.uniform(key, x.shape))
            for key, (name, x) in zip(keys, sorted(logs.items()), strict=True)
        }
        commonest = jnp.where(rare, -np.inf, found["N"]).max()
        level = jnp.minimum(start, jnp.where(commonest > -np.inf, commonest, np.inf)) + math.log(RARITY)
        return found | {"N": jnp.where(rare, level, found["N"])}


def _shaken(model: Model, name: str, x: jax.Array, noise: jax.Array) -> jax.Array:
    if name == MIX:
        shares = x * (1 + noise) + _LEAST
        return shares / shares.sum(axis=-1, keepdims=True)
    if name in model._frequencies():
        x = jnp.where(jnp.isinf(x), -jnp.sign(x) * math.log(_LEAST), x)
    if name in ("N", *model._logged()):
        return x + noise - _NOISE / 2
    # Towards zero, since the variable may be a fraction that must not pass 1.
    return jnp.where(jnp.abs(x) < _LEAST, _LEAST, x * (1 - noise))
