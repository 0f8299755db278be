import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG_6A, KC2009, assert_within, plants, words

import jaxcoexist as jc

ANNUALS = jc.models.BevertonHolt(G=1, Y=5, s=0, alpha=[[1, 0.5], [0.25, 1]])


def test_thresholds_and_their_derivatives_match_the_closed_form():
    Y2 = np.array([2.0, 5, 9])
    found = jc.boundary(ANNUALS, "Y1", {"Y2": Y2}, wrt=["Y2", "alpha[1,2]"])
    expected = np.stack([1 + 0.5 * (Y2 - 1), 1 + (Y2 - 1) / 0.25], -1)
    assert (found.status == 0).all()
    assert_within(found.threshold, expected, found.threshold_se, 2)
    assert (found.threshold_se < 1e-4 * expected).all()
    np.testing.assert_allclose(found.derivative.sel(parameter="Y2"), [[0.5, 4]] * 3, rtol=1e-5)
    np.testing.assert_allclose(found.derivative.sel(parameter="alpha[1,2]", invader=1), Y2 - 1, rtol=1e-5)


def test_the_rate_is_zero_at_the_boundaries_of_fig_6a():
    Y2 = np.linspace(5, 100, 20)
    found = jc.boundary(FIG_6A, "Y1", {"Y2": Y2})
    assert (found.status == 0).mean() > 0.9
    for invader in (1, 2):
        one = found.sel(invader=invader).where(found.status.sel(invader=invader) == 0, drop=True)
        table = one.threshold.to_dataframe("Y1").reset_index()[["Y1", "Y2"]]
        there = jc.sweep(FIG_6A, table, invaders=invader, steps=200_000).squeeze()
        # These rates change by less than 1/Y1 for a unit of Y1.
        assert_within(there.rate, 0, there.rate_se.values + (one.threshold_se / one.threshold).values)


def test_errors_match_the_scatter_between_seeds():
    runs = [jc.boundary(KC2009, "Y1", invaders=1, seed=seed) for seed in range(30)]
    scatter = np.std([run.threshold for run in runs], ddof=1)
    assert np.mean([run.threshold_se for run in runs]) == pytest.approx(scatter, rel=0.4)


def test_no_crossing_several_crossings_and_a_jump_are_reported():
    none = jc.boundary(ANNUALS, "Y1", within=(4, 10))
    assert words(none.status) == ["no_crossing"] * 2
    assert none.threshold.isnull().all()
    several = jc.boundary(plants(G=[0.5, 0.2], Y=8), "G1", invaders=1).squeeze()
    twice = jc.boundary(plants(G=[0.5, 0.9], Y=8), "G1", invaders=1).squeeze()
    assert (words(several.status), words(twice.status), twice.crossings) == ("ok", "several_crossings", 2)
    assert np.isnan(twice.threshold)
    step = jc.from_growth(lambda N, x: (1 + 3 * (x > 1)) / (0.5 + N.sum()) * np.array([1, 2]), x=[1.5, 0.5])
    jump = jc.boundary(step, "x1", invaders=1).squeeze()
    assert (words(jump.status), float(jump.threshold)) == ("jump", pytest.approx(1, abs=1e-3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"within": (3, 2)}, "a lower and a higher"),
        ({"within": (-1, 2)}, "Y1 must be at least 0"),
        ({"over": {"Y1": [1]}}, "to solve for"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.boundary(ANNUALS, "Y1", **arguments)


@pytest.mark.parametrize("scale", [1, 1e-2, 1e-6])
@pytest.mark.parametrize("within", [None, (-10, 10)])
def test_the_scan_follows_the_scale_of_the_parameter(scale, within):
    model = jc.models.BevertonHolt(G=0.5, Y=500, s=0.5, alpha=scale * np.array([[1, 0.5], [0.5, 1]]))
    found = jc.boundary(model, "alpha[1,2]", invaders=1, within=within)
    assert (found.status.item(), found.threshold.item()) == (0, pytest.approx(scale, rel=1e-4))


def test_a_crossing_beside_values_that_fail_is_found_at_any_scale():
    scales = [1, 1e-3, 1e-5]
    found = jc.boundary(
        jc.models.BevertonHolt(G=1, Y=50, s=0, alpha=1), "alpha[1,2]", {"alpha[2,2]": scales}, invaders=1
    )
    np.testing.assert_allclose(found.threshold.squeeze(), scales, rtol=1e-4)


def test_a_pole_is_no_crossing_and_a_narrow_peak_is_found_near_the_value():
    def growth(N, K, T, best):
        return jnp.exp(0.5 * (1 + jnp.exp(-((T - best) ** 2)) - N.sum() / K))

    model = jc.from_growth(growth, K=[2e6, 3e6], T=293.4, best=[293, 294])
    capacity = jc.boundary(model.replace(T=293.5), "K1", invaders=1)
    assert capacity.threshold.item() == pytest.approx(3e6, rel=1e-4)
    warmth = jc.boundary(model.replace(K=1), "T", invaders=1, tolerance=1e-7)
    assert warmth.threshold.item() == pytest.approx(293.5, abs=1e-3)
