"""Values from a separate scalar implementation run for a million years, and exact identities."""

import numpy as np
import pytest
from helpers import BETA, FIG_6A, KC2009, LOTTERY, assert_within, plants, seed_predation_year, words
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc

THREE = plants(G=BETA, Y=[25, 30, 30], a=0.2, sp=0.8, w=0.5)


@pytest.mark.parametrize(
    ("model", "rates", "errors"),
    [
        (plants(Y=[4, 6], a=[0.5, 0.75], sp=0.2), [-0.017141, 0.262364], [5e-7, 5e-7]),
        (FIG_6A.replace(G=0.1, Y=[30, 80]), [0.10260, 0.10135], [1e-5, 5e-6]),
        (FIG_6A.replace(Y=[12, 20]), [0.07496, -0.01136], [2e-5, 3e-5]),
        (FIG_6A.replace(Y=[27, 50]), [0.11053, -0.10275], [3e-5, 2e-5]),
        (FIG_6A.replace(predator=False), [0.124879, 0.182322], [5e-7, 5e-7]),
        (plants(G=[0.1, 0.75], Y=30), [0.01804, 0.832909], [1e-5, 5e-7]),
        (KC2009, [0.178, 0.453], [1e-3, 3e-3]),
        (KC2009.replace(predator=False), [0.576, 0.698], [2e-3, 2e-3]),
        (THREE.replace(fdp="gradual"), [0.491], [1e-3]),
        (THREE, [0.569], [1e-3]),
        (THREE.replace(fdp="density_dependent"), [0.474], [1e-3]),
        (THREE.replace(fdp="super"), [0.753], [1e-3]),
        (LOTTERY, [0.1172256, 0.0070201], [5e-8, 5e-8]),
        (plants(G=[0.75, 0.1, 0.4], Y=30, a=[1, 1, 1.31]), [0.07395, 0.000882, 0.00064], [2e-5, 1e-6, 2e-5]),
    ],
)
def test_reference_rates(model, rates, errors):
    found = jc.sweep(model, {}, burn_in=100_000, steps=400_000, invaders=range(1, len(rates) + 1))
    assert (found.status == 0).all()
    assert_within(found.rate, rates, np.hypot(found.rate_se.values, errors), 3)
    assert (found.rate_se < 5e-3).all()


def test_without_a_seed_bank_the_rate_is_the_log_ratio_even_through_crashes(x64):
    model, Y2 = plants(G=1, Y=[3, 1e4], predator=False), np.array([1.5, 8, 700, *np.geomspace(20, 1e4, 200)])
    found = jc.sweep(model, {"Y2": Y2}, invaders=1)
    assert (found.status == 0).all()
    np.testing.assert_allclose(found.rate[:, 0], np.log(3 / Y2), atol=1e-8)
    assert jc.invasion_rates(model)[0] == pytest.approx(np.log(3e-4), abs=1e-8)
    assert jc.simulate(model, absent=1, steps=5000).log_density[:, 1].min() < -3000


@pytest.mark.parametrize("model", [plants(Y=50, s=0.4), plants(Y=8), KC2009.replace(Y=40, G=BETA.replace(rho=1))])
def test_an_invader_identical_to_the_resident_is_neutral(model):
    found = jc.sweep(model, {})
    np.testing.assert_allclose(found.rate, 0, atol=1e-10)
    assert words(found.outcome) == "undecided"


fraction = st.floats(0.05, 0.95)


@pytest.mark.filterwarnings("ignore:In some cells")
@given(
    st.lists(st.tuples(fraction, st.floats(1, 60), fraction, st.floats(0, 2)), min_size=3, max_size=3),
    fraction,
    st.floats(0, 1),
)
def test_random_parameters_agree_with_a_plain_loop(species, sp, w):
    G, Y, s, a = np.array(species).T
    model = plants(G=G, Y=Y, s=s, a=a, sp=sp, w=w)
    # So few years that chaos cannot part the two, and that the rate is their plain mean.
    found, start = jc.sweep(model, {}, burn_in=9, steps=7, invaders=2), jc.simulate(model, steps=1)

    def plain_loop(state):
        N, P, logs = state[:3], state[3], []
        for _ in range(16):
            growth, P = seed_predation_year(N, P, G, Y, s, a, sp, w)
            N = N * growth
            logs.append(np.log(growth[1]))
        return np.mean(logs[9:])

    state = np.append(start.density.values[0] * [1, 0, 1], 1)
    # A sweep lowers each starting density by up to 1e-9 of itself.
    reach = sum(abs(plain_loop(state * (1 - 1e-9 * one)) - plain_loop(state)) for one in np.eye(4))
    assert found.rate.item() == pytest.approx(plain_loop(state), abs=reach + 1e-10)


def test_a_long_random_run_agrees_with_a_plain_loop():
    model, burn_in, steps = KC2009.replace(Y=[8, 9], a=0.3), 503, 2011
    years = jc.simulate(model, steps=burn_in + steps)
    N, P, logs = years.density.values[0] * [0, 1], 1, []
    for G in years.G.values[:-1]:
        growth, P = seed_predation_year(N, P, G, model.Y, 0.8, 0.3, 0.8)
        N = N * growth
        logs.append(np.log(growth[0]))
    assert jc.sweep(model, {}, burn_in=burn_in, steps=steps).rate[0] == pytest.approx(np.mean(logs[burn_in:]), abs=1e-9)


def test_edges():
    def found(**changes):
        return jc.sweep(plants(**{"Y": [4, 6], **changes}), {})

    never_germinates = found(G=[0, 0.5])
    assert never_germinates.rate.values == pytest.approx([np.log(0.8), np.log(0.4 + 3)])
    assert (words(never_germinates.status), words(never_germinates.outcome)) == (
        ["ok", "resident_died_out"],
        "exclusion_by_2",
    )
    assert found(G=1).rate[0] == pytest.approx(np.log(4 / 6))
    assert found(s=0).rate[0] == pytest.approx(np.log(4 / 6))
    np.testing.assert_allclose(found(a=0).rate, found(predator=False).rate, atol=1e-12)
    assert words(found(a=0).status) == ["ok", "ok"]
    assert words(found(G=[0, 0.5], s=0).status) == ["ok", "resident_died_out"]
    np.testing.assert_allclose(found(sp=0, a=0.1).rate, found(predator=False).rate, atol=1e-12)


def test_the_dimensional_form_reduces():
    model = jc.models.DimensionalSeedPredation(0.5, [4, 6], 0.8, [0.25, 0.375], 0.2, b=[1, 6], d=[0.5, 3])
    assert model.reduce().a.tolist() == [0.5, 0.75]
    np.testing.assert_allclose(jc.sweep(model, {}).rate, jc.sweep(model.reduce(), {}).rate, atol=1e-10)
    with pytest.raises(ValueError, match="same b/d"):
        model.replace(b=1).reduce()


def test_many_identical_residents_act_as_one_without_frequency_dependence():
    rates = [
        jc.sweep(plants(Y=4, species=count, fdp="super", w=0.5).replace(Y1=3), {}, invaders=1).rate
        for count in (2, 102)
    ]
    np.testing.assert_allclose(*rates, atol=1e-8)


def test_a_resource_driven_extinct():
    # Species 2 lives on resource 2 and eats resource 1 to extinction, so R = (0, mu/c).
    model = jc.models.ThreeTrophic(c=[[1, 0.5], [3, 1]], mu=0.2)
    found = jc.sweep(model, {}, invaders=1)
    assert found.rate.item() == pytest.approx(0.5 * 0.2 - 0.2, abs=1e-8)
    assert words(found.status) == ["ok"]
    kappa, rho = jc.theory.fitness(model), jc.theory.niche_overlap(model)[0, 1]
    assert abs(jc.theory.joint_sensitivity(model)[0] * (kappa[0] - rho * kappa[1]) - found.rate.item()) > 0.01


@pytest.mark.parametrize(
    "model", [jc.models.BevertonHolt(0.5, 5, 0.5, 1), jc.models.Ricker(0.5, 5, 0.5, 1), jc.models.LotkaVolterra(1, 1)]
)
def test_unbounded_facilitation_is_flagged(model):
    found = jc.sweep(model, {"alpha[2,2]": [-0.1, 1], "alpha[1,2]": [-0.01]}, invaders=1).squeeze()
    assert words(found.status) == ["unbounded", "ok"]
    assert np.isnan(found.rate).values.tolist() == [True, False]
