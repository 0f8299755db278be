"""The papers' closed forms. ``docs/theory.md`` lists them by equation.

Given concrete numbers they return float64 NumPy arrays. Under ``jit``, ``vmap`` or ``grad`` they follow the
caller's precision. A condition is returned as a margin, which is positive where it holds.
"""

from jaxcoexist.theory._approximations import (
    approximate_rate,
    frequency_dependence,
    minimum_eta,
    predation_storage_effect,
    storage_effect,
    storage_effect_from_covariances,
)
from jaxcoexist.theory._lottery import (
    death_correction,
    leslie_equilibrium,
    lottery_bound,
    persistence_margin,
    presettlement_ratio,
    rate_bound,
    vacant_bound,
)
from jaxcoexist.theory._seeds import (
    beta,
    eta,
    joint_equilibrium,
    nonlinearity_margin,
    single_equilibria,
    tradeoff_margins,
)
from jaxcoexist.theory._trophic import density_dependence, fitness, joint_sensitivity, niche_overlap, wedge_margin

__all__ = [
    "approximate_rate",
    "beta",
    "death_correction",
    "density_dependence",
    "eta",
    "fitness",
    "frequency_dependence",
    "joint_equilibrium",
    "joint_sensitivity",
    "leslie_equilibrium",
    "lottery_bound",
    "minimum_eta",
    "niche_overlap",
    "nonlinearity_margin",
    "persistence_margin",
    "predation_storage_effect",
    "presettlement_ratio",
    "rate_bound",
    "single_equilibria",
    "storage_effect",
    "storage_effect_from_covariances",
    "tradeoff_margins",
    "vacant_bound",
    "wedge_margin",
]
