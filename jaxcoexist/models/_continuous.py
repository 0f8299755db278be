"""Lotka–Volterra systems in continuous time: Chesson & Kuang (2008)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcoexist.contract.model import Arrays, ContinuousModel
from jaxcoexist.declared import pairwise, per_species, shared


class LotkaVolterra(ContinuousModel):
    """dN_i/dt = r_i N_i (1 - Σ_j α_ij N_j).

    >>> import jaxcoexist as jc
    >>> model = jc.models.LotkaVolterra(r=1, alpha=[[1, 0.5], [0.8, 1]])
    >>> [round(float(rate), 3) for rate in jc.invasion_rates(model)]
    [0.5, 0.2]
    """

    r = per_species(doc="growth rate in an empty habitat")
    alpha = pairwise(doc="effect of the column's species on the row's")

    def initial(self) -> dict[str, Any]:
        return {"N": 0.1 / (1 + jnp.diagonal(jnp.abs(self.alpha)))}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"density": N}

    def growth(self, factors: Arrays) -> jax.Array:
        return self.r * (1 - self.alpha @ factors["density"])


class WithTables(ContinuousModel):
    """A model whose lists have one value for each column of a table, such as a resource, or one for them all."""

    _columns_of: dict[str, str] = {}

    def _shape(self, name: str) -> tuple[int, ...]:
        return super()._shape(self._columns_of[name])[1:] if name in self._columns_of else super()._shape(name)

    def validate(self) -> None:
        for name, table in self._columns_of.items():
            given, (wanted,) = super()._shape(name)[0], self._shape(name)
            if given not in (1, wanted):
                raise ValueError(f"{name} has {given} values, but {table} has {wanted} columns; they must agree.")


class ThreeTrophic(WithTables):
    """Focal species N between any number of resources R and predators P (Chesson & Kuang 2008, Eq. 3).

    ::

        (1/N_j) dN_j/dt = Σ_l c_jl v_l R_l - Σ_m a_jm P_m - μ_j
        (1/R_l) dR_l/dt = rR_l (1 - alphaR_l R_l) - Σ_j c_jl N_j
        (1/P_m) dP_m/dt = rP_m (1 - alphaP_m P_m) + w Σ_j a_jm N_j

    ``c`` and ``a`` have one row a species. For no predation, leave ``a`` at 0.
    """

    c = per_species(0, ndim=1, doc="consumption of each resource")
    a = per_species(0, ndim=1, default=0.0, doc="attack by each predator")
    mu = per_species(0, default=0.0, doc="maintenance requirement")
    v = shared(0, ndim=1, default=1.0, doc="value of each resource")
    w = shared(0, default=1.0, doc="value of prey to a predator")
    rR = shared(positive=True, ndim=1, default=1.0, doc="resources' intrinsic growth rates")
    alphaR = shared(positive=True, ndim=1, default=1.0, doc="reciprocals of their carrying capacities")
    rP = shared(positive=True, ndim=1, default=1.0, doc="predators' intrinsic growth rates")
    alphaP = shared(positive=True, ndim=1, default=1.0, doc="reciprocals of their carrying capacities")
    populations = ("R", "P")
    _columns_of = {"v": "c", "rR": "c", "alphaR": "c", "rP": "a", "alphaP": "a"}

    def initial(self) -> dict[str, Any]:
        return {"N": 0.1, "R": 1 / self.alphaR, "P": 1 / self.alphaP}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"R": state["R"], "P": state["P"]}

    def growth(self, factors: Arrays) -> jax.Array:
        return self.c @ (self.v * factors["R"]) - self.a @ factors["P"] - self.mu

    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        R, P = state["R"], state["P"]
        return {
            "R": R * (self.rR * (1 - self.alphaR * R) - N @ self.c),
            "P": P * (self.rP * (1 - self.alphaP * P) + self.w * (N @ self.a)),
        }
