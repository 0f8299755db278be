"""Niche differences by each definition, feasibility, the rerun partition and smaller models."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import FIG_6A, assert_within, slow, words
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxcoexist as jc
from jaxcoexist.models import BevertonHolt, LotkaVolterra, Ricker

G, S, Y = np.array([0.9, 0.5, 0.3]), np.array([0.2, 0.6, 0.8]), np.array([40.0, 60.0, 50.0])
ALPHA = np.array([[0.2, 0.05, 0.08], [0.04, 0.15, 0.03], [0.06, 0.02, 0.25]])
POOL = BevertonHolt(G, Y, S, ALPHA, species=["a", "b", "c"])
ETA = G * Y / (1 - S * (1 - G))
OTHERS = ~np.eye(3, dtype=bool)


@np.errstate(invalid="ignore")
def growth(N, alpha=ALPHA):
    return np.log(S * (1 - G) + G * Y / (1 + alpha @ (G * N)))


def equilibrium(members, alpha=ALPHA):
    N = np.zeros(3)
    N[members] = np.linalg.solve(alpha[np.ix_(members, members)], ETA[members] - 1) / G[members]
    return N


def spaak_by_hand(residents, alpha=ALPHA):
    """Each invader's niche difference, given the densities that it invades."""

    def overlap(i, j, c):
        N = residents[i] + 1e-7 * (np.arange(3) == j) * (residents[i][j] == 0)
        without = np.where(np.arange(3) == j, 0, N)
        converted = without + c * N[j] * (np.arange(3) == i)
        return abs(
            (growth(without, alpha) - growth(N, alpha))[i] / (growth(without, alpha) - growth(converted, alpha))[i]
        )

    c = np.ones((3, 3))
    for i, j in itertools.combinations(residents, 2):
        c[i, j] = np.exp(brentq(lambda x, i=i, j=j: overlap(i, j, np.exp(x)) - overlap(j, i, np.exp(-x)), -12, 12))
        c[j, i] = 1 / c[i, j]
    no_niche = {i: growth(c[i] @ N * (np.arange(3) == i), alpha)[i] for i, N in residents.items()}
    mu = growth(np.zeros(3))
    return [(growth(N, alpha)[i] - no_niche[i]) / (mu[i] - no_niche[i]) for i, N in residents.items()]


def test_pairs_meet_the_definition_under_competition_and_facilitation():
    strengths = [0.05, 2.0, 1e-5, -1e-4, -0.002]
    found = jc.niche_differences(POOL, {"alpha[a,b]": strengths}).sel(invader=["a", "b"], resident=["b", "a"])
    for k, strength in enumerate(strengths):
        alpha = POOL.replace({"alpha[a,b]": strength}).alpha
        expected = spaak_by_hand({0: equilibrium([1]), 1: equilibrium([0])}, alpha)
        np.testing.assert_allclose(np.diag(found.niche_difference[k]), expected, rtol=1e-6)
        assert not np.diag(found.status[k]).any()


def test_facilitation_past_the_pole_is_unbounded():
    found = jc.niche_differences(POOL, {"alpha[a,b]": [-0.01, -0.02, -0.03, -0.04, -0.05]}).sel(
        invader="a", resident="b"
    )
    assert set(words(found.status)) == {"unbounded"}
    assert found.niche_difference.isnull().all()


def test_each_species_against_the_rest():
    found = jc.niche_differences(POOL, {"alpha[c,b]": [0.02, 0.3]}, community=True)
    assert set(found.dims) == {"alpha[c,b]", "invader"}
    residents = {i: equilibrium(np.flatnonzero(OTHERS[i])) for i in range(3)}
    np.testing.assert_allclose(found.niche_difference[0], spaak_by_hand(residents), rtol=1e-6)
    # Now b excludes c, so a meets b alone.
    alpha = POOL.replace({"alpha[c,b]": 0.3}).alpha
    np.testing.assert_allclose(
        found.niche_difference[1], spaak_by_hand(residents | {0: equilibrium([1])}, alpha), rtol=1e-4
    )
    assert words(found.status) == [["ok"] * 3, ["resident_died_out", "ok", "ok"]]
    assert ((found.fitness_ratio > 1 - found.niche_difference) == (found.rate > 0)).all()


@pytest.mark.slow
def test_the_community_measure_of_lotka_volterra_has_its_closed_form():
    alpha = np.random.default_rng(0).uniform(0.02, 0.25, (4, 4)) + np.diag([1, 1.5, 0.8, 1.2])
    alpha[0, 3] = alpha[3, 0] = 0
    found = jc.niche_differences(LotkaVolterra([1, 2, 0.5, 1], alpha), community=True)
    relative = alpha / np.diag(alpha)[:, None]
    for i, rest in enumerate(~np.eye(4, dtype=bool)):
        N = np.linalg.solve(alpha[np.ix_(rest, rest)], np.ones(3))
        c = np.sqrt(relative[i] / np.maximum(relative[:, i], 1e-300))[rest]
        assert found.niche_difference[i] == pytest.approx(1 - relative[i, rest] @ N / (c @ N), rel=1e-6)


def test_sensitivities():
    def sensitivity(i, residents):
        return 1 - growth(equilibrium(residents))[i] / growth(np.zeros(3))[i]

    pairs = jc.niche_differences(POOL, {"alpha[a,b]": [0.05, -1e-3, 0, 0.1, 0.2]}, definition="sensitivity")
    one, (own, other) = pairs.sel(invader="a", resident="b"), (sensitivity(0, [1]), sensitivity(1, [0]))
    assert one.niche_difference[0] == pytest.approx(1 - np.sqrt(own * other))
    assert one.fitness_ratio[0] == pytest.approx(np.sqrt(other / own))
    assert words(one.status) == ["ok", "not_defined", "not_defined", "ok", "ok"]
    np.testing.assert_array_equal(one.niche_difference[1:3], [np.nan, 1])
    whole = jc.niche_differences(POOL, {"alpha[c,b]": [0.02, 0.03]}, definition="sensitivity", community=True)
    each = np.array([sensitivity(i, np.flatnonzero(OTHERS[i])) for i in range(3)])
    np.testing.assert_allclose(whole.niche_difference[0], 1 - each.prod() ** (1 / 3))
    np.testing.assert_allclose(whole.fitness_ratio[0], each.prod() ** (1 / 3) / each)


@pytest.mark.parametrize(("model", "b"), [(POOL, ETA - 1), (Ricker(G, Y / 8, S, ALPHA), np.log(ETA / 8))])
def test_godoy_and_levine(model, b):
    found = jc.niche_differences(model, definition="godoy_levine")
    a = ALPHA
    for i, r in itertools.permutations(range(3), 2):
        assert found.niche_difference[i, r] == pytest.approx(1 - np.sqrt(a[i, r] * a[r, i] / (a[i, i] * a[r, r])))
        assert found.fitness_ratio[i, r] == pytest.approx(
            b[i] / b[r] * np.sqrt(a[r, i] * a[r, r] / (a[i, i] * a[i, r]))
        )
    simulated = jc.sweep_pairs(model)
    np.testing.assert_allclose(found.rate, simulated.rate, atol=1e-9)
    np.testing.assert_array_equal(found.status, simulated.status)


@given(st.integers(0, 10**6), st.sampled_from([BevertonHolt, Ricker]))
def test_the_wedge_the_rates_and_feasibility_agree(seed, kind):
    rng = np.random.default_rng(seed)
    model = kind(rng.uniform(0.5, 1, 3), rng.uniform(2.5, 6, 3), rng.uniform(0, 0.5, 3), rng.uniform(0.01, 1, (3, 3)))
    found = jc.niche_differences(model, definition="godoy_levine")
    invades = (found.rate > 0).values
    np.testing.assert_array_equal(found.fitness_ratio > 1 - found.niche_difference, invades)
    np.testing.assert_array_equal(jc.feasibility(model, size=2).feasible, (invades == invades.T)[np.triu_indices(3, 1)])


def test_where_godoy_and_levine_do_not_apply():
    table = pd.DataFrame(
        {
            "alpha[1,2]": [-0.1, -0.1, 0, 0.5, 0.5, 0.5, 0.5],
            "alpha[2,1]": [0.5, -0.1, 0.5, 0.5, 0.5, 0.5, 0.5],
            "alpha[2,2]": [1, 1, 1, 0, 1, 1, 1],
            "Y2": [4, 4, 4, 4, 1, 100, 100],
            "s": [0, 0, 0, 0, 0, 0, 0.5],
        }
    )
    found = jc.niche_differences(Ricker(0.5, 4, 0, 1), table, definition="godoy_levine").sel(invader=1, resident=2)
    assert words(found.status) == ["not_defined"] * 3 + ["unbounded", "resident_died_out", "ok", "not_at_equilibrium"]
    np.testing.assert_allclose(found.niche_difference, [np.nan, np.nan, 1, np.nan, np.nan, 0.5, 0.5])

    class Saturating(BevertonHolt):
        def growth(self, factors):
            return jnp.minimum(super().growth(factors), 2)

    for model in (FIG_6A, Saturating(G, Y, S, ALPHA)):
        with pytest.raises(ValueError, match="other equations"):
            jc.niche_differences(model, definition="godoy_levine")
    with pytest.raises(ValueError, match="is for pairs"):
        jc.niche_differences(POOL, definition="godoy_levine", community=True)
    with pytest.raises(ValueError, match="Y varies"):
        jc.feasibility(POOL.replace(Y=jc.env.LogNormal(3, 1)))


@pytest.mark.slow
def test_the_unit_of_time_changes_nothing():
    found = jc.niche_differences(LotkaVolterra(1, [[0.01, 0.002], [0.008, 0.01]]), {"r": [30, 1, 0.01, 1e-5, 1e-9]})
    found = found.sel(invader=1, resident=2)
    assert words(found.status) == ["ok"] * 5
    np.testing.assert_allclose(found.fitness_ratio, 2, rtol=1e-6)


def test_a_slowly_damped_resident_is_run_on():
    # The multiplier is -0.9996.
    found = jc.niche_differences(Ricker(1, [3, np.exp(1.9996)], 0, [[1, 0.4], [0.7, 2]])).sel(invader=1, resident=2)
    assert found.niche_difference == pytest.approx(1 - np.sqrt(0.4 * 0.7 / 2), rel=1e-6)


def test_a_large_pool_compiles_little(compilations):
    rng = np.random.default_rng(0)
    model = BevertonHolt(0.5, rng.uniform(100, 2000, 12), 0.3, rng.uniform(0.02, 0.1, (12, 12)) + 0.2 * np.eye(12))
    assert (jc.niche_differences(model).status == 0).sum() == 12 * 11
    assert len(compilations) <= 6


def test_default_calls_record_what_older_stores_hold():
    assert jc.niche_differences(POOL).attrs["arguments"] == "{}"
    assert list(jc.niche_differences(POOL)) == ["niche_difference", "fitness_ratio", "conversion", "rate", "status"]


def test_feasibility_of_a_pair_is_plane_geometry():
    found = jc.feasibility(POOL, size=2)
    assert found.community.values.tolist() == ["a+b", "a+c", "b+c"]
    for k, pair in enumerate(map(list, itertools.combinations(range(3), 2))):
        edges, direction = np.arctan2(*ALPHA[np.ix_(pair, pair)]), np.arctan2(*(ETA[pair] - 1))
        assert found.omega[k] == pytest.approx(np.ptp(edges) / (np.pi / 2))
        assert found.theta[k] == pytest.approx(np.degrees(abs(direction - edges.mean())))


@pytest.mark.parametrize("count", [1, 3, 4, 6])
def test_omega_is_the_share_of_directions_that_are_feasible(count):
    rng = np.random.default_rng(count)
    alpha = rng.uniform(-0.1, 0.3, (count, count)) + np.eye(count)
    found = jc.feasibility(LotkaVolterra(1, alpha))
    hits = 2**count * (np.linalg.solve(alpha, rng.normal(size=(count, 400_000))) > 0).all(axis=0)
    assert_within(found.omega, hits.mean(), hits.std() / len(hits) ** 0.5 + found.omega_se)
    assert found.omega_se < 2e-3 * found.omega
    assert jc.feasibility(LotkaVolterra(1, np.diag(np.diag(alpha)))).omega == pytest.approx(1)


@pytest.mark.parametrize("alpha", [ALPHA, 1 + ALPHA, 1 + 1e-4 * ALPHA, 0.4 * np.eye(3) - ALPHA])
def test_omega_of_separate_communities_is_the_product(alpha):
    whole = jc.feasibility(LotkaVolterra(1, np.kron(np.eye(6), alpha)))
    assert_within(whole.omega, jc.feasibility(POOL.replace(alpha=alpha)).omega ** 6, whole.omega_se)
    assert whole.omega_se < 0.01 * whole.omega


def test_feasibility_over_draws():
    found = jc.feasibility(POOL, pd.DataFrame({"Y[c]": [50, 5, 60, 45], "alpha[a,b]": [0.05, 0.05, 0.01, 0.02]}))
    assert words(found.feasible) == ["yes", "no", "yes", "yes"]
    assert found.omega[2] == jc.feasibility(POOL.replace({"alpha[a,b]": 0.01})).omega
    assert jc.summarize(found).feasible == 0.75
    singular = jc.feasibility(POOL.replace(alpha=1))
    assert (singular.omega, words(singular.feasible), words(singular.status)) == (0, "no", "not_defined")
    with pytest.raises(ValueError, match="size must be a whole number from 1 to 3"):
        jc.feasibility(POOL, size=4)


YEARS = {"Y": np.array([[30.0, 4], [6, 60], [20, 20]]), "s": np.array([[0.1, 0.9], [0.5, 0.7], [0.6, 0.5]])}
VARYING = BevertonHolt(G=[0.9, 0.6], alpha=ALPHA[:2, :2], **{name: jc.env.Series(x) for name, x in YEARS.items()})


def rate_by_loop(*varying):
    Y, s = (x if name in varying else x.mean(axis=0) + 0 * x for name, x in YEARS.items())
    N, logs = np.array([0.0, 1]), []
    for year in range(600):
        factor = s[year % 3] * (1 - VARYING.G) + VARYING.G * Y[year % 3] / (1 + VARYING.alpha @ (VARYING.G * N))
        N = N * factor
        logs.append(np.log(factor[0]))
    return np.mean(logs[-3:])


def test_the_rerun_partition_agrees_with_a_plain_loop():
    found = jc.partition(VARYING, method="rerun", by=["s", "Y"])
    none, s, Y, both = rate_by_loop(), rate_by_loop("s"), rate_by_loop("Y"), rate_by_loop("s", "Y")
    assert found.mechanism.values.tolist() == ["baseline", "s", "Y", "s:Y"]
    np.testing.assert_allclose(found.contribution[0], [none, s - none, Y - none, both - s - Y + none], atol=1e-9)
    np.testing.assert_allclose(found.contribution.sum("mechanism"), found.rate)
    partly = jc.partition(VARYING, method="rerun", by="s")
    assert partly.mechanism.values.tolist() == ["baseline", "s", "other", "s:other"]
    np.testing.assert_array_equal(partly.contribution, found.contribution)


def test_the_rerun_baseline_follows_the_mean_of_each_cell():
    model = BevertonHolt(1, jc.env.LogNormal([2, 2.5], 0.3), 0, 1)
    found = jc.partition(model, {"Y.sigma[2]": [0.3, 1], "Y.rho": [0, 0.5]}, method="rerun", invaders=1).squeeze()
    # With no seed bank the rate is the mean of ln(Y1/Y2).
    baseline = -0.5 + (0.3**2 - found["Y.sigma[2]"] ** 2) / 2 + 0 * found["Y.rho"]
    np.testing.assert_allclose(found.contribution.sel(mechanism="baseline"), baseline, atol=1e-9)
    assert_within(found.contribution.sel(mechanism="Y"), -0.5 - baseline, found.contribution_se.sel(mechanism="Y"))


@pytest.mark.parametrize(
    "how", [{"method": "rerun"}, slow({}), slow({"comparison": "scaled", "generation_times": [1, 2, 5]})]
)
def test_a_partition_over_pairs_is_that_of_each_smaller_model(how):
    pool = POOL.replace(Y=jc.env.Series([Y, Y[::-1] / 4]))
    found = jc.partition(pool, pairs=True, **how)
    if "generation_times" in how:
        how = how | {"generation_times": [5, 1]}
    alone = jc.partition(jc.subset(pool, ["c", "a"]), **how)
    for name in ("contribution", "equalizing"):
        np.testing.assert_allclose(found[name].sel(invader="c", resident="a"), alone[name][0], atol=1e-9)
        np.testing.assert_allclose(found[name].sel(invader="a", resident="c"), alone[name][1], atol=1e-9)
    np.testing.assert_allclose(found.stabilizing.sel(invader="a", resident="c"), alone.stabilizing, atol=1e-9)
    assert words(found.status.sel(invader="a")) == ["not_computed", "ok", "ok"]


@pytest.mark.parametrize(
    ("model", "how", "message"),
    [
        (POOL, {"method": "rerun"}, "none does"),
        (VARYING, {"method": "rerun", "by": "alpha"}, "They are Y, s"),
        (VARYING, {"by": "Y"}, "needs method='rerun'"),
        (VARYING, {"method": "rerun", "comparison": "scaled"}, "no residents' terms"),
        (VARYING, {"pairs": True, "invaders": 1}, "jc.subset"),
    ],
)
def test_partitions_that_make_no_sense(model, how, message):
    with pytest.raises(ValueError, match=message):
        jc.partition(model, **how)


def test_a_subset_keeps_each_species_own_values():
    record = pd.DataFrame([S, S / 2], [2001, 2002], POOL.species)
    model = POOL.replace(Y=jc.env.LogNormal([1, 2, 3], 0.5, rho=0.2), s=jc.env.Series(record, resample=True))
    part = jc.subset(model, ["c", "a"])
    assert (part.species, part.Y.mu.tolist(), part.Y.sigma, part.Y.rho) == (("c", "a"), [3, 1], 0.5, 0.2)
    assert (part.s.values.tolist(), part.s.resample) == (record[["c", "a"]].values.tolist(), True)
    assert part.alpha.tolist() == [[0.25, 0.06], [0.08, 0.2]]
    web = jc.models.ThreeTrophic(c=[[2, 1], [1, 2.2], [1.6, 1.5]], v=[1, 2])
    assert (jc.subset(web, [3]).c.tolist(), jc.subset(web, [3]).v.tolist()) == ([[1.6, 1.5]], [1, 2])
    own = jc.from_growth(lambda N, Y: Y / (1 + N.sum()), Y=Y, initial=[1, 2, 3])
    assert jc.subset(own, [3, 1]).initial()["N"].tolist() == [3, 1]


def test_a_subset_is_refused_where_the_equations_would_change():
    for function in (
        lambda N, Y: Y / (1 + N.sum() + N[2]),
        lambda N, Y: Y / (1 + ALPHA @ N),
        lambda N, Y: Y / (1 + N.mean()),
    ):
        with pytest.raises(ValueError, match="number or the order"):
            jc.subset(jc.from_growth(function, Y=Y), [1, 2])
    with pytest.raises(ValueError, match="no species 'd'"):
        jc.subset(POOL, ["a", "d"])


def test_the_wedge_shows_draws_and_their_share():
    draws = pd.DataFrame({"alpha[a,b]": [0.05, 0.06, 0.5, -0.001]})
    found = jc.niche_differences(jc.subset(POOL, ["a", "b"]), draws, definition="godoy_levine")
    ax = jc.plot.wedge(found)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.sqrt(draws["alpha[a,b]"][:3] * 0.04 / 0.03))
    assert ax.get_title().startswith("1 not shown")
    assert "a / b: 75.0% coexist" in [text.get_text() for text in ax.get_legend().get_texts()]
    whole = jc.niche_differences(POOL, {"alpha[c,b]": [0.02, 0.03]}, community=True)
    np.testing.assert_allclose(jc.plot.wedge(whole).lines[2].get_ydata(), whole.fitness_ratio.sel(invader="c"))


@pytest.mark.parametrize("yields", [Y, [40, 60, 5]])
def test_the_triangles_star_is_in_the_domain_when_feasible(yields):
    model = POOL.replace(Y=yields)
    ax = jc.plot.triangle(model, pd.DataFrame({"alpha[a,b]": [0.04, 0.06]}))
    inside = ax.patches[1].get_path().contains_point(ax.lines[-1].get_xydata()[0])
    assert inside == jc.feasibility(model).feasible == (yields is Y)
    with pytest.raises(ValueError, match="three species"):
        jc.plot.triangle(jc.subset(model, ["a", "b"]))
