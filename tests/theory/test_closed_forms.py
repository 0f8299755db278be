"""Each closed form against simulation, where it should hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BETA, assert_within, plants, words

import jaxcoexist as jc
from jaxcoexist import theory

FIG_2 = plants(Y=[4, 5], a=[0.5, 0.75], sp=0.2)
PERENNIALS = [
    jc.models.Perennial([1.2, 1.4], 0.6, [0.9, 1.6], 0.5, first=first) for first in ("competition", "predation")
]


def test_eta_and_beta_use_the_mean_germination():
    model = plants(G=jc.env.Beta(1, 3), Y=[12, 30])
    np.testing.assert_allclose(theory.beta(model), 0.4)
    np.testing.assert_allclose(theory.eta(model), np.log([7.5, 18.75]))
    assert jax.grad(lambda Y: theory.eta(model.replace(Y1=Y))[0])(12.0) == pytest.approx(1 / 12)


@pytest.mark.parametrize("model", [FIG_2, *PERENNIALS])
def test_equilibria_are_where_simulations_end(model):
    alone, joint = theory.single_equilibria(model), theory.joint_equilibrium(model)
    end = jc.simulate(model, burn_in=20_000, steps=1, initial={"N": [1, 0]}).isel(time=0)
    np.testing.assert_allclose([end.density[0], end.P, end.C], [alone.N[0], alone.P[0], alone.C[0]], atol=1e-9)
    assert alone.stable[0]
    coexist = theory.tradeoff_margins(model).predation > 0
    assert coexist == joint.stable == (words(jc.sweep(model, {}).outcome) == "coexistence")
    if coexist:
        end = jc.simulate(model, burn_in=20_000, steps=1, initial={"N": [1, 1]}).isel(time=0)
        np.testing.assert_allclose([*end.density, end.P, end.C], [*joint.N, joint.P, joint.C], atol=1e-8)


def test_stability_and_conditions_3_to_5_predict_the_plane(x64):
    Y1, Y2 = np.meshgrid(np.linspace(2, 7, 21), np.linspace(2.03, 13, 23), indexing="ij")
    margins, alone = jax.jit(
        jax.vmap(lambda Y: (theory.tradeoff_margins(FIG_2.replace(Y=Y)), theory.single_equilibria(FIG_2.replace(Y=Y))))
    )(np.stack([Y1.ravel(), Y2.ravel()], -1))
    plane = jc.sweep(FIG_2, {"Y1": Y1[:, 0], "Y2": Y2[0]}, burn_in=20_000)
    steady, coexist = np.asarray(alone.stable).all(axis=1), plane.outcome.values.ravel() == 0
    assert coexist[steady].any() & (~steady).any()
    np.testing.assert_array_equal(margins.predation[steady] > 0, coexist[steady])
    np.testing.assert_array_equal(margins.competition > 0, margins.predation > 0)
    assert (margins.productivity[steady & coexist] > 0).all()
    orbit = jc.attractor(FIG_2, {"Y2": Y2[0]}, absent=1, burn_in=20_000)
    np.testing.assert_array_equal(orbit.kind == 0, alone.stable[:23, 1])
    both = (orbit.kind.values == 0) & (alone.P[:23, 1] > 0)
    np.testing.assert_allclose(orbit.lyapunov.values[both], np.log(alone.spectral_radius[:23, 1][both]), atol=1e-3)


@pytest.mark.parametrize(("Y1", "coexist"), [(14.4, False), (15.2, True), (15.5, False)])
def test_condition_6_under_small_fluctuations(Y1, coexist):
    model = plants(Y=[Y1, 20.5], s=[0.8, 0.4], predator=False)
    variances = [jc.statistics(model, of="C", absent=other).variance.item() for other in (2, 1)]
    assert (theory.nonlinearity_margin(model, variances) > 0) == coexist == (jc.sweep(model, {}).outcome == 0)


@pytest.mark.slow
def test_table_2_and_eqs_5_and_6_under_small_variance():
    G = jc.env.LogitNormal(0, 0.3, rho=0.4)
    model, length = plants(G=G, Y=[3.98, 4], predator=False), {"steps": 1_000_000}
    found = jc.statistics(model, of=["log(G1)", "log(G2)", "C", "N"], absent=1, **length)
    invader, resident = found.covariance.sel(other="C").values[:2]
    effect = theory.storage_effect_from_covariances(0.8, resident, invader)
    assert theory.storage_effect(
        0.8, G.log_variance(), G.log_correlation(), G.mean(), found["mean"][3]
    ) == pytest.approx(effect, rel=0.05)
    eta = theory.eta(model)
    rate = jc.sweep(model, {}, **length).rate[0] / theory.beta(model)[0]
    assert abs(theory.approximate_rate(eta[0], eta[1], effect) - rate) < 0.06 * effect
    least = theory.eta(model.replace(Y1=jc.boundary(model, "Y1", invaders=1, **length).threshold.item()))[0]
    assert abs(theory.minimum_eta(eta[1], effect) - least) < 0.06 * effect


@pytest.mark.parametrize("fdp", ["gradual", "super"])
def test_b5_and_b10_are_exact_at_equilibrium(fdp):
    model = plants(Y=5, a=0.6, sp=0.5, w=0.4, fdp=fdp, species=3)
    P = jc.statistics(model, of="P", absent=1)["mean"].item()
    least = theory.eta(model.replace(Y1=jc.boundary(model, "Y1", invaders=1).threshold.item()))[0]
    assert P > 0.1
    assert theory.minimum_eta(theory.eta(model)[1:], theory.frequency_dependence(0.6, 0.4, P, 2, fdp)) == pytest.approx(
        least, abs=1e-6
    )


@pytest.mark.slow
def test_rho_kappa_and_alpha_give_the_rates_of_the_differential_equations():
    model = jc.models.ThreeTrophic(
        c=[[2, 1], [1, 2.2]],
        a=[[0.3, 0.1], [0.1, 0.4]],
        mu=[1.6, 2.1],
        v=[1, 1.2],
        w=0.7,
        rR=[2, 3],
        alphaR=[1, 1.1],
        rP=[0.5, 1],
        alphaP=2,
    )
    mus = [1.2, 1.9, 2.6]
    found = jc.sweep(model, {"mu1": mus})
    assert words(found.outcome) == ["exclusion_by_1", "coexistence", "exclusion_by_2"]
    for mu, rates, outcome in zip(mus, found.rate.values, found.outcome.values, strict=True):
        one = model.replace(mu1=mu)
        s, kappa, rho, alpha = (
            theory.joint_sensitivity(one),
            theory.fitness(one),
            theory.niche_overlap(one)[0, 1],
            theory.density_dependence(one),
        )
        np.testing.assert_allclose(rates, s * (kappa - rho * kappa[::-1]), atol=1e-7)
        assert alpha[0, 1] / alpha[1, 1] == pytest.approx(rho * kappa[1] / kappa[0])
        assert (theory.wedge_margin(one)[0, 1] > 0) == (outcome == 0)
    assert theory.niche_overlap(model.replace(w=0))[0, 1] == pytest.approx(
        theory.niche_overlap(model, "resources")[0, 1]
    )
    assert theory.niche_overlap(model.replace(rR=1e12))[0, 1] == pytest.approx(
        theory.niche_overlap(model, "predators")[0, 1]
    )
    assert jax.grad(lambda mu: theory.fitness(model.replace(mu1=mu))[0])(1.6) == pytest.approx(-1 / s[0], rel=1e-5)


def yearly_ratios(model):
    """Species 1's recruitment over its death rate, and the birth rates, in a simulation without it."""
    years = jc.simulate(model, absent=1, burn_in=100, steps=5000)
    return years.birth.values[:, 0] / years.C.values.reshape(5001, -1)[:, 0] / model.death[0], years.birth.values


@pytest.mark.parametrize(
    ("kind", "bound", "count"),
    [(jc.models.Lottery, theory.lottery_bound, 3), (jc.models.VacantLottery, theory.vacant_bound, 2)],
)
def test_the_bounds_of_1983_hold_every_year(kind, bound, count):
    model = kind(jc.env.LogNormal(0, 3), [0.1, 0.2, 0.15][:count])
    ratios, birth = yearly_ratios(model)
    assert (bound(birth, model.death)[:, 0] <= ratios * (1 + 1e-9)).all()
    assert np.median(bound(birth, model.death)[:, 0] / ratios) > 0.3
    assert 0 < theory.rate_bound(ratios, 0.1) < np.log(0.9 + 0.1 * ratios).mean()
    assert theory.persistence_margin(ratios, 0.1) == pytest.approx(
        theory.rate_bound(ratios, 0.1) / (0.1 * (ratios > 1).mean())
    )
    assert theory.death_correction([0, 0.5]) == pytest.approx([1, 2 * np.log(2)])


def test_eq_17_with_the_users_own_f():
    def hyperbolic(juveniles, alpha):
        return 1 / (1 + alpha @ juveniles) ** jnp.array([1, 2])

    model = jc.models.PresettlementLottery(jc.env.LogNormal(0, 1), [0.1, 0.2], [[1, 0.3], [0.5, 0.8]], hyperbolic)
    ratios, birth = yearly_ratios(model)
    np.testing.assert_allclose(theory.presettlement_ratio(model, birth)[:, 0], ratios, rtol=1e-6)


def test_eq_25():
    model = jc.models.Leslie([4, 6], 0.2, 0.5, [[1, 0.3], [0.5, 0.8]], 0.3)
    assert_within(
        jc.simulate(model, absent=1, burn_in=500, steps=1).density[0, 1], theory.leslie_equilibrium(model)[1], 1e-10
    )


def test_formulae_refuse_what_they_do_not_cover():
    with pytest.raises(ValueError, match="constant environment"):
        theory.single_equilibria(plants(G=BETA))
    with pytest.raises(TypeError, match="is for ThreeTrophic"):
        theory.fitness(FIG_2)
