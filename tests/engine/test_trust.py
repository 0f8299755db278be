"""Errors, statuses and reproducibility."""

import json
import os

import jax
import numpy as np
import pytest
from helpers import BETA, FIG_6A, KC2009, assert_within, plants, python, slow, words
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc
from jaxcoexist import _compat
from jaxcoexist.engine.schedule import Schedule, dividing_block
from jaxcoexist.numerics import fast_log

PLANE = {"Y1": np.linspace(5, 100, 21), "Y2": np.linspace(5, 100, 19)}


@pytest.mark.slow
@pytest.mark.parametrize("autocorrelation", [0, 0.9])
def test_intervals_cover_the_long_run_value(autocorrelation):
    model = KC2009.replace(G=BETA.replace(autocorrelation=autocorrelation))
    truth = jc.sweep(model, {}, steps=2_000_000, seed=1000).rate
    runs = [jc.sweep(model, {}, seed=seed) for seed in range(200)]
    coverage = np.mean([abs(run.rate - truth) <= 1.96 * run.rate_se for run in runs], axis=0)
    assert ((coverage >= 0.90) & (coverage <= 0.99)).all(), coverage
    assert not any(run.status.any() for run in runs)


def test_deterministic_errors_cover_a_long_run():
    short, long = (jc.sweep(FIG_6A, PLANE, steps=steps) for steps in (10_000, 400_000))
    assert (abs(short.rate - long.rate) <= 2 * np.hypot(short.rate_se, long.rate_se)).mean() > 0.95
    assert (short.status == 0).all()


@pytest.mark.parametrize(
    ("model", "options", "status", "outcome"),
    [
        (plants(Y=[4, 6], a=0.01), {}, ["ok", "ok"], "exclusion_by_2"),
        (plants(Y=[0.5, 6]), {}, ["ok", "resident_died_out"], "exclusion_by_2"),
        (plants(Y=[0.5, 1.19]), {}, ["resident_died_out"] * 2, "none_viable"),
        (plants(Y=[4, 1.2002], predator=False), {}, ["ok", "ok"], "exclusion_by_1"),
        (plants(Y=[4, 1.2002], predator=False), {"burn_in": 1000, "steps": 10_000}, ["not_settled", "ok"], "flagged"),
        (plants(Y=[4, 1.21], predator=False), {"burn_in": 0, "steps": 200}, ["not_settled", "ok"], "flagged"),
        (jc.models.BevertonHolt(1, 5, 0, [[1, 2], [2, 1]]), {}, ["ok", "ok"], "priority_effect"),
        (jc.models.BevertonHolt(1, 5, 0, [[2, 1], [1, 2]]), {}, ["ok", "ok"], "coexistence"),
        (jc.models.BevertonHolt(1, [0, 5], 0, 1), {}, ["ok", "resident_died_out"], "exclusion_by_2"),
    ],
)
def test_status_and_outcome(model, options, status, outcome):
    found = jc.sweep(model, {}, **options)
    assert (words(found.status), words(found.outcome)) == (status, outcome)


def test_a_sign_within_error_is_undecided():
    found = jc.sweep(KC2009, {"Y1": np.linspace(20, 40, 201)})
    within = (abs(found.rate) <= 2 * found.rate_se).any("invader").values
    assert within.any()
    assert ((np.array(words(found.outcome)) == "undecided") == within).all()


def test_residents_that_do_not_persist_together_point_to_the_invasion_graph():
    with pytest.warns(UserWarning, match="jc.invasion_graph"):
        found = jc.sweep(jc.models.BevertonHolt(1, [2, 3, 4], 0, 1), {})
    assert words(found.outcome) == "flagged"


@pytest.mark.parametrize("model", [FIG_6A, KC2009.replace(a=0.3, Y=8)])
def test_tiles_change_nothing(model):
    over = PLANE if model is FIG_6A else {"Y1": np.linspace(4, 9, 11), "a": [0.2, 0.3], "Y2": np.linspace(4, 9, 7)}
    whole, tiled = (jc.sweep(model, over, tile=tile) for tile in (None, 40))
    difference = abs(whole.rate - tiled.rate)
    assert (difference < 1e-9).mean() > (0.8 if model is FIG_6A else 0.999)
    assert_within(whole.rate, tiled.rate, np.hypot(whole.rate_se, tiled.rate_se))


def test_shared_and_unshared_trajectories_agree():
    over = {"Y1": [4.0, 5, 6], "s2": [0.3, 0.6], "a": [0.3, 0.4]}
    model = KC2009.replace(Y=6)
    grid = jc.sweep(model, over)
    table = jc.tidy(grid.sel(invader=1))[list(over)]
    np.testing.assert_allclose(jc.sweep(model, table).rate, grid.rate.values.reshape(-1, 2), atol=1e-10)


def test_specialised_kernels_agree_with_the_general_one():
    over = {"a": np.linspace(0.1, 0.5, 20), "sp": np.linspace(0.1, 0.3, 20)}
    model = plants(Y=[4, 5])
    np.testing.assert_allclose(jc.sweep(model, over).rate, jc.sweep(model, over, tile=100).rate, atol=1e-10)


@pytest.mark.slow
def test_several_cpu_devices_act_as_one():
    script = """
import json, jax, numpy as np, jaxcoexist as jc
used, call = set(), jax.stages.Compiled.__call__
def watched(kernel, *arguments):
    raw = call(kernel, *arguments)
    used.update(jax.tree.leaves(raw)[0].devices())
    return raw
jax.stages.Compiled.__call__ = watched
model = jc.models.Lottery(jc.env.LogNormal(0, 1), 0.25)
found = jc.sweep(model, {"death2": np.linspace(0.1, 0.9, 192), "birth.mu1": [0, 1]}, steps=500, path="xla")
print(json.dumps([len(used), found.rate.values.tolist()]))
"""
    # Clearing XLA_FLAGS also checks the tests' quickly compiled kernels against those that users get.
    count, rates = json.loads(python("-c", script, env={**os.environ, "JAX_NUM_CPU_DEVICES": "3", "XLA_FLAGS": ""}))
    model = jc.models.Lottery(jc.env.LogNormal(0, 1), 0.25)
    here = jc.sweep(model, {"death2": np.linspace(0.1, 0.9, 192), "birth.mu1": [0, 1]}, steps=500, path="xla")
    # Threads share out the cores. test_cards.py shares work between cards.
    assert count == 1
    np.testing.assert_allclose(rates, here.rate, atol=1e-12)


@pytest.mark.parametrize("model", [FIG_6A, slow(KC2009), plants(G=1, predator=False)])
def test_float32_agrees_within_its_stated_tolerance_or_flags(model):
    double, single = (jc.sweep(model, PLANE, dtype=dtype) for dtype in ("float64", "float32"))
    assert single.rate.dtype == np.float32
    close = abs(single.rate - double.rate) <= 1e-4 + 4 * np.hypot(single.rate_se, double.rate_se)
    assert (close | (single.status != 0)).all()
    assert (single.status != 0).mean() < 0.05


@pytest.mark.parametrize("model", [FIG_6A, KC2009])
def test_other_values_compile_nothing(model, compilations):
    jc.sweep(model, PLANE)
    compilations.clear()
    other = model.replace(s=0.3, a=[0.2, 0.4], w=0.1, G=jc.env.Beta(2, 3, rho=0.5) if model is KC2009 else 0.4)
    jc.sweep(other, {name: values / 2 for name, values in PLANE.items()}, seed=3, steps=12_000)
    assert compilations == []


@pytest.mark.slow
def test_memory_is_flat_in_the_number_of_years():
    script = """
import resource, numpy as np, jaxcoexist as jc
model = jc.models.SeedPredation(jc.env.Beta(0.5, 0.5), 40, 0.8, 0.05, 0.8)
for steps in (2_200_000, 6_000_000):
    jc.sweep(model, {"Y1": np.linspace(30, 50, 16)}, steps=steps, invaders=1)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    short, long = map(int, python("-c", script).split())
    assert long < 1.05 * short


@pytest.mark.parametrize(
    ("over", "options", "error", "message"),
    [
        ({"Yl": [1]}, {}, ValueError, "no parameter 'Yl'. Did you mean 'Y"),
        ({"Y1": []}, {}, ValueError, "Y1 is empty"),
        ({"Y1": 3}, {}, ValueError, "must be a list"),
        ({"G": [0.5, 1.2]}, {}, ValueError, "G must be between 0 and 1, but is 1.2 at position 2"),
        ({"Y1": [np.nan]}, {}, ValueError, "Y1 must be at least 0, but is nan"),
        ({"Y": [1], "Y1": [2]}, {}, ValueError, "same parameter twice"),
        ({"predator": [True, False]}, {}, ValueError, "is an option"),
        ({}, {"steps": 0}, ValueError, "steps must be a whole number"),
        ({}, {"burn_in": -1}, ValueError, "burn_in must be a whole number"),
        ({}, {"dtype": "int32"}, ValueError, "dtype must be"),
        ({}, {"step": 5}, TypeError, "Did you mean 'steps'"),
        ({}, {"device": "tpu"}, ValueError, "JAX finds no TPU"),
        (dict.fromkeys(["G1", "G2", "s1", "s2", "sp"], np.linspace(0, 1, 10**4)), {}, MemoryError, "store="),
    ],
)
def test_bad_calls_fail_before_any_work(over, options, error, message, compilations):
    with pytest.raises(error, match=message):
        jc.sweep(FIG_6A, over, **options)
    assert compilations == []


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_a_missing_gpu_is_explained():
    with pytest.raises(ValueError, match=r"finds no GPU.*\[cuda\]"):
        jc.sweep(FIG_6A, {}, device="gpu")


@given(st.integers(0, 3000), st.integers(1, 30_000) | st.integers(1, 300), st.integers(0, 1))
def test_batches_cover_the_averaged_years_exactly(burn_in, steps, uneven):
    schedule = Schedule(burn_in, steps, dividing_block(burn_in, steps, 100), uneven=bool(uneven))
    edges = schedule.first_year(schedule.first_blocks(schedule.batches))
    assert (edges[0], edges[-1]) == (burn_in, burn_in + steps)
    assert (np.diff(edges) > 0).all()
    assert schedule.first_year(np.array([0, 1]) + schedule.first_block).tolist() == [
        0,
        burn_in % schedule.block or min(schedule.block, burn_in + steps),
    ]


def test_an_option_that_xla_does_not_know_is_dropped_with_a_warning(monkeypatch):
    monkeypatch.setattr(_compat, "_CPU_OPTIONS", {"xla_cpu_gone": 1})
    with pytest.warns(RuntimeWarning, match="options of the compiler are gone"):
        compiled = _compat.compile_for(jax.jit(lambda x: 2 * x).lower(1.0), jax.devices()[0], hasty=False)
    assert compiled(4.0) == 8


def test_the_fast_logarithm(x64):
    x = np.concatenate(
        [
            10 ** np.random.default_rng(0).uniform(-307, 308, 10_000),
            1 + np.linspace(-0.5, 0.5, 1001),
            [0, -1, np.inf, np.nan],
        ]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(fast_log.log)(x), np.log(x), rtol=1e-15)
