import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_within
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc
from jaxcoexist.contract.structure import split
from jaxcoexist.engine import seed_words
from jaxcoexist.engine.forcing import draws
from jaxcoexist.engine.forcing.regimes import Regimes

CHAIN = [[0.9, 0.1], [0.3, 0.7]]


def lottery(transition):
    return jc.models.Lottery(birth=jc.env.Markov([[3, 1], [1, 3]], transition), death=0.2)


@given(st.integers(1, 4), st.integers(0, 99), st.integers(0, 300))
def test_the_path_is_that_of_a_plain_loop_however_it_is_cut(count, seed, cut):
    chain = jc.env.Markov(np.arange(count), np.random.default_rng(seed).dirichlet(np.ones(count), count))
    regimes = Regimes(*split(jc.models.Lottery(chain, 0.2)), seed_words(seed))
    first, *chances = draws.uniform(seed_words(seed), "regime of birth", np.arange(-1, 400))
    path = [np.searchsorted(chain.weights.cumsum()[:-1], first, "right")]
    for chance in chances:
        path.append(np.searchsorted(chain.transition[path[-1]].cumsum()[:-1], chance, "right"))
    for years in (np.arange(cut, 400), np.arange(cut + 1), np.arange(cut + 5, 400)):
        assert regimes.at("birth", years, "").tolist() == np.array(path[1:])[years].tolist()


def test_parameters_share_regimes_only_if_they_share_the_matrix():
    Y, G, s = jc.env.Markov([9, 3], CHAIN), jc.env.Markov([0.9, 0.3], CHAIN), jc.env.Markov([1, 0], np.flip(CHAIN))
    years = jc.simulate(jc.models.BevertonHolt(G, Y, s, 1, species=1), steps=20_000).squeeze()
    np.testing.assert_allclose(years.Y, 10 * years.G)
    wet = years.Y.values == 9
    assert (wet.mean(), wet[1:][wet[:-1]].mean()) == pytest.approx((0.75, 0.9), abs=0.02)
    assert abs(np.corrcoef(wet, years.s)[0, 1]) < 0.05


def test_the_rate_is_the_mean_over_the_regimes_and_a_long_memory_is_known_beforehand():
    found = jc.sweep(lottery(CHAIN), invaders=1)
    assert found.status == jc.Status.OK
    assert_within(found.rate, 0.75 * np.log(1.4) + 0.25 * np.log(0.8 + 0.2 / 3), found.rate_se)
    assert jc.sweep(lottery([[1 - 1e-5, 1e-5], [1e-5, 1 - 1e-5]]), invaders=1).status == jc.Status.TOO_SHORT


@pytest.mark.slow
def test_its_storage_effect_is_that_of_years_drawn_afresh():
    """In a lottery of two species, the invader's growth depends on this year alone."""
    drawn = jc.models.Lottery(jc.env.Series([[3, 1], [1, 3]], resample=True, weights=[3, 1]), 0.2)
    one, other = (jc.partition(model).sel(mechanism="storage") for model in (lottery(CHAIN), drawn))
    assert (one.contribution > 3 * one.contribution_se).all()
    assert_within(one.contribution, other.contribution, np.hypot(one.contribution_se, other.contribution_se))
    assert jc.verify(lottery(CHAIN)).attrs["disagreements"] == 0
    pure = jax.jit(jc.invasion_rates)(lottery(CHAIN))
    np.testing.assert_allclose(pure, jc.partition(lottery(CHAIN), method="rerun").rate, atol=1e-4)


def test_regimes_are_matched_by_name():
    values = pd.DataFrame([[3, 1], [1, 3]], ["wet", "dry"], ["a", "b"])
    chain = jc.env.Markov(values, pd.DataFrame(np.flip(CHAIN), ["dry", "wet"], ["dry", "wet"]))
    model = jc.models.Lottery(chain, 0.2, species=["b", "a"])
    np.testing.assert_allclose(model.birth.mean(), [1.5, 2.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (np.transpose(CHAIN), "row 1 sums to 1.2. Its columns do, so transpose it"),
        (np.eye(2), "can never be reached"),
        (np.ones((3, 3)) / 3, "must be 2 x 2"),
        ([[1.5, -0.5], [0.5, 0.5]], "between 0 and 1"),
    ],
)
def test_a_bad_matrix_is_explained(transition, message):
    with pytest.raises(ValueError, match=message):
        jc.env.Markov([1, 2], transition)
