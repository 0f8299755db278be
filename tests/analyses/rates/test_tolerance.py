import numpy as np
import pytest
from helpers import FIG_6A, KC2009, assert_within, slow

import jaxcoexist as jc

Y, FRACTION = np.linspace(5, 100, 100), np.linspace(0.05, 0.95, 100)


@pytest.mark.parametrize(
    ("model", "over", "tolerance"),
    [
        (FIG_6A, {"Y1": Y, "Y2": Y}, 1e-4),
        slow(FIG_6A, {"s1": FRACTION, "s2": FRACTION}, 1e-3),
        (FIG_6A, {"a": 2 * FRACTION[::10], "sp": FRACTION[::10]}, 1e-4),
        slow(KC2009, {"Y1": Y, "Y2": Y}, 2e-2),
    ],
)
def test_short_cuts_are_as_accurate_as_they_claim(model, over, tolerance):
    quick, plain = (jc.sweep(model, over, tolerance=limit) for limit in (tolerance, None))
    long = jc.sweep(model, over, steps=300_000, seed=1)
    covered = abs(quick.rate - long.rate) <= 3 * np.hypot(quick.rate_se, long.rate_se)
    assert (covered | (quick.status != 0)).mean() > 0.97
    # Where the tolerance is missed, the full run would have missed it too.
    assert ((quick.rate_se <= tolerance) | (plain.rate_se > tolerance / 4)).mean() > 0.99
    assert (quick.rate != plain.rate).any()


def rare_disasters(chance):
    Y = jc.env.Series([[5, 5], [1e-4, 5]], resample=True, weights=[1 - chance, chance])
    return jc.models.BevertonHolt(G=1, Y=Y, s=0, alpha=[[1, 0.995], [0.98, 1]])


def test_a_run_does_not_stop_before_the_rare_years_have_come():
    exact = np.log(5 / (1 + 0.995 * 4)) + 1e-3 * np.log(1e-4 / 5)
    # In these seeds the first 2,500 years hold no disaster.
    for seed in (12, 27, 28):
        found = jc.sweep(rare_disasters(1e-3), seed=seed, tolerance=1e-3, invaders=1)
        assert_within(found.rate, exact, found.rate_se)
    with pytest.warns(UserWarning, match="rarest year of Y is expected 0.1 times"):
        jc.sweep(rare_disasters(1e-5), invaders=1)
