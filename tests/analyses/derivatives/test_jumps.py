"""Derivatives through steps, which autodiff takes for zero."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, slow, words
from scipy.stats import norm

import jaxcoexist as jc

STEPS = {"where": lambda x: jnp.where(x > 0, 1.0, 0.0), "sign": lambda x: (1 + jnp.sign(x)) / 2}
STEPS["floor"] = lambda x: 1 + jnp.floor(jnp.tanh(x) / 2)
STEPS["x / |x|"] = lambda x: (1 + x / jnp.abs(x)) / 2
STEPS["steep"] = lambda x: (1 + jnp.tanh(1e7 * x)) / 2


def germinating(step, overlap=0.5, c=(0.3, -10)):
    def growth(N, rain, c, Y):
        return Y * (1 + step(rain - c)) / 2 / (1 + N + overlap * N[::-1])

    return jc.from_growth(growth, rain=jc.env.Normal(0, 1), c=c, Y=[10, 10])


@pytest.mark.parametrize("name", [slow(name, when=name not in ("where", "x / |x|")) for name in STEPS])
def test_a_threshold_on_noise_has_the_slope_of_its_probability(name):
    c = np.array([-1, 0, 0.002, 0.3, 2])
    found = jc.sensitivity(germinating(STEPS[name]), ["c1", "Y1"], {"c1": c}, invaders=1).squeeze()
    slope = found.sel(parameter="c1")
    assert_within(slope.derivative, -np.log(2) * norm.pdf(c), slope.derivative_se)
    assert (slope.derivative_se < 0.03).all()
    assert words(found.method) == [["window", "autodiff"]] * 5


def test_a_steep_step_is_found_beside_a_smooth_effect_and_in_any_unit():
    def growth(N, warmth, c, Y):
        return Y * jnp.exp(jnp.clip(1e6 * (warmth - c), 0, 1) + 0.01 * (c - 288)) / (1 + N + 0.5 * N[::-1])

    model = jc.from_growth(growth, warmth=jc.env.Normal(288, 2), c=[288.5, 300], Y=[10, 10])
    found = jc.sensitivity(model, "c1", invaders=1).squeeze()
    assert found.status == 0
    assert_within(found.derivative, 0.01 - norm.pdf(288.5, 288, 2), found.derivative_se, 3)
    assert found.derivative_se < 0.02


def test_a_window_that_spans_all_of_the_noise_is_narrowed():
    model = germinating(STEPS["where"], c=(288, 0)).replace(rain=jc.env.Normal(288, 1))
    found = jc.sensitivity(model, "c1", invaders=1).squeeze()
    assert found.status == 0
    assert_within(found.derivative, -np.log(2) * norm.pdf(0), found.derivative_se)
    assert found.derivative_se < 0.03


def test_a_jump_that_is_reached_through_the_state_counts():
    class Store(jc.Model):
        need, rain, gain = jc.per_species(), jc.shared(), jc.shared(0)

        def initial(self):
            return {"water": 0.0}

        def factors(self, N, state):
            return {"total": N.sum(), "water": state["water"]}

        def growth(self, factors):
            return jnp.where(factors["water"] > self.need, 4, 2) / (1 + factors["total"])

        def advance(self, N, state, factors):
            return {"water": self.gain * self.rain}

    found = jc.sensitivity(Store(need=[2, -99], rain=jc.env.Normal(0, 1), gain=2), "gain", invaders=1, steps=100_000)
    assert_within(found.derivative, np.log(2) * norm.pdf(1) / 2, found.derivative_se)
    assert found.derivative_se < 0.01


def test_a_threshold_on_a_record_is_flat_or_flagged():
    rain = jc.env.Series([210, 340, 125, 480, 290, 610, 175, 395, 260, 530], resample=True)
    model = germinating(STEPS["where"], c=(300, 0)).replace(rain=rain)
    found = jc.sensitivity(model, "c1", {"c1": [230, 310, 440, 1000]}, invaders=1).squeeze()
    assert ((abs(found.derivative) < 1e-9) | found.jc.mask("jump")).all()
    assert found.status[-1] == 0


@pytest.mark.slow
def test_a_threshold_near_the_top_of_a_wave_has_its_own_slope():
    def growth(N, b, heat, above):
        return 1 + b * jnp.where(heat > above, 1, 0) - N.sum()

    model = jc.from_growth(growth, continuous=True, b=[1, 0], heat=jc.env.Periodic(20, 5, 10), above=22)
    above = np.array([22, 24.5, 24.8])
    found = jc.sensitivity(model, "above", {"above": above}, invaders=1).squeeze()
    assert (found.status == 0).all()
    assert_within(found.derivative, -1 / np.pi / np.sqrt(25 - (above - 20) ** 2), found.derivative_se, errors=2)
    assert (found.derivative_se < 1e-3).all()


def test_a_where_that_never_switches_leaves_the_derivative_exact():
    model = jc.from_growth(lambda N, Y: Y / jnp.where(N.sum() > 0, 1 + N.sum(), 1), Y=[3, 2])
    found = jc.sensitivity(model, "Y2", invaders=1).squeeze()
    assert (words(found.method), found.derivative.item()) == ("autodiff", pytest.approx(-0.5, abs=1e-9))


@pytest.mark.slow
def test_optimize_follows_a_threshold_to_coexistence():
    model = germinating(STEPS["where"], overlap=0.9, c=(1.5, 0))
    assert jc.optimize(model, "c1", bounds={"c1": (-2, 2)}, starts=2, steps=1000, iterations=30).success


@pytest.mark.slow
def test_the_slope_by_one_of_two_periods_that_are_in_step():
    class Mown(jc.ContinuousModel):
        r, h, T = jc.per_species(), jc.per_species(0, 1), jc.shared(positive=True)

        def factors(self, N, state):
            return {"C": N.sum()}

        def growth(self, factors):
            return self.r - factors["C"]

        def pulses(self, N, state, factors):
            return [jc.Pulse(every=self.T, at=0.3, growth=self.h)]

    model = Mown(r=jc.env.Periodic([1, 0.8], [0.5, 0.1], period=6), h=[0.5, 0.6], T=3)
    found = jc.sensitivity(model, "T", invaders=1)
    assert found.derivative.item() == pytest.approx(-np.log(0.5 / 0.6) / 9, rel=0.02)
