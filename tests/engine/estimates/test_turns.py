"""A flow's own cycle is averaged over whole turns."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within
from scipy.integrate import solve_ivp

import jaxcoexist as jc

MODEL = jc.models.ArmstrongMcGehee(a=[5, 1.7], h=[1, 0], m=0.5)


def over_one_turn(a=5, K=1):
    """The second consumer's rate, between the resource's last two upward passes through its equilibrium."""

    def slopes(t, y):
        R, N = np.exp(y[:2])
        return [1 - R / K - a * N / (1 + a * R), a * R / (1 + a * R) - 0.5, 1.7 * R - 0.5]

    def rises(t, y):
        return y[0] + np.log(a)

    rises.direction = 1
    path = solve_ivp(slopes, (0, 600), [0, -2, 0], "DOP853", events=rises, rtol=1e-11, atol=1e-11)
    return np.diff(path.y_events[0][-2:, 2]).item() / np.diff(path.t_events[0][-2:]).item()


def test_the_rate_on_a_limit_cycle_is_sharp():
    capacities = [0.8, 1, 2, 3]
    found = jc.sweep(MODEL, {"K": capacities}, invaders=2).isel(invader=0)
    assert (found.rate_se < 1e-5).all()
    assert_within(found.rate, [over_one_turn(K=K) for K in capacities], found.rate_se, errors=2)


@pytest.mark.slow
def test_so_is_its_derivative():
    found = jc.sensitivity(MODEL, ["a1", "K"], invaders=2).isel(invader=0)
    expected = [over_one_turn(a=5.001) - over_one_turn(a=4.999), over_one_turn(K=1.001) - over_one_turn(K=0.999)]
    assert (found.derivative_se < 1e-4 * abs(found.derivative)).all()
    assert_within(found.derivative, np.divide(expected, 0.002), found.derivative_se, errors=2)


class Torus(jc.ContinuousModel):
    """Two circles, gone round at speeds 1 and ``w``. The invader gains their first coordinates, whose means are 0."""

    w = jc.shared()
    gain = jc.per_species()

    def initial(self):
        return {"x": jnp.ones(2), "y": jnp.zeros(2)}

    def factors(self, N, state):
        return {"C": N.sum(), "x": state["x"].sum()}

    def growth(self, factors):
        return 1 - factors["C"] + self.gain * factors["x"]

    def change(self, N, state, factors):
        x, y, speeds = state["x"], state["y"], jnp.array([1, self.w])
        return {"x": x * (1 - x**2 - y**2) - speeds * y, "y": y * (1 - x**2 - y**2) + speeds * x}


def test_near_returns_on_a_torus_claim_no_false_precision():
    speeds = np.append(np.random.default_rng(0).uniform(0.3, 3, 300), 1.5)
    found = jc.sweep(Torus(w=1, gain=[1, 0]), {"w": speeds}, invaders=1).isel(invader=0)
    assert (abs(found.rate) <= 2 * found.rate_se).mean() > 0.95
    assert (abs(found.rate) <= 5 * found.rate_se).all()
    assert found.rate_se[-1] < 1e-5
