"""The attractor of a flow: its period, whatever the samples, and its exponent across a switch."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import words

import jaxcoexist as jc


class Oscillators(jc.ContinuousModel):
    """Two limit cycles of known speeds, which force one species."""

    speed = jc.shared(ndim=1)
    r = jc.per_species(default=1.0)

    def initial(self):
        return {"x": jnp.array([1.0, 0.6]), "y": jnp.array([0.0, 0.8])}

    def factors(self, N, state):
        return {"C": N.sum() + 0.2 * state["x"].sum()}

    def growth(self, factors):
        return self.r - factors["C"]

    def change(self, N, state, factors):
        x, y = state["x"], state["y"]
        return {"x": x * (1 - x**2 - y**2) - self.speed * y, "y": y * (1 - x**2 - y**2) + self.speed * x}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("periods", "kind", "expected"),
    [
        ([0.125, 0.125], "cycle", 0.125),
        ([2, 3], "cycle", 6),
        ([900, 300], "cycle", 900),
        ([1, 2**0.5], "quasi_periodic", np.nan),
    ],
)
def test_fast_and_slow_cycles_and_a_torus(periods, kind, expected):
    found = jc.attractor(Oscillators(speed=2 * np.pi / np.array(periods), species=1))
    assert (words(found.kind), found.status.item()) == (kind, 0)
    assert found.period.item() == pytest.approx(expected, rel=1e-5, nan_ok=True)


def test_a_forced_flow_has_the_period_of_its_forcing():
    model = jc.from_growth(lambda N, K: 1 - N / K, continuous=True, K=jc.env.Periodic(1, 0.5, 1), species=1)
    found = jc.attractor(model, {"K.period": [0.125, 1 / 7, 1.1, np.pi]}, steps=200, burn_in=50)
    np.testing.assert_allclose(found.period, found["K.period"])


def test_the_exponent_includes_the_jump_at_a_switch():
    """The oracle is the slope of the yearly map, which is known in closed form."""

    def logistic(x, k, t):
        return k * x * np.exp(k * t) / (k + x * np.expm1(k * t))

    def year(x):
        for r, length in ((2, 3), (-1, 2)):
            k, other = (r - 0.4, r) if x < 0.5 else (r, r - 0.4)
            x = logistic(0.5, other, length - np.log(0.5 * (k - x) / (x * (k - 0.5))) / k)
        return x

    x = 0.1
    for _ in range(100):
        x = year(x)
    seasons = jc.env.Steps([2, -1], [0, 3], 5)
    model = jc.from_growth(lambda N, r: r - N - jnp.where(N < 0.5, 0.4, 0), continuous=True, r=seasons, species=1)
    found = jc.attractor(model, steps=250, burn_in=100)
    expected = np.log((year(x * 1.0001) - year(x * 0.9999)) / (2e-4 * x)) / 5
    assert found.lyapunov.item() == pytest.approx(expected, abs=1e-5)
