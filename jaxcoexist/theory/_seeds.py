"""Equilibria and coexistence conditions of Kuang & Chesson (2008)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.contract.model import Model
from jaxcoexist.declared import is_traced
from jaxcoexist.models import BevertonHolt, DimensionalSeedPredation, Perennial, Ricker, SeedPredation
from jaxcoexist.theory._common import at_means, closed_form, numbers

_WITH_A_BANK = (SeedPredation, Perennial, BevertonHolt, Ricker)


class Equilibrium(NamedTuple):
    N: Any
    P: Any
    C: Any
    #: The largest modulus among the eigenvalues of the step's Jacobian.
    spectral_radius: Any
    stable: Any


class Tradeoff(NamedTuple):
    predation: Any
    competition: Any
    productivity: Any


def _beta(m: Any) -> jax.Array:
    return 1 / m.generation_time()


def _recruits(m: Any) -> jax.Array:
    return m.R if isinstance(m, Perennial) else m.G * m.Y


def _eta(m: Any) -> jax.Array:
    return jnp.log(_recruits(m) / _beta(m))


@closed_form
def beta(model: Model) -> jax.Array:
    """β = 1 - s (1 - mean G), the yearly loss from the seed bank. For perennials, 1 - sA."""
    return _beta(at_means(model, _WITH_A_BANK))


@closed_form
def eta(model: Model) -> jax.Array:
    """η = ln(mean G · mean Y / β), the productivity. For perennials, ln(R/β).

    >>> import jaxcoexist as jc
    >>> jc.theory.eta(jc.models.SeedPredation(G=0.5, Y=[12, 30], s=0.8, a=1, sp=0.5)).round(3)
    array([2.303, 3.219])
    """
    return _eta(at_means(model, _WITH_A_BANK))


def _plants(model: Model, count: int | None = None) -> Any:
    m = at_means(model, (SeedPredation, Perennial), constant=True, count=count)
    if isinstance(model, DimensionalSeedPredation):
        raise TypeError("The equilibria are in rescaled units; pass model.reduce().")
    w = getattr(model, "w", 0)
    if (count or getattr(model, "fdp", "") == "density_dependent") and not is_traced(w) and w != 0:
        raise ValueError("This equilibrium has no closed form under frequency dependence; set w=0.")
    return m


def _per_capita(m: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An individual's competitive effect and the predators that it feeds, at equilibrium with a P = x."""
    if isinstance(m, Perennial) and m.first == "predation":
        return m.R * jnp.exp(-x), -m.R * jnp.expm1(-x)
    return m.R if isinstance(m, Perennial) else m.G, _beta(m) * jnp.expm1(x)


def _spectral_radius(m: Any, N: jax.Array, P: jax.Array, present: np.ndarray) -> jax.Array:
    def step(x: jax.Array) -> jax.Array:
        densities, state = jnp.where(present, x[:-1], 0), {"P": x[-1]}
        factors = m.factors(densities, state)
        return jnp.append(densities * m.growth(factors), m.advance(densities, state, factors).get("P", 0))

    jacobian = jax.jacfwd(step)(jnp.append(N, P))
    radius = jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(jacobian))).max()
    return jnp.where(jnp.isfinite(jacobian).all(), radius, np.nan)


def _single_equilibria(m: Any) -> Equilibrium:
    productivity = jnp.maximum(_eta(m), 0)

    def surplus(x: jax.Array) -> jax.Array:
        """The predator's per-capita growth less 1, where C = η - x."""
        effect, food = _per_capita(m, x)
        return m.a * (productivity - x) / effect * food / x - (1 - m.sp)

    def halve(_: Any, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(surplus(middle) > 0, middle, ends[0]), jnp.where(surplus(middle) > 0, ends[1], middle)

    supported = m.predator & (surplus(jnp.full_like(productivity, 1e-15)) > 0)
    x = lax.stop_gradient(lax.fori_loop(0, 60, halve, (jnp.zeros_like(productivity), productivity))[1])
    # A Newton step from the root changes nothing but carries the implicit derivative.
    x = jnp.where(supported, x, 1)
    value, slope = jax.jvp(surplus, (x,), (jnp.ones_like(x),))
    x = jnp.where(supported, x - value / jnp.where(supported, lax.stop_gradient(slope), 1), 0)
    C, P = productivity - x, x / jnp.where(supported, m.a, 1)
    N = C / jnp.where(C > 0, _per_capita(m, x)[0], 1)
    radius = jnp.stack([_spectral_radius(m, N, P[j], np.arange(len(N)) == j) for j in range(len(N))])
    return Equilibrium(N, P, C, radius, radius < 1)


@closed_form
def single_equilibria(model: Model) -> Equilibrium:
    """Each species' equilibrium alone, from C + a P = η (Eq. D2): ``N``, ``P``, ``C`` and its stability.

    P is 0 where a rare predator cannot increase, and N is 0 where η ≤ 0.
    """
    return _single_equilibria(_plants(model))


def _joint_factors(m: Any) -> tuple[jax.Array, jax.Array]:
    (eta1, eta2), (a1, a2) = _eta(m), m.a
    return (eta2 - eta1) / (a2 - a1), (a2 * eta1 - a1 * eta2) / (a2 - a1)


@closed_form
def joint_equilibrium(model: Model) -> Equilibrium:
    """Two species' joint equilibrium (Eqs. 2a and 2b). ``N`` is NaN where the densities would not be positive."""
    m = _plants(model, 2)
    P, C = _joint_factors(m)
    (d1, d2), (f1, f2) = _per_capita(m, m.a * P)
    need = (1 - m.sp) * P
    N = jnp.stack([C * f2 - d2 * need, d1 * need - C * f1]) / (d1 * f2 - d2 * f1)
    N = jnp.where((N > 0).all() & (P > 0) & m.predator, N, np.nan)
    radius = _spectral_radius(m, N, P, np.ones(2, bool))
    return Equilibrium(N, P, C, radius, radius < 1)


@closed_form
def tradeoff_margins(model: Model) -> Tradeoff:
    """Conditions 3, 4 and 5 for coexistence at equilibrium, calling the species with the larger ``a`` 2.

    ``predation``: P1 < P12 < P2. ``competition``: C2 < C12 < C1, which is equivalent. ``productivity``:
    η2/a2 < η1/a1, which is necessary.
    """
    m = _plants(model, 2)
    alone, (P, C) = _single_equilibria(m), _joint_factors(m)
    order = jnp.argsort(m.a)
    (P1, P2), (C1, C2), ratios = alone.P[order], alone.C[order], (_eta(m) / m.a)[order]
    return Tradeoff(jnp.minimum(P - P1, P2 - P), jnp.minimum(C - C2, C1 - C), ratios[0] - ratios[1])


@closed_form
def nonlinearity_margin(model: Model, variances: Any) -> jax.Array:
    """Condition 6 for coexistence by relative nonlinearity, given Var(F) with each species as resident.

    It is the smaller of the two rates of Eq. E5, η_i - η_r - (β_i - β_r) Var(F)_r / 2.
    """
    m = at_means(model, (SeedPredation, Perennial), count=2)
    productivity, loss = _eta(m), _beta(m)
    return jnp.min(productivity - productivity[::-1] - (loss - loss[::-1]) * numbers(variances)[0][::-1] / 2)
