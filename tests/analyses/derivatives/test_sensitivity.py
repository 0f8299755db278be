import jax
import numpy as np
import pandas as pd
import pytest
from helpers import BETA, FIG_6A, KC2009, LOTTERY, assert_within, plants, slow, words

import jaxcoexist as jc

STEADY = plants(Y=[4, 6], a=[0.5, 0.75], sp=0.2)


def difference(model, name, value, step, **options):
    ends = jc.sweep(model, {name: [value - step, value + step]}, **options)
    return (ends.rate[1] - ends.rate[0]).values / (2 * step), np.hypot(*ends.rate_se.values) / (2 * step)


def test_equilibria_agree_with_the_closed_form(x64):
    names = ["G1", "G2", "Y1", "Y2", "s1", "s2", "a1", "a2", "sp"]

    def closed(values):
        m = STEADY.replace(dict(zip(names, values, strict=True)))
        resident = jc.theory.single_equilibria(m)
        return jax.numpy.log(m.s * (1 - m.G) + m.G * m.Y * jax.numpy.exp(-resident.C[::-1] - m.a * resident.P[::-1]))

    values = np.array([0.5, 0.5, 4, 6, 0.8, 0.8, 0.5, 0.75, 0.2])
    expected, found = jax.jit(jax.jacfwd(closed))(values), jc.sensitivity(STEADY, [*names, "a"])
    np.testing.assert_allclose(found.derivative[:, :9], expected, atol=1e-8)
    np.testing.assert_allclose(found.elasticity[:, :9], expected * values, atol=1e-8)
    np.testing.assert_allclose(found.elasticity[:, 9], expected[:, 6:8] @ values[6:8], atol=1e-8)
    assert (found.method == 0).all() & (found.status == 0).all()


def test_the_reference_slopes_and_their_methods():
    found = jc.sensitivity(FIG_6A, ["Y2", "Y1"], {"Y2": [5, 8, 50, 91]}, invaders=1).squeeze()
    other, own = found.sel(parameter="Y2"), found.sel(parameter="Y1")
    assert words(other.method) == ["autodiff", "autodiff", "window", "autodiff"]
    assert_within(
        other.derivative,
        [-0.185, -0.118, -0.0073, -0.00262],
        other.derivative_se + np.array([5e-4, 5e-4, 5e-5, 5e-6]),
        2,
    )
    assert words(own.method) == ["autodiff"] * 4
    assert_within(own.derivative[2], difference(FIG_6A, "Y1", 30, 0.01, steps=400_000)[0][0], own.derivative_se[2])


def test_slopes_along_fig_6a_are_right_or_flagged():
    Y2 = np.linspace(5, 100, 191)
    found = jc.sensitivity(FIG_6A, "Y2", {"Y2": Y2}, invaders=1).squeeze()
    low, high = (
        jc.sweep(FIG_6A, {"Y2": Y2 * factor}, invaders=1, steps=500_000).rate.values[:, 0] for factor in (0.98, 1.02)
    )
    expected = (high - low) / (0.04 * Y2)
    miss, allowed, flagged = (
        np.abs(found.derivative.values / expected - 1),
        3 * found.derivative_se.values / np.abs(expected),
        found.status.values != 0,
    )
    assert ((miss <= 0.15) | ((miss <= allowed) & (allowed < 0.25)) | flagged).mean() >= 0.95
    assert flagged.mean() <= 0.10
    assert (np.abs(found.derivative.values[~flagged]) < 0.2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "values"),
    [
        (
            KC2009.replace(Y=[6, 7], G=BETA.replace(rho=0.3, autocorrelation=0.2)),
            {"G.a": 0.5, "G.b2": 0.5, "G.rho": 0.3, "G.autocorrelation": 0.2, "Y2": 7},
        ),
        (LOTTERY, {"birth.sigma": 0.8, "birth.mu2": 0.5}),
    ],
)
def test_environments_are_differentiable(model, values):
    found = jc.sensitivity(model, list(values), invaders=1, steps=2000).squeeze()
    assert (found.method == 0).all() & (found.derivative != 0).all()
    table = {
        name: [value + (step if name == moved else 0) for moved in values for step in (-1e-4, 1e-4)]
        for name, value in values.items()
    }
    ends = jc.sweep(model, pd.DataFrame(table), invaders=1, steps=2000).rate.values.reshape(-1, 2)
    np.testing.assert_allclose(found.derivative, np.diff(ends)[:, 0] / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_errors_under_noise_match_the_scatter_between_seeds():
    runs = [jc.sensitivity(KC2009, "Y2", invaders=1, seed=seed).squeeze() for seed in range(40)]
    slope, error = difference(KC2009, "Y2", 45, 0.9, steps=2_000_000, invaders=1)
    assert (
        np.mean([abs(run.derivative.item() - slope) <= 2 * np.hypot(run.derivative_se.item(), error) for run in runs])
        >= 0.85
    )


@pytest.mark.slow
def test_a_stiff_continuous_model():
    model = jc.models.LotkaVolterra(r=[2, 30], alpha=[[1, 0.5], [0.8, 2]])
    found = jc.sensitivity(model, ["alpha[2,2]", "r2", "alpha[1,2]"], invaders=1, steps=100, burn_in=50).squeeze()
    np.testing.assert_allclose(found.derivative, [2 * 0.5 / 4, 0, -1], atol=1e-8)
    assert (found.method == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        STEADY.replace(predator=False, G=1),
        slow(STEADY.replace(w=0.5, fdp="super", Y=[4, 5, 0], a=0.5)),
        slow(KC2009.replace(Y=[6, 7], w=1, fdp="density_dependent")),
    ],
)
def test_plain_gradients_are_finite_and_agree_in_both_modes(model, x64):
    def total(model):
        return jc.invasion_rates(model, steps=500, burn_in=500).sum()

    reverse, forward = (np.hstack(jax.tree.leaves(transform(total)(model))) for transform in (jax.grad, jax.jacfwd))
    assert np.isfinite(reverse).all()
    np.testing.assert_allclose(reverse, forward, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_the_invaders_own_gradient_survives_chaos(x64):
    gradient = jax.grad(lambda model: jc.invasion_rates(model, steps=100_000)[0])(FIG_6A)
    assert gradient.Y[0] == pytest.approx(jc.sensitivity(FIG_6A, "Y1").derivative.values[0, 0], rel=1e-3)
    assert not abs(gradient.Y[1]) < 1e6


def test_the_pure_function_under_jit_and_vmap(x64):
    def rates(mu, seed):
        return jc.invasion_rates(LOTTERY.replace({"birth.mu1": mu}), seed=seed, steps=1000)

    mapped = jax.jit(jax.vmap(rates))(np.array([0.7, 0.9]), np.array([0, 5]))
    np.testing.assert_allclose(
        mapped[1], jc.sweep(LOTTERY, {"birth.mu1": [0.9]}, seed=5, steps=1000).rate[0], atol=1e-10
    )
