"""Partitions against reference values, identities and plain loops."""

import numpy as np
import pandas as pd
import pytest
from helpers import FIG_6A, KC2009, LOTTERY, assert_within, plants, slow

import jaxcoexist as jc

FDP = plants(G=jc.env.LogitNormal(0, 2), Y=30, a=0.2, sp=0.8, w=0.5)


def term(result, mechanism):
    return result.contribution.sel(mechanism=mechanism).values, result.contribution_se.sel(mechanism=mechanism).values


def test_the_lottery_reference_and_the_sums():
    found = jc.partition(LOTTERY, steps=500_000)
    value, error = term(found, "storage")
    assert_within(value[0], 0.0551207, error[0], 3)
    assert error[0] < 5e-4
    np.testing.assert_allclose(
        found.contribution.sum("mechanism"), jc.sweep(LOTTERY, {}, steps=500_000).rate, atol=1e-12
    )
    np.testing.assert_allclose(found.stabilizing + found.equalizing, found.contribution.T, atol=1e-12)
    np.testing.assert_allclose(found.equalizing.sum("invader"), 0, atol=1e-12)


@pytest.mark.slow
def test_errors_match_the_scatter_between_seeds():
    runs = [jc.partition(LOTTERY, seed=seed) for seed in range(60)]
    scatter = np.std([run.contribution for run in runs], axis=0, ddof=1)
    np.testing.assert_allclose(np.mean([run.contribution_se for run in runs], axis=0), scatter, rtol=0.35)


def test_every_term_agrees_with_all_pairs_of_years():
    rng = np.random.default_rng(1)
    Y, alpha = rng.uniform(2, 12, (40, 2)), rng.uniform(0.5, 1.5, (40, 2, 2))
    G, s = np.array([0.6, 0.3]), np.array([0.7, 0.9])
    model = jc.models.BevertonHolt(G, jc.env.Series(Y), s, jc.env.Series(alpha))
    C = jc.simulate(model, absent=1, burn_in=1000, steps=39).seedlings.values

    def r(Y=Y.mean(0), alpha=alpha.mean(0), C=C.mean(0)):  # noqa: B008
        growth = np.log(s * (1 - G) + G * Y / (1 + (alpha @ C[..., None])[..., 0])).reshape(-1, 2).mean(axis=0)
        beta = 1 - s * (1 - G)
        return growth[0] - beta[0] / beta[1] * growth[1]

    expected = {
        "baseline": r(),
        "environment:Y": r(Y=Y) - r(),
        "environment:alpha": r(alpha=alpha) - r(),
        "competition": r(C=C) - r(),
        "interaction:Y": r(Y=Y[:, None], C=C) - r(Y=Y) - r(C=C) + r(),
        "storage:alpha": r(alpha=alpha, C=C) - r(alpha=alpha[:, None], C=C),
    }
    found = jc.partition(model, by="parameter", comparison="scaled", invaders=1, steps=200_000)
    for mechanism, value in expected.items():
        assert_within(*np.broadcast_arrays(term(found, mechanism)[0], value, term(found, mechanism)[1]))
    assert (found.contribution_se < 2e-4).all()


@pytest.mark.parametrize("model", [FIG_6A, LOTTERY.replace(death=1)])
def test_no_storage_effect_without_variation_or_overlapping_generations(model):
    np.testing.assert_allclose(term(jc.partition(model), "storage")[0], 0, atol=1e-12)


STORAGE = [
    ("instantaneous", 3, True),
    ("gradual", 3, False),
    ("instantaneous", 2, False),
    ("density_dependent", 2, True),
]


@pytest.mark.parametrize(
    ("method", "fdp", "count", "present"),
    [("quadratic", *case) for case in STORAGE] + [slow("exact", *case, when=case != STORAGE[0]) for case in STORAGE],
)
def test_when_predation_has_a_storage_effect(method, fdp, count, present):
    found = jc.partition(
        FDP.replace(fdp=fdp, species=count), method=method, by=["factor"] * (method == "exact"), invaders=1
    )
    value, error = term(found, "storage:A")
    assert value > 10 * error if present else abs(value) < 3 * error
    np.testing.assert_allclose(found.contribution.sum("mechanism"), found.rate, atol=1e-12)


@pytest.mark.parametrize("method", ["quadratic", slow("approximate")])
def test_the_quadratic_form_approaches_the_true_rate(method):
    model = plants(G=jc.env.LogitNormal(0, 1), Y=5, a=0.3, sp=0.5, species=3)
    table = {"G.sigma": [1.2, 0.3], "w": [0.16, 0.01]}
    found = jc.partition(model, pd.DataFrame(table), method=method, invaders=1, steps=400_000).squeeze()
    wide, narrow = np.abs(term(found, "remainder")[0] / found.rate.values)
    assert narrow < wide / 4


def test_relative_nonlinearity_is_eq_e5():
    model = FIG_6A.replace(Y=[15, 20.5], predator=False)
    variance = jc.statistics(model, of="C", absent=1).variance.item()
    found = jc.partition(model, method="quadratic", invaders=1)
    assert term(found, "nonlinearity")[0] == pytest.approx(0.2 * variance / 2)
    assert term(found, "fitness")[0] == pytest.approx(np.log(15 / 0.6 / (20.5 / 0.8)))
    assert abs(term(found, "remainder")[0]) < 0.3 * term(found, "nonlinearity")[0]


def test_bad_partitions():
    with pytest.raises(ValueError, match="is for SeedPredation"):
        jc.partition(LOTTERY, method="quadratic")
    with pytest.raises(ValueError, match="generation_times"):
        jc.partition(jc.models.LotkaVolterra(1, 1), comparison="scaled")
    with pytest.raises(ValueError, match="by must be one of"):
        jc.partition(KC2009, by="species")
