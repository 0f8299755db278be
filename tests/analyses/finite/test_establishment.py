import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import jaxcoexist as jc
from tests.helpers import LOTTERY, assert_within, plants, slow


def odds(N, B):
    return jnp.stack([2 * B / (1 - B), 2.0]) / (1 + N.sum())


@pytest.mark.parametrize(("b", "a"), [(10, 5), (0.6, 0.4)])
@pytest.mark.parametrize("founders", [1, 5])
def test_geometric_offspring_in_beta_years(b, a, founders):
    model = jc.from_growth(odds, B=jc.env.Beta(b, a), species=2)
    found = jc.establishment(model, founders=founders, offspring="geometric", invaders=1)
    assert_within(found.probability, 1 - special.poch(a, founders) / special.poch(b, founders), found.probability_se)
    assert found.probability_se < 0.02
    assert found.status == 0


@settings(max_examples=10)
@given(Y=st.floats(2.5, 30), s=st.floats(0, 0.95))
def test_a_seed_bank_at_equilibrium_solves_the_fixed_point(Y, s):
    dormant = s / 2
    offspring = Y / 2.2 * (1 - dormant)
    expected = optimize.brentq(lambda u: 1 - (1 - dormant * u) * np.exp(-offspring * u) - u, 1e-6, 1)
    found = jc.establishment(jc.models.BevertonHolt(G=0.5, Y=[Y, 2.2], s=s, alpha=1), steps=4000)
    np.testing.assert_allclose(found.probability, [expected, 0], atol=1e-6)


@pytest.mark.parametrize(("path", "steps"), [("fused", 2000), slow("xla", 2000), slow("fused", 20_000)])
def test_a_plain_loop_along_a_noisy_cycle(path, steps):
    model = plants(Y=jc.env.LogNormal([2.5, 2.3], 0.1), a=0.3)
    years = jc.simulate(model, absent=1, burn_in=1000, steps=steps).isel(time=slice(steps))
    offspring = (0.5 * years.Y * np.exp(-years.C - years.A)).sel(species=1).values
    lasts = [1.0]
    for mean in offspring[::-1]:
        lasts.append(1 - (1 - 0.4 * lasts[-1]) * np.exp(-mean * lasts[-1]))
    expected = np.mean(1 - (1 - np.array(lasts[::-1][: steps * 4 // 5])) ** 3)
    found = jc.establishment(model, founders=3, invaders=1, steps=steps, path=path)
    np.testing.assert_allclose(found.probability, expected, atol=1e-7)


def test_at_a_rate_of_zero_the_error_covers_zero():
    found = jc.establishment(jc.models.BevertonHolt(G=0.5, Y=3, s=0.5, alpha=1))
    assert_within(found.probability, 0, found.probability_se, errors=2)
    assert (found.probability < 1e-3).all()


def test_tiles_and_shared_residents_change_nothing(tmp_path):
    over = {"birth.mu[1]": np.linspace(0.4, 1, 5), "death2": [0.2, 0.3]}
    whole = jc.establishment(LOTTERY, over, steps=500)
    tiled = jc.establishment(LOTTERY, over, steps=500, tile=3, store=tmp_path / "run.zarr")
    np.testing.assert_allclose(whole.probability, tiled.probability, atol=1e-12)


class Overpromised(jc.models.BevertonHolt):
    def survivors(self, factors):
        return self.s


class Harvested(jc.models.BevertonHolt):
    def growth(self, factors):
        return 0.5 * super().growth(factors)


def test_survivors_beyond_growth_are_flagged():
    model = Overpromised(G=1, Y=[2, 4], s=0.9, alpha=1)
    found = jc.establishment(model, invaders=1, steps=200)
    assert found.status == jc.Status.NOT_FINITE
    assert found.probability.isnull().all()
    assert jc.persistence(model, initial=1, replicates=10).status == jc.Status.NOT_FINITE


def test_survivors_are_not_inherited_by_other_growth():
    with pytest.warns(UserWarning, match="inherits survivors"):
        found = jc.establishment(Harvested(G=0.5, Y=[40, 10], s=0.8, alpha=1), offspring="geometric", invaders=1)
    np.testing.assert_allclose(found.probability, 1 - np.exp(-found.rate), rtol=1e-9)


@pytest.mark.parametrize("analysis", [jc.establishment, jc.persistence])
def test_other_kinds_of_model_are_refused(analysis):
    with pytest.raises(ValueError, match="continuous time"):
        analysis(jc.models.LotkaVolterra(r=1, alpha=1))
    with pytest.raises(ValueError, match="stages or patches"):
        analysis(jc.Landscape(LOTTERY, patches=3, dispersal=0.5))


@pytest.mark.parametrize("bad", [{"founders": 0}, {"founders": 1.5}, {"offspring": "normal"}, {"steps": 5}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        jc.establishment(LOTTERY, **bad)


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
def test_a_chance_comes_back_from_below_the_smallest_float(dtype):
    yields = np.repeat([0.001, 30], [110, 255])
    model = jc.models.BevertonHolt(G=1, Y=jc.env.Series(yields), s=0, alpha=1, species=1)
    found = jc.establishment(model, offspring="geometric", burn_in=0, steps=365 * 25, dtype=dtype)
    # With geometric offspring, 1/u is the sum of the inverse sizes that the line is expected to reach.
    logs = np.concatenate([[0], np.cumsum(np.log(np.tile(yields, 4)))])
    expected = np.mean([np.exp(-special.logsumexp(logs[t] - logs[t:])) for t in range(365)])
    assert_within(found.probability, expected, found.probability_se + 1e-5, errors=2)
    assert found.probability_se < 0.01
