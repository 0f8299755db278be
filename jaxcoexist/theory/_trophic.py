"""Niche overlap and fitness in the three-trophic-level system of Chesson & Kuang (2008).

They hold while no resource is driven extinct. Past that, only the differential equations are right.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcoexist.contract.model import Model
from jaxcoexist.models import ThreeTrophic
from jaxcoexist.theory._common import at_means, closed_form


def _feedback(model: Model, through: str = "both") -> jax.Array:
    if through not in ("both", "resources", "predators"):
        raise ValueError(f"through must be 'both', 'resources' or 'predators', but got {through!r}.")
    m = at_means(model, (ThreeTrophic,), constant=True)
    resources = (m.c * (m.v / (m.rR * m.alphaR))[None]) @ m.c.T
    predators = (m.a * (m.w / (m.rP * m.alphaP))[None]) @ m.a.T
    return {"both": resources + predators, "resources": resources, "predators": predators}[through]


def _empty_habitat_rate(model: Model) -> jax.Array:
    m: Any = at_means(model, (ThreeTrophic,), constant=True)
    return m.growth({"R": 1 / m.alphaR, "P": 1 / m.alphaP})


@closed_form
def joint_sensitivity(model: Model) -> jax.Array:
    """s_j, each species' sensitivity to competition and predation together (Eq. 5)."""
    return jnp.sqrt(jnp.diagonal(_feedback(model)))


@closed_form
def niche_overlap(model: Model, through: str = "both") -> jax.Array:
    """The matrix of ρ (Eq. 4), or of ρ^R or ρ^P with ``through="resources"`` or ``"predators"``.

    >>> import jaxcoexist as jc
    >>> float(jc.theory.niche_overlap(jc.models.ThreeTrophic(c=[[2, 1], [1, 2]]))[0, 1].round(6))
    0.8
    """
    feedback = _feedback(model, through)
    s = jnp.sqrt(jnp.diagonal(feedback))
    return feedback / jnp.outer(s, s)


@closed_form
def fitness(model: Model) -> jax.Array:
    """κ_j, the growth rate in an empty habitat over s_j (Eq. 6)."""
    return _empty_habitat_rate(model) / joint_sensitivity(model)


@closed_form
def density_dependence(model: Model) -> jax.Array:
    """The matrix α_ij = ρ s_j / κ_i (Eq. 7)."""
    return _feedback(model) / _empty_habitat_rate(model)[:, None]


@closed_form
def wedge_margin(model: Model) -> jax.Array:
    """Condition 2, ρ < κ_i/κ_j < 1/ρ, for every pair: the smaller of κ_i - ρ κ_j and κ_j - ρ κ_i."""
    kappa = jnp.asarray(fitness(model))
    advantage = kappa[:, None] - niche_overlap(model) * kappa[None]
    return jnp.minimum(advantage, advantage.T)
