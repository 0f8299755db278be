"""The classic resource models against their closed forms."""

import numpy as np
import pytest
from helpers import assert_within, words

import jaxcoexist as jc


def assert_right(found, expected):
    assert (found.status == 0).all()
    assert_within(found.rate, expected, found.rate_se, errors=1)
    assert found.rate_se.max() < 1e-5


def test_macarthurs_consumers_obey_lotka_volterra():
    c, m, b = np.array([[1, 0.4, 0.2], [0.3, 0.5, 1.1]]), np.array([1.2, 1.5]), np.array([0.5, 2])
    w, r, K = np.array([1, 2, 0.7]), np.array([1, 1.5, 2]), np.array([1, 0.8, 2])
    surplus, overlap = c @ (w * K) - m, c * (w * K / r) @ c.T
    expected = b * (surplus - overlap[0, 1] * (surplus / np.diag(overlap))[::-1])
    assert_right(jc.sweep(jc.models.MacArthur(c, m, b, w, r, K)), expected)


def test_tilmans_outcome_follows_the_supply_point():
    r, m, K, Q = np.array([1, 1.2]), 0.2, np.array([[1, 3], [4, 1]]), np.array([[1, 2], [3, 1]])
    supplies = np.array([[6, 2], [5, 5], [1.5, 8]])
    needs, expected = m * K / (r - m)[:, None], np.empty((3, 2))
    for k, S in enumerate(supplies):
        for invader, resident in ((0, 1), (1, 0)):
            R = S - Q[resident] * np.min((S - needs[resident]) / Q[resident])
            expected[k, invader] = r[invader] * np.min(R / (K[invader] + R)) - m
    found = jc.sweep(jc.models.EssentialResources(r, K, Q, m, S=1, D=0.3), {"S1": supplies[:, 0], "S2": supplies[:, 1]})
    found = found.isel(S1=("supply", [0, 1, 2]), S2=("supply", [0, 1, 2]))
    assert_right(found, expected)
    assert words(found.outcome) == ["exclusion_by_2", "coexistence", "exclusion_by_1"]


def test_armstrong_and_mcgehees_consumers_coexist_only_on_a_cycle():
    model = jc.models.ArmstrongMcGehee(a=[5, 1.7], h=[1, 0], m=0.5)
    found = jc.sweep(model, {"K": [0.4, 1]})
    # Alone, they hold the resource at 0.2 and at 0.5/1.7. The first one's equilibrium is stable while K < 0.6.
    at_rest = [5 / (1.7 / 0.5 + 5) - 0.5, 1.7 * 0.2 - 0.5]
    assert_right(found.isel(K=0), at_rest)
    assert words(found.outcome) == ["exclusion_by_1", "coexistence"]
    # On any cycle the resident's mean intake meets its mortality, and this invader's is 1.2 times as much.
    alike = jc.sweep(model.replace(a=[5, 6], h=[1, 1 / 1.2]), {"K": [0.4, 1]})
    assert_within(alike.rate, [0.5 / 1.2 - 0.5, 0.1], alike.rate_se)


def test_the_seasonal_chemostat():
    model = jc.models.Chemostat(V=1, K=1, D=0.1, supply=5, T=jc.env.Periodic(18, 6, 60), best=[14, 21])
    found = jc.sweep(model, {"D": [0.05, 0.3], "T.amplitude": [0, 8]})
    V = np.exp(-(((18 - model.best) / 8) ** 2))
    assert_right(found.sel({"T.amplitude": 0}), np.outer([0.05, 0.3], V / V[::-1] - 1))
    # By the Dormand-Prince pair in C, and by Taylor series.
    np.testing.assert_allclose(found.rate[:, 1], [[0.03522112, 0.05414318], [0.08304247, 0.10569787]], atol=2e-8)
    # With one response to temperature, the resident's mean births are D under any forcing.
    alike = jc.sweep(model.replace(best=16, V=[1.25, 1]), {"D": [0.05, 0.3], "T.amplitude": [0, 8]})
    assert_right(alike, np.outer([0.05, 0.3], [0.25, -0.2])[:, None])


def test_tables_must_agree():
    with pytest.raises(ValueError, match="Q has 3 columns, but K has 2"):
        jc.models.EssentialResources(r=1, K=np.ones((2, 2)), Q=np.ones((2, 3)), m=0.1, S=1)
