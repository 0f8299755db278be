import jax.numpy as jnp
import numpy as np
import pytest

import jaxcoexist as jc
from tests.helpers import LOTTERY, assert_within, words


class Tuned(jc.Model):
    x = jc.per_species()
    theta = jc.shared()
    d = jc.shared(0, 1)

    def initial(self):
        return {"N": 0.5}

    def _births(self):
        return jnp.exp(-((self.x - self.theta) ** 2) / 2)

    def factors(self, N, state):
        return {"C": jnp.sum(self._births() * N) / (1 - (1 - self.d) * N.sum())}

    def growth(self, factors):
        return 1 - self.d + self._births() / factors["C"]


def quadratic(N, x, own, cross):
    """A mutant y among residents x has the rate own (y² - x²)/2 + cross (y - x) x."""
    y = x[:, None]
    return jnp.exp(1 - N.sum() + (own * (y**2 - x**2) / 2 + cross * (y - x) * x) @ N)


def hills(N, x, Y):
    return Y * jnp.exp(0.3 * jnp.cos(x)) / (1 + N.sum())


QUADRATIC = jc.from_growth(quadratic, x=[0, 0], own=1, cross=1)
HILLS = jc.from_growth(hills, x=[0, 0], Y=[3, 3])


def test_the_lottery_branches_once_the_years_vary_enough():
    sigma, model = np.array([1, 1.25**0.5, 1.5]), Tuned(x=0, theta=jc.env.Normal(0, 1), d=0.2)
    found = jc.singular_strategies(model, "x", {"theta.sigma": sigma}, within=(-1, 1)).sel(point=1)
    assert_within(found.trait, 0, found.trait_se)
    assert_within(found.curvature, 0.2 * (0.8 * sigma**2 - 1), found.curvature_se)
    assert_within(found.cross_curvature, -0.16 * sigma**2, found.cross_curvature_se)
    assert words(found.kind) == ["stable", "undecided", "branching"]


def test_every_kind():
    found = jc.singular_strategies(QUADRATIC, "x", {"own": [-1, 1], "cross": [-2, 2]}, within=(-0.3, 0.4), points=1)
    assert words(found.kind.squeeze()) == [["stable", "garden_of_eden"], ["branching", "repellor"]]
    np.testing.assert_allclose(found.curvature - found.own, 0, atol=1e-6)
    np.testing.assert_allclose(found.cross_curvature - found.cross, 0, atol=1e-6)


def test_several_points_in_order_and_none():
    found = jc.singular_strategies(HILLS, "x", within=(-1, 7))
    np.testing.assert_allclose(found.trait, [0, np.pi, 2 * np.pi, np.nan, np.nan], atol=1e-7)
    assert words(found.kind) == ["stable", "repellor", "stable", "none", "none"]
    assert found.status == 0
    assert "NaN" not in str(jc.report(found))
    assert jc.singular_strategies(HILLS, "x", within=(-1, 7), points=2).status == jc.Status.SEVERAL_CROSSINGS
    assert jc.singular_strategies(HILLS, "x", within=(1, 2)).status == jc.Status.NO_CROSSING


def test_a_trait_that_cannot_persist_has_no_strategy(tmp_path):
    found = jc.singular_strategies(HILLS, "x", {"Y": [1, 3]}, within=(-1, 7), tile=1, store=tmp_path / "run.zarr")
    assert words(found.kind[0]) == ["stable", "stable", "none", "none", "none"]


def test_species_that_differ_in_more_are_flagged():
    with pytest.warns(UserWarning, match="no mutant of the other"):
        found = jc.singular_strategies(HILLS.replace(Y=[3, 2]), "x", within=(-1, 1))
    assert found.status == jc.Status.NOT_DEFINED
    assert found.trait.isnull().all()


@pytest.mark.parametrize(("trait", "over"), [("own", None), ("x1", None), ("x", {"x2": [0, 1]})])
def test_what_cannot_evolve_is_refused(trait, over):
    with pytest.raises(ValueError, match=trait):
        jc.singular_strategies(QUADRATIC, trait, over)


@pytest.mark.parametrize("order", [("x1", "x2"), ("x[2]", "x[1]")])
def test_the_mutant_is_on_the_vertical_axis(order):
    traits = np.linspace(0.1, 1, 4)
    ax = jc.plot.pip(jc.sweep(HILLS, dict.fromkeys(order, traits), invaders=1))
    np.testing.assert_array_equal(ax.collections[0].get_array(), np.sign(traits - traits[:, None]))
    with pytest.raises(ValueError, match="neither belongs"):
        jc.plot.pip(jc.sweep(LOTTERY, {"death2": [0.2, 0.3], "birth.rho": [0, 0.5]}, steps=100, invaders=1))


def beaks(N, x, width):
    return jnp.exp(1 - jnp.exp(-((x[:, None] - x) ** 2) / (2 * width**2)) @ N / jnp.exp(-(x**2) / 2))


@pytest.mark.parametrize("within", [(-1, 1.3), (-10, 10)])
def test_a_feature_narrower_than_the_scan(within):
    width = np.array([0.003, 0.1, 0.7])
    model = jc.from_growth(beaks, x=[0, 0], width=1)
    found = jc.singular_strategies(model, "x", {"width": width}, within=within).sel(point=1)
    np.testing.assert_allclose([found.curvature + 1, -found.cross_curvature], [width**-2] * 2, rtol=1e-4)
    assert_within(found.cross_curvature, -(width**-2), found.cross_curvature_se, errors=2)
    assert set(words(found.kind)) <= {"branching", "undecided"}
    assert words(found.kind)[-1] == "branching"


def stepped(N, x, bend, tilt, drop, at):
    return 6 * jnp.exp(bend * x**2 + tilt * x - drop * (x > at)) / (1 + N.sum())


@pytest.mark.parametrize(
    "shape",
    [
        {"bend": 0.5, "tilt": 0.2, "drop": 0.8, "at": 0.3},
        {"bend": -1, "tilt": 0.6, "drop": 0.1, "at": 0.303},
        {"bend": 0, "tilt": -2, "drop": -5, "at": 0.71},
    ],
)
def test_a_step_in_fitness_makes_no_strategy(shape):
    found = jc.singular_strategies(jc.from_growth(stepped, x=[0, 0], **shape), "x", within=(0, 1))
    assert found.jc.words("status").item() in ("jump", "no_crossing")
    assert set(words(found.kind)) <= {"undecided", "none"}


@pytest.mark.parametrize("noise", [0, jc.env.Normal(0, 0.5)])
def test_a_flat_peak_is_no_jump_and_has_an_honest_error(noise):
    model = jc.from_growth(lambda N, x, e: 6 * jnp.exp(e - (x - 0.3) ** 4) / (1 + N.sum()), x=[0, 0], e=noise)
    found = jc.singular_strategies(model, "x", within=(0, 1)).sel(point=1)
    assert found.status == 0
    assert_within(found.trait, 0.3, found.trait_se, errors=2)
