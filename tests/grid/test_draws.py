import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import words

import jaxcoexist as jc

MODEL = jc.models.BevertonHolt(G=1, Y=5, s=0, alpha=[[1, 0.5], [0.5, 1]], species=["avena", "erodium"])
YIELDS = np.random.default_rng(0).uniform(2, 9, (2, 50, 2))


def rates(Y):
    return np.log(Y / (1 + 0.5 * (Y[..., ::-1] - 1)))


def test_a_table_alone_and_crossed_with_an_axis():
    table = pd.DataFrame({"Y[avena]": YIELDS[0, :, 0], "Y2": YIELDS[0, :, 1], "site": "north", "lp__": 0.0})
    found = jc.sweep(MODEL, [table, {"alpha[1,2]": [0.5, 0]}])
    assert found.rate.dims == ("draw", "alpha[1,2]", "invader")
    np.testing.assert_allclose(found.rate[:, 0], rates(YIELDS[0]))
    np.testing.assert_allclose(found.rate[:, 1, 0], np.log(YIELDS[0, :, 0]))
    assert jc.tidy(found).loc[0, ["site", "invader", "status"]].tolist() == ["north", "avena", "ok"]


def test_a_posterior_is_matched_by_species_name_and_summarised():
    posterior = xr.Dataset({"Y": (("chain", "draw", "plant"), YIELDS[..., ::-1])}, {"plant": ["erodium", "avena"]})
    found, expected = jc.sweep(MODEL, posterior), rates(YIELDS)
    np.testing.assert_allclose(found.rate, expected)
    summary = jc.summarize(found, level=0.9)
    assert summary.probability.sel(outcome="coexistence") == (expected > 0).all(-1).mean()
    assert summary.probability.sel(outcome="exclusion_by_avena") == (expected[..., 1] < 0).mean()
    np.testing.assert_allclose(
        summary.rate.sel(statistic=["lower", "upper"]).T, np.quantile(expected, [0.05, 0.95], (0, 1))
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"Y1": [3, -1]}, "Y1 must be at least 0, but is -1.0 at draw 1"),
        ({"Y1": [3, None]}, "but is nan at draw 1"),
        ({"Y1": [3], "aplha": [1]}, "Did you mean 'alpha'.*drop it"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        jc.sweep(MODEL, pd.DataFrame(table))


def test_all_pairs_of_a_pool():
    Y, alpha = np.array([2.0, 3, 5, 9]), np.random.default_rng(1).uniform(0.3, 1.5, (4, 4))
    found = jc.sweep_pairs(jc.models.BevertonHolt(1, Y, 0, alpha), {"Y4": [9, 9]}).isel(Y4=0)
    expected = np.log(Y[:, None] / (1 + alpha * (Y - 1) / alpha.diagonal()))
    pairs = ~np.eye(4, dtype=bool)
    np.testing.assert_allclose(found.rate.values[pairs], expected[pairs])
    wins = (expected > 0) & (expected.T < 0) & pairs
    assert ((np.array(words(found.outcome)) == "exclusion_by_invader") == wins).all()
    assert np.diagonal(words(found.status)).tolist() == ["not_computed"] * 4


def test_a_result_saves_to_netcdf_as_it_is(tmp_path):
    model = MODEL.replace(Y=jc.env.Series(np.resize(YIELDS, (6000, 2))))
    found = jc.sweep(model, {"alpha[avena,erodium]": [0.5, 1]})
    found.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_identical(jc.load(tmp_path / "saved.nc"), found)
