"""The pure function: its invaders, its seeds, and environments that are being traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcoexist as jc

SHORT = {"burn_in": 100, "steps": 500}


def annuals(mu=(1.0, 1.2, 1.1), **environment):
    yields = jc.env.LogNormal(mu, 0.4, **environment)
    return jc.models.BevertonHolt(G=1, Y=yields, s=0, alpha=0.3 + 0.7 * np.eye(3), species=["a", "b", "c"])


def test_chosen_invaders_and_keys_give_the_rates_of_a_sweep(x64):
    expected = jc.sweep(annuals(), seed=7, **SHORT).rate.values[[2, 0]]

    def rates(seed):
        return jc.invasion_rates(annuals(), invaders=["c", "a"], seed=seed, **SHORT)

    for seed in (7, jax.random.key(7), jax.random.PRNGKey(7)):
        np.testing.assert_allclose(rates(seed), expected, atol=1e-10)
    np.testing.assert_allclose(jax.jit(rates)(jax.random.key(7)), expected, atol=1e-10)


def test_several_keys_need_vmap():
    with pytest.raises(ValueError, match="seed must be one whole number or one key"):
        jc.invasion_rates(annuals(), seed=jax.random.split(jax.random.key(0)))


@pytest.mark.slow
@pytest.mark.parametrize("autocorrelation", [0, 0.5])
def test_the_gradient_passes_through_an_environment(autocorrelation, x64):
    def rate(mu):
        return jc.invasion_rates(annuals(mu, rho=0.3, autocorrelation=autocorrelation), invaders="a", **SHORT)[0]

    # With no seed bank, the invader's own mean log yield simply adds to its rate.
    assert jax.jacfwd(rate)(jnp.array([1.0, 1.2, 1.1]))[0] == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("is_double", "tolerance"), [(True, 1e-8), (False, 1e-3)])
def test_a_deep_crash_keeps_the_rate_and_its_derivatives(is_double, tolerance):
    """The resident falls to exp(-3670), and the rate is ln(Y1/Y2)."""
    model = jc.models.SeedPredation(G=1, Y=[3, 1e4], s=0, a=1, sp=0.5, predator=False)

    def rate(Y1):
        return jc.invasion_rates(model.replace(Y1=Y1), invaders=1)[0]

    with jax.enable_x64(is_double):
        Y1 = np.array([3.0, 5.0])
        rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(Y1)
        np.testing.assert_allclose(rates, np.log(Y1 / 1e4), rtol=tolerance)
        np.testing.assert_allclose(slopes, 1 / Y1, rtol=tolerance)
        assert jax.hessian(rate)(3.0) == pytest.approx(-1 / 9, rel=tolerance)


def test_a_density_beyond_the_largest_float_is_unbounded():
    model = jc.models.BevertonHolt(G=1, Y=5, s=0, alpha=[[1, 0], [0, 0]])
    assert jc.invasion_rates(model, invaders=1, full_output=True, **SHORT).status[0] == jc.Status.UNBOUNDED
