"""Runs that see nothing wrong, because their start or their years never show it."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, slow, words

import jaxcoexist as jc


def allee(N, Y, K):
    return Y * (0.01 + N / (K + N)) / (1 + N.sum() / K / 10)


@pytest.mark.parametrize("analysis", [jc.sweep, slow(jc.sweep_pairs)])
def test_none_viable_needs_more_than_a_sparse_start(analysis):
    found = analysis(jc.from_growth(allee, Y=[9, 8], K=1), {"Y": [0.5, 9], "K": [1, 100, 1e5]})
    outcome = found.outcome.sel(invader=1, resident=2) if "resident" in found.dims else found.outcome
    assert words(outcome) == [["none_viable"] * 3, ["priority_effect", "flagged", "flagged"]]


def test_a_rare_regime_is_counted_in_spells():
    years = jc.env.Markov([[5, 4.995], [0.01, 5]], [[1 - 5e-5, 5e-5], [0.1, 0.9]])
    with pytest.warns(UserWarning, match="steps=200101"):
        found = jc.sweep(jc.models.BevertonHolt(G=1, Y=years, s=0, alpha=1), steps=20_011, seed=1)
    assert (found.status == jc.Status.TOO_SHORT).all()


class Selected(jc.Model):
    Y = jc.per_species(0)
    frequencies = ("p",)

    def initial(self):
        return {"p": 1.0}

    def factors(self, N, state):
        return {"C": N.sum(), "p": state["p"]}

    def growth(self, factors):
        return self.Y * jnp.array([1 + factors["p"], 1]) / (1 + factors["C"])

    def advance(self, N, state, factors):
        return {"p": 0.9 * state["p"] / (1 - 0.1 * state["p"])}


def test_a_frequency_leaves_a_start_at_one():
    found = jc.verify(Selected(Y=[3, 4]), invaders=1)
    np.testing.assert_allclose([found.rate, found.reference], np.log(3 / 4), atol=1e-6)


@pytest.mark.parametrize(
    "kinked", [lambda a: jnp.where(a > 1, 1, a), slow(lambda a: jnp.sort(jnp.stack([a, 0 * a + 1]), axis=0)[0])]
)
def test_a_kink_is_flagged_however_it_is_written(kinked):
    model = jc.from_growth(lambda N, Y, a: Y * (1 + kinked(a)) / (1 + N.sum()), Y=[5, 4], a=[1, 0.5])
    found = jc.sensitivity(model, "a1", {"a1": [0.8, 1]}, invaders=1)
    assert words(found.status.squeeze()) == ["ok", "not_defined"]


@pytest.mark.slow
def test_none_viable_does_not_depend_on_the_units_where_the_basin_is_narrow():
    model = jc.from_growth(lambda N, r, K: jnp.exp(r * (N / (0.6 * K) - 1) * (1 - N / K)), r=[0.3, 0.3], K=1)
    assert not jc.sweep(model, {"K": np.geomspace(1e-3, 5000, 30)}).jc.mask("none_viable").any()


def test_a_smooth_peak_far_from_a_threshold_is_no_jump():
    def growth(N, x):
        return 9 * jnp.exp(jnp.where(x > 25, -50, 0.5 * (x - 20) ** 3 - (x - 20) ** 2)) / (1 + N.sum())

    found = jc.sensitivity(jc.from_growth(growth, x=[20, 20]), "x1", invaders=1)
    assert found.status == jc.Status.OK
    np.testing.assert_allclose(found.derivative, 0, atol=1e-9)


class Soil(jc.Model):
    """Plants that cannot grow until they have built up some soil."""

    b = jc.per_species(0)

    def initial(self):
        return {"soil": 0.0}

    def factors(self, N, state):
        return {"soil": state["soil"], "C": jnp.sum(N)}

    def growth(self, factors):
        return (0.3 + self.b * factors["soil"]) / (1 + factors["C"])

    def advance(self, N, state, factors):
        return {"soil": 0.95 * state["soil"] + 0.05 * factors["C"] / (0.2 + factors["C"])}


def test_none_viable_does_not_depend_on_the_start_of_the_other_state():
    assert words(jc.sweep(Soil(b=[4, 5]), {"b": [0.6, 4]}).outcome) == ["none_viable", "flagged"]


@pytest.mark.parametrize("noise", [1, jc.env.Normal(1, 0.3)])
def test_a_kink_nearby_does_not_blur_a_slope(noise):
    def capped(N, a, cap, E):
        return 2 * jnp.exp(jnp.array([1, 0]) * jnp.where(a < cap, a, cap) * E) / (1 + N.sum())

    a = 0.02 * np.array([0.25, 0.995, 1.005, 1.25])
    found = jc.sensitivity(
        jc.from_growth(capped, species=2, a=0.01, cap=0.02, E=noise), "a", {"a": a}, invaders=1
    ).squeeze()
    assert not found.status.any()
    assert_within(found.derivative, [1, 1, 0, 0], found.derivative_se, errors=3)
    assert found.derivative_se.max() < 0.01
