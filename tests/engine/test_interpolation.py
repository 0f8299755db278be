"""Interpolated columns give the numbers of columns that were run, and nothing between the nodes is lost."""

import importlib

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG_6A, KC2009, LOTTERY, assert_within, slow
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcoexist as jc
from jaxcoexist.engine.interpolation import Interpolation

evaluate = importlib.import_module("jaxcoexist.engine.evaluate")
Y, FRACTION = np.linspace(5, 100, 96), np.linspace(0, 1, 120)
RUN = {"invaders": 1, "burn_in": 500, "steps": 5000}
STAGES = jc.models.JuvenileAdult(jc.env.LogNormal(3, 1), [0.7, 0.8], 0.5, 0.5, [[0.1, 0.04], [0.04, 0.1]], 0.1)
PATCHES = jc.Landscape(jc.models.BevertonHolt(G=1, Y=1, s=0, alpha=1), {"Y": [[8, 2], [6, 4], [3, 5]]}, 0.5)
WORK = {
    "yields": lambda: jc.sweep(FIG_6A, {"Y1": Y, "Y2": Y[::4]}, **RUN),
    "bounds": lambda: jc.sweep(FIG_6A, {"G1": FRACTION, "Y2": Y[::4]}, **RUN),
    "two of its own": lambda: jc.sweep(FIG_6A, {"Y1": Y[::8], "a1": Y / 50}, **RUN),
    "noise": lambda: jc.sweep(KC2009, {"Y1": Y, "Y2": Y[::24]}, **RUN),
    "its environment": lambda: jc.sweep(LOTTERY, {"birth.mu1": FRACTION}, **RUN),
    "derivatives": lambda: jc.sensitivity(FIG_6A, ["Y1", "Y2"], {"Y1": Y, "Y2": [5, 8, 50]}, **RUN),
    "partition": lambda: jc.partition(KC2009, {"Y1": Y}, **RUN),
    "stages": lambda: jc.sweep(STAGES, {"phi1": 0.2 + 0.6 * FRACTION}, **RUN),
    "patches": lambda: jc.sweep(PATCHES, {"Y_scale1": 0.5 + FRACTION}, **RUN),
}


@pytest.fixture
def tried(monkeypatch):
    """For each interpolation that is checked, the rows in which it failed."""
    failures, real = [], Interpolation.checked

    def checked(self, found):
        found = real(self, found)
        failures.append(found.failed)
        return found

    monkeypatch.setattr(Interpolation, "checked", checked)
    return failures


@pytest.mark.parametrize("name", [slow(name, when=name in ("derivatives", "partition")) for name in WORK])
def test_it_gives_the_numbers_of_the_direct_run(name, tried, monkeypatch):
    quick = WORK[name]()
    assert not all(failed.all() for failed in tried)
    monkeypatch.setattr(evaluate, "interpolations", lambda values, bounds: ())
    direct = WORK[name]()
    assert (quick.status == direct.status).all()
    for variable in {"rate", "derivative", "contribution"} & set(quick):
        np.testing.assert_allclose(quick[variable], direct[variable], atol=1e-10, rtol=1e-10)
        np.testing.assert_allclose(quick[f"{variable}_se"], direct[f"{variable}_se"], atol=1e-8, rtol=1e-3)


@settings(max_examples=15)
@given(st.floats(-6, 3), st.floats(0.01, 12), st.floats(0, 0.99), st.sampled_from(["float64", "float32"]))
def test_the_error_covers_a_closed_form(lowest, width, s, dtype):
    yields = np.exp(np.linspace(lowest, lowest + width, 200))
    found = jc.sweep(jc.models.BevertonHolt(G=0.5, Y=5, s=s, alpha=1), {"Y1": yields}, invaders=1, dtype=dtype)
    assert_within(found.rate[:, 0], np.log(s / 2 + (1 - s / 2) * yields / 5), found.rate_se[:, 0], errors=1)


def test_a_polynomial_that_does_not_converge_is_not_used(tried):
    # The logarithm's singularity lies just beyond the last value.
    model, x = jc.from_growth(lambda N, x: (3 - x) / (1 + N.sum()), x=[1.0, 1.0]), np.linspace(0, 2.99, 200)
    found = jc.sweep(model, {"x1": x}, invaders=1)
    assert [failed.all() for failed in tried] == [True, True]
    np.testing.assert_allclose(found.rate[:, 0], np.log((3 - x) / 2), atol=1e-9)


@pytest.mark.parametrize(
    "feature",
    [
        lambda xp, d: xp.exp(-((d / 0.002) ** 2)),
        lambda xp, d: 1 / (1 + (d / 0.002) ** 16),
        lambda xp, d: xp.where(abs(d) < 0.002, 1.0, 0.0),
        lambda xp, d: xp.maximum(0, 1 - 500 * abs(d)),
        lambda xp, d: xp.tanh(2000 * (d + 0.002)) - xp.tanh(2000 * (d - 0.002)),
    ],
)
def test_a_spike_in_one_year_of_a_thousand_is_kept(feature):
    best, x = np.where(np.arange(1000) == 777, 0.455, 9.0), np.linspace(0, 1, 401)
    model = jc.from_growth(
        lambda N, x, best: (2 + feature(jnp, x - best)) / (1 + N.sum()), x=[0.1, 0.2], best=jc.env.Series(best)
    )
    found = jc.sweep(model, {"x1": x}, invaders=1)
    np.testing.assert_allclose(found.rate[:, 0], np.log1p(feature(np, x - 0.455) / 2) / 1000, atol=1e-11)


def trade_off(N, x, Y, s):
    return s + Y * 4 * x * (1 - x) / (1 + N.sum())


@pytest.mark.parametrize("dispersal", [0, 1e-7, [[0.9999, 0], [1e-4, 1]], [[1, 1e-4], [0, 0.9999]]])
def test_a_patch_that_leads_only_between_two_nodes_is_kept(dispersal, monkeypatch):
    local = jc.from_growth(trade_off, x=[0.5, 0.5], Y=[1.0, 1.0], s=[0.0, 0.0])
    model = jc.Landscape(local, {"Y": [[2.001, 2], [0, 0]], "s": [[0, 0], [0.9998, 0.5]]}, dispersal)
    quick = jc.sweep(model, {"x1": np.linspace(0.05, 0.95, 257)}, invaders=1, burn_in=100_000, steps=10_000)
    monkeypatch.setattr(evaluate, "interpolations", lambda values, bounds: ())
    direct = jc.sweep(model, {"x1": np.linspace(0.05, 0.95, 257)}, invaders=1, burn_in=100_000, steps=10_000)
    assert direct.rate[128] > 0 > direct.rate[120]
    np.testing.assert_allclose(quick.rate, direct.rate, atol=1e-10)


@pytest.mark.parametrize(
    "feature", [lambda d: jnp.where(d * d < 1e-6, jnp.nan, 0), lambda d: (1e-7 / (d - 1e-7)) * (1e-7 / (d - 1e-7))]
)
def test_a_failure_or_a_pole_between_two_nodes_is_kept(feature):
    model = jc.from_growth(lambda N, x: (2 + feature(x - 0.5)) / (1 + N.sum()), x=[0.1, 0.2])
    wide, alone = (jc.sweep(model, {"x1": x}, invaders=1).sel(x1=0.5) for x in (np.linspace(0, 1, 257), [0.5]))
    assert wide.status == alone.status
    np.testing.assert_allclose(wide.rate, alone.rate, atol=1e-9)
