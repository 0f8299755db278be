"""The classic models of competition for resources, in continuous time."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcoexist.contract.model import Arrays, ContinuousModel
from jaxcoexist.declared import per_species, shared
from jaxcoexist.models._continuous import WithTables


class MacArthur(WithTables):
    """Consumers N of any number of resources R that grow logistically (MacArthur 1970).

    ::

        (1/N_i) dN_i/dt = b_i (Σ_l c_il w_l R_l - m_i)
        (1/R_l) dR_l/dt = r_l (1 - R_l/K_l) - Σ_i c_il N_i

    ``c`` has one row a species.

    >>> import jaxcoexist as jc
    >>> jc.sweep(jc.models.MacArthur(c=[[1, 0], [0, 2]], m=0.5)).rate.values.round(6)  # nothing is shared
    array([0.5, 1.5])
    """

    c = per_species(0, ndim=1, doc="consumption of each resource")
    m = per_species(0, doc="maintenance requirement")
    b = per_species(0, default=1.0, doc="growth from a unit of surplus")
    w = shared(0, ndim=1, default=1.0, doc="value of each resource")
    r = shared(positive=True, ndim=1, default=1.0, doc="resources' intrinsic growth rates")
    K = shared(positive=True, ndim=1, default=1.0, doc="resources' carrying capacities")
    populations = ("R",)
    _columns_of = {"w": "c", "r": "c", "K": "c"}

    def initial(self) -> dict[str, Any]:
        # So few that they take a tenth of the resources' growth at most.
        return {"N": 0.1 / (1 + (self.c / self.r).sum()), "R": self.K}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"R": state["R"]}

    def growth(self, factors: Arrays) -> jax.Array:
        return self.b * (self.c @ (self.w * factors["R"]) - self.m)

    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        return {"R": state["R"] * (self.r * (1 - state["R"] / self.K) - N @ self.c)}


class EssentialResources(WithTables):
    """Each species grows as fast as its scarcest resource allows (Tilman 1980, 1982).

    ::

        μ_i = r_i min_l R_l/(K_il + R_l)
        (1/N_i) dN_i/dt = μ_i - m_i
        dR_l/dt = D (S_l - R_l) - Σ_i Q_il μ_i N_i

    ``K`` and ``Q`` have one row a species. A species needs R* = m K/(r - m) of each resource.
    """

    r = per_species(0, doc="greatest growth rate")
    K = per_species(positive=True, ndim=1, doc="half-saturation constant for each resource")
    Q = per_species(0, ndim=1, doc="amount of each resource in an individual")
    m = per_species(0, doc="mortality")
    S = shared(0, ndim=1, doc="supply point of each resource")
    D = shared(0, default=1.0, doc="rate at which the resources approach their supply point")
    _columns_of = {"S": "K"}

    def validate(self) -> None:
        super().validate()
        if self._shape("Q")[1] not in (1, self._shape("K")[1]):
            raise ValueError(f"Q has {self._shape('Q')[1]} columns, but K has {self._shape('K')[1]}; they must agree.")

    def initial(self) -> dict[str, Any]:
        return {"N": 0.1 * self.K.min(axis=1) / (self.Q.max(axis=1) + self.K.min(axis=1)), "R": self.S}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"R": state["R"]}

    def growth(self, factors: Arrays) -> jax.Array:
        return self._births(factors["R"]) - self.m

    def _births(self, R: jax.Array) -> jax.Array:
        return self.r * (R / (self.K + R)).min(axis=1)

    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        return {"R": self.D * (self.S - state["R"]) - (N * self._births(state["R"])) @ self.Q}


class ArmstrongMcGehee(ContinuousModel):
    """Consumers of one living resource, who can coexist on the cycles they cause (Armstrong and McGehee 1980).

    ::

        f_i = a_i R/(1 + a_i h_i R)
        (1/N_i) dN_i/dt = e_i f_i - m_i
        dR/dt = r R (1 - R/K) - Σ_i f_i N_i

    In the classic case one species has ``h`` = 0, so that its response is linear.
    """

    a = per_species(0, doc="attack rate")
    h = per_species(0, doc="handling time")
    m = per_species(0, doc="mortality")
    e = per_species(0, default=1.0, doc="consumers made from a unit of resource")
    r = shared(positive=True, default=1.0, doc="resource's intrinsic growth rate")
    K = shared(positive=True, default=1.0, doc="resource's carrying capacity")
    populations = ("R",)

    def initial(self) -> dict[str, Any]:
        return {"N": 0.1 / (1 + self.a / self.r), "R": self.K}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"R": state["R"]}

    def _attack(self, R: jax.Array) -> jax.Array:
        return self.a / (1 + self.a * self.h * R)

    def growth(self, factors: Arrays) -> jax.Array:
        return self.e * self._attack(factors["R"]) * factors["R"] - self.m

    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        R = state["R"]
        return {"R": R * (self.r * (1 - R / self.K) - jnp.sum(self._attack(R) * N))}


class Chemostat(ContinuousModel):
    """Algae on one nutrient S, whose growth depends on the temperature T (after Ellner, Snyder and Adler 2016).

    ::

        μ_i = V_i exp(-((T - best_i)/breadth_i)²) S/(K_i + S)
        (1/N_i) dN_i/dt = μ_i - D
        dS/dt = D (supply - S) - Σ_i Q_i μ_i N_i

    Force it by giving ``T``, or any other parameter, as ``jc.env.Periodic`` or ``jc.env.Steps``. If ``T`` and ``best``
    are left out, this is Monod's chemostat.
    """

    V = per_species(0, doc="greatest growth rate")
    K = per_species(positive=True, doc="half-saturation constant")
    D = shared(0, doc="dilution rate")
    supply = shared(0, doc="nutrient in the inflow")
    Q = per_species(positive=True, default=1.0, doc="nutrient in a cell")
    T = shared(default=0.0, doc="temperature")
    best = per_species(default=0.0, doc="best temperature")
    breadth = per_species(positive=True, default=8.0, doc="distance from the best at which growth falls by a factor e")

    def initial(self) -> dict[str, Any]:
        return {"N": self.K / self.Q, "S": self.supply}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"S": state["S"]}

    def _births(self, S: jax.Array) -> jax.Array:
        return self.V * jnp.exp(-(((self.T - self.best) / self.breadth) ** 2)) * S / (self.K + S)

    def growth(self, factors: Arrays) -> jax.Array:
        return self._births(factors["S"]) - self.D

    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        return {"S": self.D * (self.supply - state["S"]) - jnp.sum(self.Q * self._births(state["S"]) * N)}
