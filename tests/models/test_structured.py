"""The built-in structured models, against eigenvalues and plain loops of their equations."""

import numpy as np
import pytest
from helpers import assert_within, slow
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from subdivided import LENGTH, SIZES, TWO_STAGES, M, follow, plain_rates, two_stage_matrices

import jaxcoexist as jc


def test_two_stages_give_the_reference_rates():
    np.testing.assert_allclose(jc.sweep(TWO_STAGES, **LENGTH).rate, [0.09696254, 0.06830096], atol=1e-8)
    weaker = TWO_STAGES.replace(alpha=[[0.1, 0.05], [0.06, 0.1]], beta=[[0.1, 0.06], [0.06, 0.1]])
    np.testing.assert_allclose(jc.sweep(weaker, **LENGTH).rate, [0.33945756, 0.21778327], atol=1e-8)


@given(st.integers(0, 2**32))
def test_at_equilibrium_the_rate_is_the_log_of_the_eigenvalue(seed):
    rng = np.random.default_rng(seed)
    fractions = {name: rng.uniform(0.3, 0.8, 2) for name in ("gamma", "phi", "sA")}
    alpha, beta = rng.uniform(0.05, 0.2, (2, 2, 2))
    model = M.JuvenileAdult(F=rng.uniform(15, 40, 2), alpha=alpha, beta=beta, **fractions)
    found = jc.sweep(model, **LENGTH)
    for i in range(2):
        N = follow(lambda N, year: two_stage_matrices(model, N), i, np.ones((2, 2)), 400, 1)[1]
        assert_within(found.rate[i], np.log(np.linalg.eigvals(two_stage_matrices(model, N)[i]).real.max()), 1e-9)
    assert (found.status == 0).all()


def test_noise_gives_neither_of_the_short_cuts():
    """The mean matrix's eigenvalue gives 0.159 for the first species, and the mean log eigenvalue 0.006."""
    found = jc.sweep(TWO_STAGES.replace(F=jc.env.LogNormal(np.log([30, 25]) - 0.5, 1)), steps=200_000)
    assert_within(found.rate, [0.062, 0.054], np.hypot(found.rate_se, 0.002), errors=3)
    assert (found.rate_se < 0.002).all() and (found.status == 0).all()


def test_a_seed_bank_follows_its_equations_in_a_varying_environment():
    G = np.random.default_rng(0).uniform(0.05, 0.9, (500, 2))
    Y, s, sA, e = np.array([[20, 30], [0.8, 0.6], [0.7, 0.5], [0.3, 0.4]])
    alpha, beta = np.array([[0.1, 0.05], [0.08, 0.1]]), np.array([[1, 0.6], [0.3, 1]])

    def matrices(N, year):
        g = G[year % len(G)]
        established = g * e / (1 + alpha @ (g * N[:, 0]) + beta @ N[:, 1])
        return np.array([[s * (1 - g), Y], [established, sA]]).transpose(2, 0, 1)

    found = jc.sweep(M.SeedBankPerennial(jc.env.Series(G), Y, s, sA, alpha, beta, e), **LENGTH)
    np.testing.assert_allclose(found.rate, plain_rates(matrices, 2), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("points", [30, slow(200)])
def test_sizes_give_the_reference_rates_on_any_fine_mesh(points):
    found = jc.sweep(SIZES.replace(stages=jc.Mesh(-3, 6, points)))
    np.testing.assert_allclose(found.rate, [0.03377334, 0.08495368], atol=2e-8)
    assert (found.status == 0).all()


@pytest.mark.slow
def test_sizes_follow_a_plain_loop_over_a_plane_in_a_varying_environment():
    z, years = SIZES.stages.z, np.random.default_rng(1).normal([-0.5, 0], 0.7, (500, 2))

    def normal(mean, sd):
        density = np.exp(-0.5 * ((z[:, None] - mean) / sd) ** 2)
        return density / density.sum(axis=0)

    def matrices(N, year, g):
        fecundity = SIZES.f / (1 + SIZES.alpha @ N @ np.exp(z))
        survival = expit(years[year % 500][:, None] + 0.5 * z)
        return np.array(
            [normal(g[j] + 0.7 * z, 0.5) * survival[j] + normal(-0.5, 0.4) * fecundity[j] * np.exp(z) for j in (0, 1)]
        )

    found = jc.sweep(SIZES.replace(s=jc.env.Series(years)), {"g1": [0.5, 0.6], "g2": [0.55, 0.65]}, **LENGTH)
    expected = plain_rates(lambda N, year: matrices(N, year, [0.5, 0.65]), len(z))
    np.testing.assert_allclose(found.rate.sel(g1=0.5, g2=0.65), expected, atol=1e-9)
