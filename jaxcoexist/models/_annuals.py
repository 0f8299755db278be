"""The annual-plant models that field ecologists fit."""

import jax
import jax.numpy as jnp

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.declared import pairwise, per_species
from jaxcoexist.models._numerics import up_to_its_pole


class _Annual(Model):
    G = per_species(0, 1, doc="germination fraction")
    Y = per_species(0, doc="seeds per seedling without competition")
    s = per_species(0, 1, doc="survival of dormant seed")
    alpha = pairwise(doc="effect of a seedling of the column's species on the row's; negative is facilitation")

    def initial(self) -> Arrays:
        # Low enough that facilitation starts well short of Beverton-Holt's pole.
        return {"N": 0.1 / (1 + jnp.diagonal(jnp.abs(self.alpha)))}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        # alpha belongs to growth, so that a partition can tell its variation from the competitors'.
        return {"seedlings": self.G * N}

    def generation_time(self) -> jax.Array:
        return 1 / (1 - self.s * (1 - self.G))


class BevertonHolt(_Annual):
    """N_i' = N_i [s_i (1 - G_i) + G_i Y_i / (1 + Σ_j α_ij G_j N_j)].

    Where facilitation takes the denominator to zero or below, growth is unbounded and flagged so.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=5, s=0, alpha=[[1, 0.25], [0.25, 1]])
    >>> [round(float(rate), 3) for rate in jc.invasion_rates(model)]
    [0.916, 0.916]
    """

    def growth(self, factors: Arrays) -> jax.Array:
        return self.s * (1 - self.G) + self.G * self.Y / up_to_its_pole(1 + self.alpha @ factors["seedlings"])

    def survivors(self, factors: Arrays) -> jax.Array:
        return self.s * (1 - self.G)


class Ricker(_Annual):
    """N_i' = N_i [s_i (1 - G_i) + G_i Y_i exp(-Σ_j α_ij G_j N_j)]."""

    def growth(self, factors: Arrays) -> jax.Array:
        return self.s * (1 - self.G) + self.G * self.Y * jnp.exp(-(self.alpha @ factors["seedlings"]))

    def survivors(self, factors: Arrays) -> jax.Array:
        return self.s * (1 - self.G)
