import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KC2009, words

import jaxcoexist as jc


def test_sound_rates_agree_and_flagged_ones_are_left_out():
    found = jc.verify(KC2009, {"Y1": [30, 40, 50], "Y2": [0.5, 45]}, cells=5)
    assert found.sizes == {"cell": 5, "invader": 2}
    assert words(found.verdict) == np.where(found.status == 0, "agrees", "flagged").tolist()
    assert (found.status != 0).any()


@pytest.mark.slow
def test_a_transient_longer_than_the_run_is_found():
    class Fuse(jc.Model):
        harm = jc.per_species(0)

        def initial(self):
            return {"year": 0.0}

        def factors(self, N, state):
            return {"total": N.sum(), "year": state["year"]}

        def growth(self, factors):
            return 3 / (1 + factors["total"]) * jnp.where(factors["year"] > 20_000, 1 - self.harm, 1)

        def advance(self, N, state, factors):
            return {"year": state["year"] + 1}

    with pytest.warns(UserWarning, match="1 of the 2 rates checked disagree"):
        found = jc.verify(Fuse(harm=0), {"harm1": [0, 0.5]}, invaders=1).squeeze()
    assert words(found.verdict) == ["agrees", "disagrees"]
    np.testing.assert_allclose(found.reference, [0, np.log(0.5)], atol=1e-9)
    assert found.harm1.values.tolist() == [0, 0.5]


@pytest.mark.slow
def test_the_reference_integrates_differential_equations():
    found = jc.verify(jc.models.LotkaVolterra(r=1, alpha=[[1, 0.5], [0.8, 1]]))
    np.testing.assert_allclose(found.reference.squeeze(), [0.5, 0.2], atol=1e-9)


@pytest.mark.slow
def test_a_reference_that_is_still_on_its_way_refutes_nothing():
    def growth(N, r, alpha):
        return r * (1 - alpha @ N)

    model = jc.from_growth(growth, continuous=True, initial=0.01, r=1e-5, alpha=[[1, 0.5], [0.8, 1]])
    found = jc.verify(model).squeeze()
    np.testing.assert_allclose(found.rate, [0.5e-5, 0.2e-5], rtol=1e-6)
    assert words(found.verdict) == ["inconclusive"] * 2


@pytest.mark.slow
def test_a_brief_season_is_not_held_against_a_right_rate():
    def growth(N, r, T):
        return r - N.sum() + jnp.where((T > 0.30) & (T < 0.31), jnp.array([300, 0]), 0)

    model = jc.from_growth(growth, continuous=True, r=[0.5, 1], T=jc.env.Periodic(0, 1, 10))
    found = jc.verify(model, invaders=1).squeeze()
    np.testing.assert_allclose(found.reference, 300 * (np.arcsin(0.31) - np.arcsin(0.30)) / np.pi - 0.5, atol=1e-5)
    assert words(found.verdict) == "agrees"
