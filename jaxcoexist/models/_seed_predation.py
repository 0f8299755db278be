"""Plants that share a seed predator: Kuang & Chesson (2008, 2009) and Chesson & Kuang (2010)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.declared import option, per_species, shared
from jaxcoexist.env._base import Environment
from jaxcoexist.models._numerics import fraction_taken, ratio


class _WithPredator(Model):
    populations = ("P",)
    predator: Any

    def initial(self) -> dict[str, Any]:
        return {"P": 1.0} if self.predator else {}


class SeedPredation(_WithPredator):
    """Annual plants with a seed bank, Ricker competition and a Nicholson–Bailey seed predator.

    ::

        C    = Σ G_j N_j                M_j = G_j Y_j N_j exp(-C)
        A_j  = a_j P (1 - w + w u_j)
        N_j' = s_j (1 - G_j) N_j + M_j exp(-A_j)
        P'   = Σ M_j (1 - exp(-A_j)) + sp P

    ``fdp`` chooses the share u_j to which frequency-dependent predation responds: N_j/ΣN (gradual),
    M_j/ΣM (instantaneous), that times BΣM/(1 + BΣM) (density_dependent), or the instantaneous share
    over the sum of the squared shares (super). Kuang & Chesson (2008), Eq. B1; Chesson & Kuang (2010).

    >>> import jaxcoexist as jc
    >>> model = jc.models.SeedPredation(G=0.5, Y=[4, 6], s=0.8, a=[0.5, 0.75], sp=0.2)
    >>> [round(float(rate), 3) for rate in jc.invasion_rates(model)]
    [-0.017, 0.262]
    """

    G = per_species(0, 1, doc="germination fraction")
    Y = per_species(0, doc="seeds per seedling without competition or predation")
    s = per_species(0, 1, doc="survival of dormant seed")
    a = per_species(0, doc="attack rate")
    sp = shared(0, 1, doc="predator survival")
    predator = option(True, doc="whether the predator is present")
    w = shared(0, 1, default=0.0, doc="proportion of predation that is frequency dependent")
    fdp = option(
        "instantaneous",
        choices=("gradual", "instantaneous", "density_dependent", "super"),
        doc="form of frequency dependence",
    )
    B = shared(0, default=1.0, doc="how soon density-dependent learning saturates")

    def _competition(self, N: jax.Array) -> jax.Array:
        return jnp.sum(self.G * N)

    def _food(self, N: jax.Array) -> jax.Array:
        """What each species' seeds would be worth to the predator without competition."""
        return self.G * self.Y * N

    def _share(self, N: jax.Array, C: jax.Array) -> jax.Array:
        abundance = N if self.fdp == "gradual" else self._food(N)
        share = ratio(abundance, jnp.sum(abundance))
        if self.fdp == "density_dependent":
            encounters = self.B * jnp.sum(abundance) * jnp.exp(-C)
            return share * encounters / (1 + encounters)
        return ratio(share, jnp.sum(share**2)) if self.fdp == "super" else share

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        C = self._competition(N)
        if not self.predator:
            return {"C": C}
        return {"C": C, "A": self.a * state["P"] * (1 - self.w + self.w * self._share(N, C))}

    def growth(self, factors: Arrays) -> jax.Array:
        escape = jnp.exp(-factors["A"]) if self.predator else 1
        return self.s * (1 - self.G) + self.G * self.Y * jnp.exp(-factors["C"]) * escape

    def survivors(self, factors: Arrays) -> jax.Array:
        return self.s * (1 - self.G)

    def advance(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        if not self.predator:
            return {}
        eaten = jnp.sum(self._food(N) * fraction_taken(factors["A"])) * jnp.exp(-factors["C"])
        return {"P": eaten + self.sp * state["P"]}

    def generation_time(self) -> jax.Array:
        return 1 / (1 - self.s * (1 - self.G))


class DimensionalSeedPredation(SeedPredation):
    """``SeedPredation`` before rescaling: C = Σ d_j G_j N_j, and a seed eaten makes b_j predators.

    Kuang & Chesson (2008), Eq. 1. Frequency dependence, if any, responds to shares of b_j M_j.
    """

    b = per_species(positive=True, doc="predators made from one seed")
    d = per_species(positive=True, doc="competitive effect of one seedling")

    def initial(self) -> dict[str, Any]:
        return {"N": 1 / self.d, **super().initial()}

    def _competition(self, N: jax.Array) -> jax.Array:
        return jnp.sum(self.d * self.G * N)

    def _food(self, N: jax.Array) -> jax.Array:
        return self.b * self.G * self.Y * N

    def _share(self, N: jax.Array, C: jax.Array) -> jax.Array:
        return super()._share(self.b * N if self.fdp == "gradual" else N, C)

    def reduce(self) -> SeedPredation:
        """The equivalent ``SeedPredation`` (Appendix B), which needs the same b/d for every species."""
        arguments = self._arguments()
        if any(isinstance(arguments[name], Environment) for name in ("a", "b", "d", "B")):
            raise ValueError("reduce needs constant a, b, d and B.")
        scale = np.ravel(arguments.pop("b") / arguments.pop("d"))
        if not np.allclose(scale, scale[0], rtol=1e-9, atol=0):
            raise ValueError(f"reduce needs the same b/d for every species, but it is {scale.tolist()}.")
        return SeedPredation(**{**arguments, "species": self.species, "a": self.a * scale[0], "B": self.B * scale[0]})


class Perennial(_WithPredator):
    """Perennials whose recruits suffer competition and predation: N_j' = N_j (sA_j + R_j exp(-C - a_j P)).

    With ``first="competition"``, C = Σ R_j N_j and the predator eats what competition leaves (Kuang &
    Chesson 2008, Eq. F1). With ``first="predation"``, only uneaten juveniles compete (Eq. F2).
    """

    R = per_species(0, doc="recruits per adult without competition or predation")
    sA = per_species(0, 1, doc="adult survival")
    a = per_species(0, doc="attack rate")
    sp = shared(0, 1, doc="predator survival")
    predator = option(True, doc="whether the predator is present")
    first = option("competition", choices=("competition", "predation"), doc="which acts first")

    def initial(self) -> dict[str, Any]:
        return {"N": 1 / (1 + self.R), **super().initial()}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        if not self.predator:
            return {"C": jnp.sum(self.R * N)}
        A = self.a * state["P"]
        return {"C": jnp.sum(self.R * N * (jnp.exp(-A) if self.first == "predation" else 1)), "A": A}

    def growth(self, factors: Arrays) -> jax.Array:
        return self.sA + self.R * jnp.exp(-factors["C"]) * (jnp.exp(-factors["A"]) if self.predator else 1)

    def survivors(self, factors: Arrays) -> jax.Array:
        return self.sA

    def advance(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        if not self.predator:
            return {}
        eaten = jnp.sum(self.R * N * fraction_taken(factors["A"]))
        return {"P": eaten * (jnp.exp(-factors["C"]) if self.first == "competition" else 1) + self.sp * state["P"]}

    def generation_time(self) -> jax.Array:
        return 1 / (1 - self.sA)
