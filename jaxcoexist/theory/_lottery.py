"""The bounds of Chesson (1983). ``ratios`` are yearly values of ρ_i = R_i/δ_i, with years on the first axis."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.models import Leslie, PresettlementLottery
from jaxcoexist.theory._common import at_means, closed_form, numbers

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def _good_years(ratios: jax.Array) -> jax.Array:
    """E[ln ρ | ρ > 1] P(ρ > 1)."""
    return jnp.log(jnp.maximum(ratios, 1)).mean(axis=0)


@closed_form
def death_correction(death: Any) -> jax.Array:
    """c(δ) = -ln(1 - δ)/δ (Eq. 7)."""
    (death,) = numbers(death)
    return jnp.where(death > 0, -jnp.log1p(-death) / jnp.where(death > 0, death, 1), 1)


@closed_form
def rate_bound(ratios: Any, death: Any) -> jax.Array:
    """The lower bound δ E[ln ρ | ρ > 1] P(ρ > 1) + ln(1 - δ) P(ρ < 1) on the invasion rate (Eq. 5)."""
    ratios, death = numbers(ratios, death)
    bad = (ratios < 1).mean(axis=0, dtype=float)
    return death * _good_years(ratios) + jnp.where(bad > 0, jnp.log1p(-death) * bad, 0)


@closed_form
def persistence_margin(ratios: Any, death: Any) -> jax.Array:
    """Condition 6, which is sufficient for invasion: E[ln ρ | ρ > 1] - c(δ) P(ρ < 1)/P(ρ > 1)."""
    (ratios,) = numbers(ratios)
    good, bad = (years.mean(axis=0, dtype=float) for years in (ratios > 1, ratios < 1))
    return (_good_years(ratios) - death_correction(death) * bad) / good


def _of_others(x: jax.Array, reduce: Any, neutral: float) -> jax.Array:
    own = jnp.expand_dims(jnp.eye(x.shape[-1], dtype=bool), range(x.ndim - 1))
    return reduce(jnp.where(own, neutral, x[..., None, :]), axis=-1)


@closed_form
def lottery_bound(birth: Any, death: Any) -> jax.Array:
    """ρ_i ≥ (min δ_j/δ_i) β_i / max β_j over j ≠ i (Eq. 10), with species on the last axis."""
    birth, death = jnp.broadcast_arrays(*numbers(birth, death))
    return _of_others(death, jnp.min, np.inf) / death * birth / _of_others(birth, jnp.max, 0)


@closed_form
def vacant_bound(birth: Any, death: Any) -> jax.Array:
    """ρ_i ≥ min(1, δ_j/β_j) β_i/δ_i with vacant space (Eq. 13), with the two species on the last axis."""
    birth, death = jnp.broadcast_arrays(*numbers(birth, death))
    if birth.shape[-1:] != (2,):
        raise ValueError(f"vacant_bound is for two species on the last axis, but got shape {birth.shape}.")
    return jnp.minimum(1, death / birth)[..., ::-1] * birth / death


@closed_form
def presettlement_ratio(model: Model, birth: Any = None) -> jax.Array:
    """ρ_i = (δ_j B_i)/(δ_i B_j) exp ∫ (α_jj - α_ij) dl for two species (Eq. 17).

    The coefficients of Eq. 16 are taken from the model's own ``f``. ``birth`` gives yearly birth rates with
    species on the last axis; by default they are the model's.
    """
    m = at_means(model, (PresettlementLottery,), constant=birth is None, count=2)

    def ratios(B: jax.Array) -> jax.Array:
        def excess(j: int) -> jax.Array:
            def coefficients(juveniles: jax.Array) -> jax.Array:
                return -jnp.log(m.f(jnp.eye(2)[j] * juveniles, m.alpha))

            alpha = jax.vmap(jax.jacfwd(coefficients))(B[j] * (_NODES + 1) / 2)
            return B[j] / 2 * _WEIGHTS @ (alpha[:, j] - alpha[:, 1 - j])

        return (m.death / B)[::-1] * B / m.death * jnp.exp(jnp.stack([excess(1), excess(0)]))

    return jnp.vectorize(ratios, signature="(n)->(n)")(m.birth if birth is None else numbers(birth)[0])


@closed_form
def leslie_equilibrium(model: Model) -> jax.Array:
    """Each species' density alone, (θ B/δ - 1)/(γ_jj + α_jj B), or 0 if it cannot persist (Eq. 25)."""
    m = at_means(model, (Leslie,), constant=True)
    return jnp.maximum(m.theta * m.birth / m.death - 1, 0) / (jnp.diagonal(m.gamma) + jnp.diagonal(m.alpha) * m.birth)
