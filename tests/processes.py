"""Processes with no ecology in them, for testing the back ends."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

from jaxcoexist.engine.backends.interface import Carry, Span

ONE_YEAR = Span(np.zeros(1), np.zeros(1), np.array([0, 1]), np.zeros(1, int))
WRITTEN_OUT = {
    **{name: (getattr(lax, name), getattr(np, name)) for name in ("exp", "expm1", "log", "log1p", "tanh", "sqrt")},
    **{name: (getattr(lax, name), getattr(np, name)) for name in ("floor", "ceil", "sign", "abs", "square")},
    "logistic": (lax.logistic, scipy.special.expit),
    "rsqrt": (lax.rsqrt, lambda x: 1 / np.sqrt(x)),
    "round": (jnp.round, np.round),
    "integer_pow": (lambda x: x**5, lambda x: x**5),
}


@dataclass(frozen=True)
class Once:
    function: object

    def start(self, fixed):
        return Carry(self.function(*fixed), None)

    def step(self, carry, fixed, year):
        return carry, None

    def close(self, carry, fixed, block):
        return carry

    def summary(self, carry):
        return Carry(None, None)


@dataclass(frozen=True)
class Collatz:
    """Loops within loops whose length differs between rows, with columns that gather something in each."""

    def start(self, fixed):
        return Carry(fixed["n"], {"total": fixed["weight"], "odd": fixed["weight"] > 0.5})

    def step(self, carry, fixed, year):
        def turn(state):
            n, total = state
            total = lax.fori_loop(0, 40, lambda _, x: 0.99 * x + fixed["weight"] * year, total + n)
            return jnp.where(n % 2 == 0, n // 2, 3 * n + 1), total

        _, total = lax.while_loop(lambda state: state[0] > 1, turn, (carry.shared, carry.own["total"]))
        return Carry(carry.shared + 1, {"total": total, "odd": ~carry.own["odd"]}), {"seen": total * year}

    def close(self, carry, fixed, block):
        return carry._replace(own=carry.own | {"total": carry.own["total"] / block})

    def summary(self, carry):
        return Carry(None, carry.own["total"])
