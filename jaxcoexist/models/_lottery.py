"""Long-lived adults with variable recruitment: Chesson (1983)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.declared import option, pairwise, per_species
from jaxcoexist.models._numerics import up_to_its_pole


class Lottery(Model):
    """Juveniles win the space that deaths free, in proportion to their numbers (Chesson 1983, Eq. 8).

    ::

        C    = Σ birth_j X_j / (1 - Σ (1 - death_j) X_j)        juveniles for each free site
        X_j' = X_j (1 - death_j + birth_j / C)

    >>> import jaxcoexist as jc
    >>> model = jc.models.Lottery(birth=jc.env.LogNormal([0.7, 0.5], 0.8, rho=0.5), death=0.25)
    >>> round(float(jc.invasion_rates(model)[0]), 1)
    0.1
    """

    birth = per_species(0, doc="juveniles per adult (β)")
    death = per_species(0, 1, doc="adult death rate (δ)")

    def initial(self) -> dict[str, Any]:
        return {"N": 1 / len(self.species)}

    def _juveniles_per_site(self, X: jax.Array, juveniles: jax.Array) -> jax.Array:
        return jnp.sum(juveniles) / up_to_its_pole(1 - jnp.sum((1 - self.death) * X))

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"C": self._juveniles_per_site(N, self.birth * N)}

    def growth(self, factors: Arrays) -> jax.Array:
        return 1 - self.death + self.birth / factors["C"]

    def survivors(self, factors: Arrays) -> jax.Array:
        return 1 - self.death

    def generation_time(self) -> jax.Array:
        return 1 / self.death


class VacantLottery(Lottery):
    """The lottery in which too few juveniles leave sites empty, so that C is at least 1 (Eq. 11)."""

    def _juveniles_per_site(self, X: jax.Array, juveniles: jax.Array) -> jax.Array:
        return jnp.maximum(super()._juveniles_per_site(X, juveniles), 1)


def _exponential_survival(juveniles: jax.Array, alpha: jax.Array) -> jax.Array:
    return jnp.exp(-alpha @ juveniles)


class PresettlementLottery(Lottery):
    """The lottery after competition among juveniles: β_j = birth_j f_j(birth · X) (Eq. 15).

    ``f(juveniles, alpha)`` returns each species' surviving fraction, and is exp(-alpha @ juveniles) unless
    you give your own. Yours is free to ignore ``alpha``.
    """

    alpha = pairwise(default=0.0, doc="coefficients passed to f")
    f = option(_exponential_survival, doc="juvenile survival, f(juveniles, alpha)")

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        survival = self.f(self.birth * N, self.alpha)
        return {"C": self._juveniles_per_site(N, self.birth * N * survival) / survival}


class Leslie(Model):
    """Hyperbolic competition among adults and then among juveniles (Chesson 1983, Eqs. 19 and 20).

    ::

        L_i  = birth_i X_i / (1 + Σ γ_ij X_j)
        X_i' = (1 - death_i) X_i + θ_i L_i / (1 + Σ α_ij L_j)
    """

    birth = per_species(0, doc="juveniles per adult without competition (B)")
    death = per_species(0, 1, doc="adult death rate (δ)")
    theta = per_species(0, 1, doc="juvenile survival without competition")
    alpha = pairwise(0, doc="competition among juveniles")
    gamma = pairwise(0, default=0.0, doc="competition among adults")

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"adults": N, "juveniles": self.birth * N / (1 + self.gamma @ N)}

    def growth(self, factors: Arrays) -> jax.Array:
        crowding = (1 + self.gamma @ factors["adults"]) * (1 + self.alpha @ factors["juveniles"])
        return 1 - self.death + self.theta * self.birth / crowding

    def survivors(self, factors: Arrays) -> jax.Array:
        return 1 - self.death

    def generation_time(self) -> jax.Array:
        return 1 / self.death
