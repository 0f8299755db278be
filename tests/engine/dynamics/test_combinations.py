"""Stages, patches and continuous time in every combination, against matrices and SciPy's solver."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, slow, words
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxcoexist as jc

STRAINS = jc.models.Strains(beta=[0.6, 1.2], sigma=0.5, gamma=0.25, mu=0.05)
SEASONAL = STRAINS.replace(beta=jc.env.Periodic([0.6, 1.2], [0.48, 0.96], 20))
PERENNIAL = jc.models.JuvenileAdult(F=[30, 25], gamma=[0.7, 0.8], phi=[0.5, 0.4], sA=[0.5, 0.6], alpha=0.1, beta=0.1)
PATHS = ["fused", slow("xla")]


class Logistic(jc.ContinuousModel):
    r = jc.shared()
    c = jc.per_species(0, default=1.0)

    def factors(self, N, state):
        return {"total": N.sum()}

    def growth(self, factors):
        return self.r - self.c * factors["total"]


class Culled(jc.models.Strains):
    kept = jc.per_species(0, 1)

    def pulses(self, N, state, factors):
        return [jc.Pulse(every=10, growth=jnp.stack([jnp.ones(2), self.kept], axis=1))]


def strain_rate(beta, S):
    return np.linalg.eigvals([[-0.55, beta * S], [0.5, -0.3]]).max()


@pytest.mark.parametrize("path", PATHS)
def test_seasonal_strains_have_their_floquet_exponents(path):
    found = jc.sweep(SEASONAL, path=path)
    np.testing.assert_allclose(found.rate, [-0.10962655, 0.15984183], atol=1e-7)
    assert (found.attrs["path"], words(found.outcome)) == (path, "exclusion_by_2")


@pytest.mark.parametrize("path", PATHS)
def test_two_patches_that_swap_their_seasons(path):
    seasons = jc.env.Periodic(0.25, 1, 10)

    class Swapping(Logistic):
        def growth(self, factors):
            return jnp.where(self.r > 0.25, 1, -0.5) - self.c * factors["total"]

    land = jc.Landscape(Swapping(r=seasons), {"r.phase": [0, 0.5]}, dispersal=[0.2, 2])
    np.testing.assert_allclose(jc.sweep(land, path=path).rate, [0.0321674, -0.0197656], atol=2e-7)


@pytest.mark.slow
def test_a_derivative_by_the_invaders_own_parameter_follows_its_mix():
    found = jc.sensitivity(STRAINS, ["beta1", "beta2"], invaders=1)
    slope = (strain_rate(0.6001, 0.275) - strain_rate(0.5999, 0.275)) / 0.0002
    np.testing.assert_allclose(found.derivative[0], [slope, -slope / 2], rtol=1e-6)


@pytest.mark.slow
def test_a_pulse_on_one_stage_matches_a_plain_solver():
    model = Culled(beta=[0.9, 1.2], sigma=0.5, gamma=0.25, mu=0.05, kept=[0.5, 0])

    def slopes(t, y):
        S, E, I, e, i = y  # noqa: E741
        resident = [1.2 * S * I - 0.55 * E, 0.5 * E - 0.3 * I]
        return [0.05 * (1 - S) - 1.2 * S * I, *resident, 0.9 * S * i - 0.55 * e, 0.5 * e - 0.3 * i]

    y = np.array([0.5, 0.01, 0.01, 1, 1])
    for _ in range(150):
        y = solve_ivp(slopes, (0, 10), y, rtol=1e-10, atol=1e-13).y[:, -1] * [1, 1, 0, 1, 0.5]
        rate, y[3:] = np.log(y[3:].sum()) / 10, y[3:] / y[3:].sum()
    assert jc.sweep(model, invaders=1).rate.item() == pytest.approx(rate, abs=1e-6)
    assert jc.sweep(jc.Landscape(model, 2, 0.3), invaders=1).rate.item() == pytest.approx(rate, abs=1e-6)
    assert jc.verify(model, invaders=1).jc.words("verdict").item() == "agrees"


def test_seeds_disperse_and_adults_stay():
    F = np.array([[30, 10], [5, 40], [20, 20]])
    land = jc.Landscape(PERENNIAL, {"F": F}, dispersal=0.4, stage_dispersal={"adult": 0, "juvenile": 1})
    adults = jc.simulate(land, absent=1, steps=400).patch_density.sel(species=2, stage="adult", time=400).values
    survival, spread = 0.5 / (1 + 0.1 * adults), 0.6 * np.eye(3) + 0.4 / 3
    year = np.block(
        [
            [spread * 0.3 * survival, spread * F[:, 0] / (1 + 0.1 * adults)],
            [np.diag(0.7 * survival), 0.5 * np.eye(3)],
        ]
    )
    expected = np.log(np.linalg.eigvals(year).real.max())
    assert jc.sweep(land, invaders=1).rate.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_strains_in_patches_have_the_top_eigenvalue():
    beta = np.array([[1.5, 0.9], [0.3, 1.2]])
    land = jc.Landscape(STRAINS, {"beta": beta}, dispersal=0.2)
    S, moves = jc.simulate(land, absent=1, steps=1500).S.values[-1], 0.2 * (0.5 - np.eye(2))
    rates = np.block([[moves - 0.55 * np.eye(2), np.diag(beta[:, 0] * S)], [0.5 * np.eye(2), moves - 0.3 * np.eye(2)]])
    expected = np.log(np.linalg.eigvals(expm(rates)).real.max())
    assert jc.sweep(land, invaders=1).rate.item() == pytest.approx(expected, abs=1e-6)


MODELS = {
    "stages": SEASONAL,
    "patches": jc.Landscape(jc.models.LotkaVolterra(1, [[1, 0.5], [0.6, 1]]), {"r": [[1, 0.2], [0.4, 2]]}, 0.3),
    "stages and patches": jc.Landscape(PERENNIAL.replace(phi=jc.env.Beta(4, 4)), {"F": [[30, 10], [5, 40]]}, 0.2),
    "all three": jc.Landscape(SEASONAL, {"gamma": [[0.05, 0.3], [0.3, 0.2]]}, 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_analysis_takes_each_combination(name):
    model, found = MODELS[name], jc.sweep(MODELS[name])
    assert not found.status.any()
    assert_within(jc.partition(model).contribution.sum("mechanism"), found.rate, found.rate_se + 1e-9)
    assert_within(jc.invasion_rates(model, invaders=1), found.rate[0], found.rate_se[0] + 1e-4)
    assert jc.verify(model, invaders=1).jc.words("verdict").item() == "agrees"
    assert jc.invasion_graph(model).permanent == bool((found.rate > 0).all())
    assert jc.statistics(model, absent=1)["mean"].sel(quantity="N2") > 0
    kind = jc.attractor(model, absent=1)
    assert words(kind.kind) == {"patches": "equilibrium", "stages and patches": "random"}.get(name, "cycle")
    path = jc.simulate(model, steps=5)
    np.testing.assert_allclose(path.mix.sum(set(path.mix.dims) - {"time", "species"}), 1, atol=1e-5)
    for draw, dim in ((jc.plot.stage_mix, "stage"), (jc.plot.patch_density, "patch")):
        assert dim not in path.dims or draw(path).has_data()


def test_a_negative_rate_between_stages_is_named():
    class Backwards(jc.models.Strains):
        def rates(self, factors):
            return -super().rates(factors)

    with pytest.raises(jc.ModelError, match=r"Backwards.rates has a negative entry.*'infectious' to stage 'exposed'"):
        jc.sweep(Backwards(beta=[2, 3], sigma=0.5, gamma=0.25, mu=0.05))
