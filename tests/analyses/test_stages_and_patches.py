"""Each analysis, on models with stages and on landscapes."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import LOTTERY, assert_within, plants, slow, words
from subdivided import (
    FOUR_PATCHES,
    LENGTH,
    LOCAL,
    SIZES,
    TABLE,
    TWO_STAGES,
    Local,
    M,
    evenly,
    follow,
    patch_matrices,
    two_stage_matrices,
)

import jaxcoexist as jc

# A model, a parameter of the second species with its value, and the model's matrices.
CASES = {
    "stages": (TWO_STAGES, "F2", 25, lambda N, year: two_stage_matrices(TWO_STAGES, N)),
    "patches": (FOUR_PATCHES, "Y_scale2", 1, patch_matrices(evenly(0.5))),
    "sizes": (SIZES, "f2", 0.6, None),
}
QUICK = ["stages", "patches"]
SLOW = [slow(name) for name in CASES]


def by_class(run):
    return run.stage_density if "stage" in run.dims else run.patch_density


@pytest.mark.parametrize("name", QUICK)
def test_a_simulation_follows_the_matrices_and_can_be_drawn(name):
    model, _, _, matrices = CASES[name]
    start = np.random.default_rng(0).uniform(0, 2, (2, 2 if name == "stages" else 4))
    start[0, 0] = 0
    run, N = jc.simulate(model, steps=10, initial={"N": start}), start
    for year in range(10):
        N = np.einsum("stf,sf->st", matrices(N, year), N)
    np.testing.assert_allclose(by_class(run)[-1], N, rtol=1e-12)
    np.testing.assert_allclose(run.density[-1], N.sum(axis=1) if name == "stages" else N.mean(axis=1), rtol=1e-12)
    if name == "stages":
        assert [text.get_text() for text in jc.plot.stage_mix(run).get_legend().texts] == ["adult", "juvenile"]
        with pytest.raises(ValueError, match="simulation of a Landscape"):
            jc.plot.patch_density(run)
    else:
        np.testing.assert_allclose(jc.plot.patch_density(run.isel(time=-1)).lines[1].get_ydata(), N[1])
        drawn = jc.plot.patch_density(run.isel(time=-1), 2, shape=(2, 2)).images[0].get_array()
        np.testing.assert_allclose(drawn, N[1].reshape(2, 2))


@pytest.mark.parametrize("name", QUICK)
def test_statistics_name_stages_and_patches(name):
    model, _, _, matrices = CASES[name]
    N = follow(matrices, 0, np.ones((2, 2 if name == "stages" else 4)), 400, 1)[1][1]
    expected = {"stage_density[2,adult]": N[1], "mix[2,juvenile]": N[0] / N.sum(), "N2": N.sum()}
    if name == "patches":
        expected = {"patch_density[2,3]": N[2], "C": N.mean(), "N2": N.mean()}
    found = jc.statistics(model, of=list(expected), absent=1, **LENGTH)
    np.testing.assert_allclose(found["mean"], list(expected.values()), rtol=1e-9)


@pytest.mark.parametrize("name", [slow(name) for name in QUICK])
def test_a_boundary_and_a_derivative_agree_with_a_sweep(name):
    model, parameter, value, _ = CASES[name]
    ends = jc.sweep(model, {parameter: [value * (1 - 1e-5), value * (1 + 1e-5)]}).rate.values
    found = jc.sensitivity(model, parameter).elasticity.squeeze()
    np.testing.assert_allclose(found, (ends[1] - ends[0]) / 2e-5, rtol=1e-5)
    threshold = jc.boundary(model, parameter, within=(value / 3, value), invaders=2, tolerance=1e-8).threshold.item()
    assert_within(jc.sweep(model.replace({parameter: threshold})).rate[1], 0, 1e-7)


@pytest.mark.parametrize("name", [slow(name) for name in QUICK])
def test_the_best_value_makes_the_rates_equal(name):
    model, parameter, value, _ = CASES[name]
    design = jc.optimize(model, parameter, bounds={parameter: (value / 2, 2 * value)}, starts=2, **LENGTH)
    rates = jc.sweep(design.model, **LENGTH).rate.values
    assert_within(rates[0], rates[1], 1e-3)


@pytest.mark.parametrize("name", [slow(name) for name in QUICK])
def test_the_exponent_is_that_of_the_jacobian(name):
    model, _, _, matrices = CASES[name]
    N = follow(matrices, 0, np.ones((2, 2 if name == "stages" else 4)), 400, 1)[1]

    def step(x):
        return matrices(np.array([0 * x, x]), 0)[1] @ x

    jacobian = [(step(N[1] + h) - step(N[1] - h)) / 2e-6 for h in 1e-6 * np.eye(N.shape[1])]
    found = jc.attractor(model, absent=1)
    assert words(found.kind) == "equilibrium"
    np.testing.assert_allclose(found.lyapunov, np.log(np.abs(np.linalg.eigvals(jacobian)).max()), atol=1e-3)


@pytest.mark.parametrize("name", SLOW)
def test_the_graph_and_the_reference_have_the_rates_of_a_sweep(name):
    model = CASES[name][0]
    found, checked = jc.invasion_graph(model), jc.verify(model)
    assert found.permanent and words(checked.verdict) == [["agrees", "agrees"]]
    rates = [found.graph.nodes[frozenset({3 - i})]["rate"][i] for i in (1, 2)]
    np.testing.assert_allclose(rates, checked.rate[0], atol=1e-8)


POOLS = {
    "stages": M.JuvenileAdult(
        F=[30, 25, 20], gamma=[0.7, 0.8, 0.5], phi=0.5, sA=0.5, alpha=0.1 + 0.1 * np.eye(3), beta=0
    ),
    "patches": jc.Landscape(
        Local(Y=1, s=[0.5, 0.3, 0.4]), {"Y": np.column_stack([TABLE, [5, 7, 7, 1]])}, [0.2, 0.5, 0.9]
    ),
}


@pytest.mark.parametrize("name", [slow(name) for name in POOLS])
def test_each_pair_is_its_own_model(name):
    pair = jc.subset(POOLS[name], [1, 3])
    np.testing.assert_allclose(jc.sweep_pairs(POOLS[name]).rate.sel(invader=3, resident=1), jc.sweep(pair).rate[1])
    found = jc.partition(POOLS[name], pairs=True).contribution.sel(invader=3, resident=1)
    np.testing.assert_allclose(found, jc.partition(pair).contribution[1], atol=1e-9)


@pytest.mark.slow
def test_stores_and_a_cluster_give_the_same(tmp_path):
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cases = {"F1": TWO_STAGES, "Y_scale1": jc.Landscape(plants(Y=1), {"Y": TABLE}, 0.5, P_dispersal=0.5)}
    with LocalCluster(**settings) as workers, Client(workers, set_as_default=False) as client:
        for name, model in cases.items():
            over, store = {name: [1.0, 2]}, tmp_path / f"{name}.zarr"
            stored = jc.sweep(model, over, store=store, client=client, **LENGTH)
            xr.testing.assert_allclose(stored.rate.load(), jc.sweep(model, over, **LENGTH).rate)
    with pytest.raises(ValueError, match="equations"):
        jc.sweep(jc.Landscape(plants(Y=1), {"Y": TABLE}, 0.5, kernel=[1], P_dispersal=0.5), over, store=store, **LENGTH)


def test_the_partition_of_four_patches_is_as_defined():
    found = jc.partition(FOUR_PATCHES, {"dispersal": [1, 0.5, 0.1]}, **LENGTH)
    expected = [[0, 0], [0.07668486, 0.12512872], [0.51348387, 0.56659891]]
    np.testing.assert_allclose(found.contribution.sel(mechanism="fitness_density"), expected, atol=1e-8)
    np.testing.assert_allclose(found.contribution.sum("mechanism"), found.rate, atol=1e-12)
    C = follow(CASES["patches"][3], 0, np.ones((2, 4)), 400, 1)[1][1]

    def compared(Y, C):
        growth = np.log((LOCAL.s + Y / (1 + C[..., None])).reshape(-1, 2).mean(axis=0))
        return growth[0] - growth[1]

    terms = found.contribution.sel(dispersal=0.5, invader=1)
    assert_within(terms.sel(mechanism="baseline"), compared(TABLE.mean(axis=0), C.mean()), 1e-9)
    assert_within(terms.sel(mechanism="spatial_storage"), compared(TABLE, C) - compared(TABLE, C[:, None]), 1e-9)
    assert terms.sel(mechanism="storage") == 0


@pytest.mark.slow
def test_a_sample_of_the_pairs_of_patches_has_an_honest_error():
    few, many = (jc.partition(jc.Landscape(LOCAL, {"Y": np.tile(TABLE, (k, 1))}, 0.5), **LENGTH) for k in (1, 50))
    assert_within(many.contribution, few.contribution, many.contribution_se + 1e-9)
    assert 1e-6 < many.contribution_se.max() < 0.005


@pytest.mark.slow
def test_identical_patches_have_the_partition_of_the_plain_model():
    found, plain = (jc.partition(one, comparison="scaled") for one in (jc.Landscape(LOTTERY, 3, 0.5), LOTTERY))
    np.testing.assert_allclose(found.contribution.sel(mechanism=plain.mechanism), plain.contribution, atol=1e-9)
    np.testing.assert_allclose(found.contribution.sel(mechanism=["spatial_storage", "fitness_density"]), 0, atol=1e-12)


@pytest.mark.slow
def test_independent_years_move_the_storage_effect_from_time_to_space():
    found = jc.partition(jc.Landscape(LOTTERY, 30, dispersal=1, independent=True), steps=2500).contribution
    assert (found.sel(mechanism="spatial_storage") > 10 * abs(found.sel(mechanism="storage"))).all()


def test_the_partition_with_stages_is_as_defined():
    F = np.array([[50.0, 10], [10, 45], [30, 20], [20, 30], [40, 20]])
    found = jc.partition(TWO_STAGES.replace(F=jc.env.Series(F)), **LENGTH).sel(invader=1)
    np.testing.assert_allclose(found.contribution.sum(), found.rate, atol=1e-12)
    path = []

    def matrices(N, year):
        path.append(N)
        return two_stage_matrices(TWO_STAGES, N, F[year % 5])

    rate = follow(matrices, 0, np.ones((2, 2)), 1000, 5)[0]
    years = np.array([two_stage_matrices(TWO_STAGES, N, f) for N, f in zip(path[-5:], F, strict=True)])
    baseline, held = [], []
    for j, A in enumerate(two_stage_matrices(TWO_STAGES, np.mean(path[-5:], axis=0), F.mean(axis=0))):
        values, vectors = np.linalg.eig(A)
        w, v = vectors[:, values.argmax()], np.linalg.inv(vectors)[values.argmax()]
        baseline.append(np.log(values.max()))
        held.append(np.log(v @ years[:, j] @ w).mean())
    expected = [baseline[0] - baseline[1], rate - held[0] + held[1]]
    np.testing.assert_allclose(found.contribution.sel(mechanism=["baseline", "stage_mix"]), expected, atol=1e-8)


@pytest.mark.parametrize("name", [slow("stages"), slow("sizes")])
def test_at_equilibrium_the_stage_mix_adds_nothing(name):
    found = jc.partition(CASES[name][0])
    np.testing.assert_allclose(found.contribution.sel(mechanism="baseline"), found.rate, atol=1e-9)
    np.testing.assert_allclose(found.contribution.drop_sel(mechanism="baseline"), 0, atol=1e-9)


@pytest.mark.slow
def test_a_landscape_can_be_run_again_at_its_means():
    land = jc.Landscape(LOCAL.replace(s=jc.env.Beta([2, 1], 2)), {"Y": TABLE}, 0.5, independent=True)
    found = jc.partition(land, {"s.a2": [1, 2]}, method="rerun", **LENGTH).contribution.sel(mechanism="baseline")
    np.testing.assert_allclose(found, jc.sweep(FOUR_PATCHES, {"s2": [1 / 3, 1 / 2]}, **LENGTH).rate, atol=1e-9)
