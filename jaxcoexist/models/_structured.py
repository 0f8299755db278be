"""Models with stages or sizes."""

import jax
import jax.numpy as jnp

from jaxcoexist.contract.mesh import Mesh
from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.subdivided import ContinuousStructuredModel, StructuredModel
from jaxcoexist.declared import option, pairwise, per_species, shared


class JuvenileAdult(StructuredModel):
    """Adults A depress both fecundity and the survival of juveniles J.

    ::

        s_i  = φ_i / (1 + Σ_j β_ij A_j)         f_i = F_i / (1 + Σ_j α_ij A_j)
        J_i' = (1 - γ_i) s_i J_i + f_i A_i
        A_i' = γ_i s_i J_i + sA_i A_i

    With ``gamma=1`` and ``sA=0`` it is a strict biennial. The equations follow the repository
    g-bardon/StructuredModel_Coexistence_BARDON.

    >>> import jaxcoexist as jc
    >>> model = jc.models.JuvenileAdult(F=[16, 4], gamma=1, phi=0.5, sA=0, alpha=1, beta=0)
    >>> [round(float(rate), 3) for rate in jc.invasion_rates(model)]
    [0.693, -0.693]
    """

    stages = ("juvenile", "adult")
    F = per_species(0, doc="juveniles per adult without competition")
    gamma = per_species(0, 1, doc="fraction of surviving juveniles that mature")
    phi = per_species(0, 1, doc="juvenile survival without competition")
    sA = per_species(0, 1, doc="adult survival")
    alpha = pairwise(0, doc="effect of an adult of the column's species on the row's fecundity")
    beta = pairwise(0, doc="its effect on the row's juvenile survival")

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"adults": N[:, 1]}

    def projection(self, factors: Arrays) -> jax.Array:
        survival = self.phi / (1 + self.beta @ factors["adults"])
        fecundity = self.F / (1 + self.alpha @ factors["adults"])
        return self.matrices([[(1 - self.gamma) * survival, fecundity], [self.gamma * survival, self.sA]])


class SeedBankPerennial(StructuredModel):
    """Perennials A with a seed bank S. Seedlings must establish among other seedlings and adults.

    ::

        S_i' = s_i (1 - G_i) S_i + Y_i A_i
        A_i' = G_i e_i S_i / (1 + Σ_j α_ij G_j S_j + Σ_j β_ij A_j) + sA_i A_i
    """

    stages = ("seed", "adult")
    G = per_species(0, 1, doc="germination fraction")
    Y = per_species(0, doc="seeds per adult")
    s = per_species(0, 1, doc="survival of dormant seed")
    sA = per_species(0, 1, doc="adult survival")
    alpha = pairwise(0, doc="effect of a seedling of the column's species on the row's establishment")
    beta = pairwise(0, default=0.0, doc="the same for an adult")
    e = per_species(0, 1, default=1.0, doc="fraction of seedlings that establish without competition")

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"seedlings": self.G * N[:, 0], "adults": N[:, 1]}

    def projection(self, factors: Arrays) -> jax.Array:
        crowding = 1 + self.alpha @ factors["seedlings"] + self.beta @ factors["adults"]
        return self.matrices([[self.s * (1 - self.G), self.Y], [self.G * self.e / crowding, self.sA]])


class IntegralProjection(StructuredModel):
    """Plants of log size z, whose recruitment falls with the cover of each species.

    ::

        survival   logistic(s_i + s_slope_i z)
        growth     Normal(g_i + g_slope_i z, g_sd_i)
        recruits   f_i exp(z) / (1 + Σ_j α_ij cover_j), of size Normal(born_i, born_sd_i)
        cover_j  = Σ_z exp(z) n_j(z)

    ``stages`` is the ``jc.Mesh`` of sizes.
    """

    s = per_species(doc="logit of survival at size 0")
    f = per_species(0, doc="recruits per unit of cover without competition")
    alpha = pairwise(0, doc="effect of the cover of the column's species on the row's recruitment")
    s_slope = per_species(default=0.5, doc="change in the logit of survival with size")
    g = per_species(default=0.6, doc="mean size next year at size 0")
    g_slope = per_species(default=0.7, doc="change in next year's size with this year's")
    g_sd = per_species(positive=True, default=0.5, doc="standard deviation of next year's size")
    born = per_species(default=-0.5, doc="mean size of a recruit")
    born_sd = per_species(positive=True, default=0.4, doc="standard deviation of a recruit's size")
    stages = option(Mesh(-3, 6, 50), doc="the mesh of log sizes")

    def validate(self) -> None:
        if not isinstance(self.stages, Mesh):
            raise ValueError(f"stages must be a mesh such as jc.Mesh(-3, 6, 100), but got {self.stages!r}.")

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"cover": N @ jnp.exp(self.stages.z)}

    def projection(self, factors: Arrays) -> jax.Array:
        mesh, z = self.stages, self.stages.z[None]
        survival = jax.nn.sigmoid(self.s[:, None] + self.s_slope[:, None] * z)
        growth = mesh.normal(self.g[:, None] + self.g_slope[:, None] * z, self.g_sd[:, None])
        recruits = (self.f / (1 + self.alpha @ factors["cover"]))[:, None] * jnp.exp(z)
        size_at_birth = mesh.normal(self.born[:, None], self.born_sd[:, None])
        return growth * survival[:, None] + size_at_birth * recruits[:, None]


class Strains(ContinuousStructuredModel):
    """Strains of a pathogen that compete for susceptible hosts S. A host that recovers is immune to all.

    ::

        dS/dt   = μ (1 - S) - S Σ_j β_j I_j
        dE_i/dt = β_i S I_i - (σ_i + μ) E_i
        dI_i/dt = σ_i E_i - (γ_i + μ) I_i

    >>> import jaxcoexist as jc
    >>> model = jc.models.Strains(beta=[0.6, 1.2], sigma=0.5, gamma=0.25, mu=0.05)
    >>> jc.sweep(model).rate.values.round(4)
    array([-0.1118,  0.1629])
    """

    stages = ("exposed", "infectious")
    beta = per_species(0, doc="transmission rate")
    sigma = per_species(0, doc="rate at which exposed hosts become infectious")
    gamma = per_species(0, doc="recovery rate")
    mu = shared(0, doc="hosts' birth and death rate")

    def initial(self) -> Arrays:
        return {"S": jnp.asarray(0.5), "N": jnp.asarray(0.001)}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return {"S": state["S"]}

    def rates(self, factors: Arrays) -> jax.Array:
        return self.matrices([[-self.sigma - self.mu, self.beta * factors["S"]], [self.sigma, -self.gamma - self.mu]])

    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        return {"S": self.mu * (1 - state["S"]) - state["S"] * jnp.sum(self.beta * N[:, 1])}
