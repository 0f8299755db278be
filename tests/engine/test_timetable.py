"""Discrete models average over whole periods, whatever the period."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within

import jaxcoexist as jc

ALPHA = np.array([[1, 0.99], [0.99, 1]])


def ricker(N, r, alpha):
    """Log growth is linear, so with equal mean r each rate is a hundredth of it."""
    return jnp.exp(r - alpha @ N)


def test_a_period_may_be_an_axis_or_a_fraction():
    model = jc.from_growth(ricker, r=jc.env.Periodic(0.5, [0.3, -0.3], 60), alpha=ALPHA)
    found = jc.sweep(model, {"r.period": [130, 60, np.pi, 199.5, 7.3, 365.25]})
    assert (found.status == 0).all()
    assert_within(found.rate, 0.005, found.rate_se, errors=1)
    assert found.rate_se.max() < 1e-11
    assert found.attrs["steps"] == 10_500


@pytest.mark.slow
def test_a_long_period_under_noise():
    def noisy(N, r, noise):
        return ricker(N, r + noise, ALPHA)

    model = jc.from_growth(noisy, r=jc.env.Periodic(0.5, [0.3, -0.3], 60), noise=jc.env.Normal(0, 1e-3))
    found = jc.sweep(model, {"r.period": [199.5, 1301]})
    assert (found.status == 0).all()
    assert_within(found.rate, 0.005, np.minimum(found.rate_se, 1e-5))


def test_a_schedule_of_steps_in_discrete_time():
    seasons = jc.env.Steps([{"b": 0.2, "a": 0.8}, {"b": 0.6, "a": 0.4}], times=[1, 3], period=5)
    model = jc.from_growth(ricker, species=["a", "b"], r=seasons, alpha=ALPHA)
    assert jc.simulate(model, steps=6).r.sel(species="a").values.tolist() == [0.4, 0.8, 0.8, 0.4, 0.4, 0.4, 0.8]
    found = jc.sweep(model, {"r.values[1,2]": [0.2, 0.5]})
    means = np.array([[0.56, 0.44], [0.56, 0.56]])
    np.testing.assert_allclose(found.rate, means - 0.99 * means[:, ::-1], atol=1e-10)
    np.testing.assert_allclose(model.replace({"r.values[1,2]": 0.5}).r.mean(), means[1], 1e-6)


@pytest.mark.parametrize(
    ("times", "message"),
    [([0], "one time for each row"), ([0, 30], "between 0 and the period"), ([-1, 3], "at least 0")],
)
def test_a_mistaken_schedule_is_explained(times, message):
    with pytest.raises(ValueError, match=message):
        jc.env.Steps([1, 2], times, 24)


@pytest.mark.slow
def test_a_rerun_holds_a_swept_schedule_at_each_cells_mean():
    model = jc.from_growth(ricker, r=jc.env.Steps([[0.8, 0.2], [0.4, 0.6]], [0, 1], 5), alpha=ALPHA)
    found = jc.partition(model, {"r.times2": [1, 2, 4]}, method="rerun")
    np.testing.assert_allclose(found.contribution.sel(mechanism="baseline"), found.rate, atol=1e-9)
    assert np.ptp(found.rate.values[:, 0]) > 0.1


@pytest.mark.parametrize("continuous", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_slow_beat_between_two_waves_is_run_on_or_flagged(continuous):
    def growth(N, b, E, F):
        rate = 1 + b * E * F - N.sum()
        return rate if continuous else jnp.exp(rate)

    wave = jc.env.Periodic(0, 1, 10)
    model = jc.from_growth(growth, continuous=continuous, b=[1, 0], E=wave, F=wave)
    found = jc.sweep(model, {"F.period": [10, 10.00001, 10.02, 13]}, invaders=1).squeeze()
    assert found.jc.words().values.tolist() == ["ok", "too_short", "ok", "ok"]
    assert_within(found.rate[[0, 2, 3]], [0.5, 0, 0], found.rate_se[[0, 2, 3]], errors=2)


@pytest.mark.parametrize("years", [57, 197])
def test_a_record_whose_length_keeps_step_with_the_batches_has_an_honest_error(years):
    record = jc.env.Series([[1, 1]] * (years - 1) + [[0.01, 1]])
    model = jc.from_growth(lambda N, Y, E: Y * E / (1 + N.sum()), Y=[3, 2], E=record)
    found = jc.sweep(model, invaders=1)
    assert found.status == 0
    assert_within(found.rate, np.log(3 / 2) + np.log(0.01) / years, found.rate_se)
    assert found.rate_se < 5e-3


def test_a_cycle_of_the_residents_that_keeps_step_with_the_batches_has_an_honest_error():
    class Delayed(jc.Model):
        r = jc.per_species(0)

        def initial(self):
            return {"past": jnp.ones((2, 2))}

        def factors(self, N, state):
            return {"felt": state["past"][0]}

        def growth(self, factors):
            return jnp.exp(self.r * (1 - factors["felt"] - 0.7 * factors["felt"][::-1]))

        def advance(self, N, state, factors):
            return {"past": jnp.stack([state["past"][1], N])}

    # The resident's mean density is 1 on any orbit.
    found = jc.sweep(Delayed(r=[0.5, 1]), {"r2": np.linspace(0.46, 1.2, 741)}, invaders=1).squeeze()
    clean = found.where(found.status == 0, drop=True)
    assert clean.rate.size > 0.99 * found.rate.size
    assert_within(clean.rate, 0.15, clean.rate_se)
    assert clean.rate_se.max() < 2e-3
