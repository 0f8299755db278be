"""The quadratic approximations of Kuang & Chesson (2009) and Chesson & Kuang (2010), per seed generation.

Arguments broadcast. Those that describe the residents have them on the last axis.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcoexist.theory._common import closed_form, numbers


@closed_form
def storage_effect_from_covariances(s: Any, resident_covariances: Any, invader_covariance: Any) -> jax.Array:
    """ΔI = s [mean of cov(E_r, C) - cov(E_i, C)], with E = ln G (2009, Table 2)."""
    s, residents, invader = numbers(s, resident_covariances, invader_covariance)
    return s * (jnp.atleast_1d(residents).mean(axis=-1) - invader)


@closed_form
def storage_effect(s: Any, variance: Any, rho: Any, G: Any, resident_densities: Any) -> jax.Array:
    """ΔI ≈ s (1 - ρ) σ² Ḡ · mean N̄_r, where σ² and ρ describe ln G (2009, Table 2)."""
    s, variance, rho, G, N = numbers(s, variance, rho, G, resident_densities)
    return s * (1 - rho) * variance * G * jnp.atleast_1d(N).mean(axis=-1)


@closed_form
def approximate_rate(eta: Any, resident_etas: Any, mechanisms: Any) -> jax.Array:
    """r̄/β = η - mean η_r + the mechanisms' total (2009, Eq. 5; 2010, Eq. 4)."""
    eta, residents, mechanisms = numbers(eta, resident_etas, mechanisms)
    return eta - jnp.atleast_1d(residents).mean(axis=-1) + mechanisms


@closed_form
def minimum_eta(resident_etas: Any, mechanisms: Any) -> jax.Array:
    """The least productivity that can invade: mean η_r less ΔI (2009, Eq. 6) or ΔP (2010, Eq. B.5)."""
    residents, mechanisms = numbers(resident_etas, mechanisms)
    return jnp.atleast_1d(residents).mean(axis=-1) - mechanisms


@closed_form
def frequency_dependence(
    a: Any, w: Any, P: Any, residents: Any, fdp: str = "instantaneous", U: Any = None
) -> jax.Array:
    """ΔP = a w P / residents (2010, Eq. B.5), or a w P under super FDP (Eq. B.10).

    Density-dependent FDP multiplies it by ``U``, the mean of BΣM/(1 + BΣM) (Table 3).

    >>> float(frequency_dependence(a=0.2, w=0.5, P=30, residents=2))
    1.5
    """
    if fdp not in ("gradual", "instantaneous", "density_dependent", "super"):
        raise ValueError(f"fdp must be 'gradual', 'instantaneous', 'density_dependent' or 'super', but got {fdp!r}.")
    if (fdp == "density_dependent") != (U is not None):
        raise ValueError("Give U for density-dependent FDP, and only for that.")
    a, w, P, residents, U = numbers(a, w, P, residents, 1 if U is None else U)
    return a * w * P * U / (1 if fdp == "super" else residents)


@closed_form
def predation_storage_effect(
    s: Any, a: Any, w: Any, P: Any, residents: Any, variance: Any, rho: Any, simpson: Any, U: Any = 1, V: Any = 0
) -> jax.Array:
    """ΔIp ≈ s a w P̄ σ² {U (1 - ρ) S̄ + V [(1 - ρ)(1 - S̄) + ρ]} / residents (2010, Table 3).

    ``simpson`` is the residents' mean diversity S̄. The defaults of ``U`` and ``V`` give instantaneous FDP.
    """
    s, a, w, P, residents, variance, rho, S, U, V = numbers(s, a, w, P, residents, variance, rho, simpson, U, V)
    return s * a * w * P * variance * (U * (1 - rho) * S + V * ((1 - rho) * (1 - S) + rho)) / residents
