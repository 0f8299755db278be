"""Models that once had a wrong number with the status ok. Each is now right or flagged, and its sound twin is not."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, words
from jax.scipy.special import ndtr
from scipy.special import digamma

import jaxcoexist as jc

OK = jc.Status.OK


class Flask(jc.ContinuousModel):
    m = jc.per_species(0)
    crowding = jc.shared(0)
    D = jc.shared(0, default=0.0)

    def initial(self):
        return {"S": 1.0}

    def factors(self, N, state):
        return {"S": state["S"], "N": N}

    def growth(self, factors):
        return factors["S"] - self.m - self.crowding * factors["N"] - self.D

    def change(self, N, state, factors):
        return {"S": self.D * (4 - state["S"]) - 3 * jnp.sum(N * (self.growth(factors) + self.D))}


def test_a_conserved_total_is_flagged_only_where_the_rate_depends_on_it():
    with pytest.warns(UserWarning, match=r"sum N\[1\] \+ N\[2\] \+ 0.3333 S never.*total - \(3 N\[1\] \+ 3 N\[2\]\)"):
        found = jc.sweep(Flask(m=[0.4, 0.5], crowding=1), {"D": [0, 0.1], "crowding": [0, 1]}, invaders=1)
    assert found.status.values[..., 0].tolist() == [[OK, jc.Status.ALTERNATIVE_ATTRACTORS], [OK, OK]]


class Juveniles(jc.Model):
    """Each species keeps its juveniles, or its own enemies, in the state."""

    Y = jc.per_species(0)
    as_enemies = jc.option(False)

    def initial(self):
        return {"J": jnp.full(2, 0.1)}

    def factors(self, N, state):
        return {"C": N.sum(), "J": state["J"] if self.as_enemies else state["J"] / (N + 1e-9)}

    def growth(self, factors):
        return self.Y / (1 + factors["C"] + factors["J"]) if self.as_enemies else 0.5 + factors["J"]

    def advance(self, N, state, factors):
        return {"J": self.Y * N / (1 + factors["C"])}


def test_a_part_of_the_invader_in_the_state_is_named_but_its_own_enemy_is_not():
    with pytest.warns(UserWarning, match=r"ratio of J to its own density.*subclass jc.StructuredModel"):
        found = jc.sweep(Juveniles(Y=[3, 2]), invaders=1)
    assert (found.status.item(), np.isnan(found.rate.item())) == (jc.Status.NOT_DEFINED, True)
    assert not jc.sweep(Juveniles(Y=[3, 2], as_enemies=True)).status.any()


@pytest.mark.parametrize("cdf", [ndtr, lambda z: jnp.sort(jnp.stack([ndtr(z), 2.0]))[0]], ids=["plain", "opaque"])
def test_a_tail_that_no_run_can_sample_is_flagged(cdf):
    def growth(N, Y, z, k):
        return Y * jnp.exp(-jnp.array([1.0, 0]) * 0.05 * (k - 1) / k * cdf(z) ** (-1 / k)) / (1 + N.sum())

    model = jc.from_growth(growth, Y=[4.2, 4], z=jc.env.Normal(0, 1), k=1.1)
    for seed in range(4):
        found = jc.sweep(model, {"k": [1.1, 6]}, burn_in=1000, steps=10_000, invaders=1, seed=seed)
        heavy, light = found.isel(k=0), found.isel(k=1)
        assert (heavy.status.item() != OK, light.status.item()) == (True, OK)
        assert_within(light.rate, np.log(1.05) - 0.05, light.rate_se)


@pytest.mark.slow
def test_moments_with_a_heavy_tail_are_flagged():
    class Sink(Juveniles):
        inflation = jc.shared(0)

        def advance(self, N, state, factors):
            return {"J": self.inflation * state["J"] + 0.1}

        def growth(self, factors):
            return self.Y / (1 + factors["C"])

    model = Sink(Y=[2, 1.5], inflation=jc.env.LogNormal(-0.1, 0.42))
    for seed in range(4):
        found = jc.statistics(model, {"inflation.sigma": [0.42, 0.05]}, of="J", absent=2, seed=seed)
        assert found.status.values.tolist() == [jc.Status.TOO_SHORT, OK]


def test_a_switch_that_never_came_is_flagged():
    class Regime(jc.Model):
        z = jc.shared()

        def initial(self):
            return {"wet": 1.0}

        def factors(self, N, state):
            return {"C": N.sum(), "wet": state["wet"]}

        def growth(self, factors):
            return jnp.array([2 + factors["wet"], 2.5]) / (1 + factors["C"])

        def advance(self, N, state, factors):
            return {"wet": jnp.where(self.z < 4.5, state["wet"], 1 - state["wet"])}

    found = jc.sweep(Regime(z=jc.env.Normal(0, 1)), {"z.mu": [0, 4]}, invaders=1, burn_in=100, steps=2500)
    assert found.status.values.ravel().tolist() == [jc.Status.TOO_SHORT, OK]


def test_units_do_not_decide_extinction():
    model = jc.from_growth(lambda N, Y, a: Y / (1 + a * N.sum()), Y=jc.env.LogNormal(np.log([4, 5]), 0.2), a=1)
    found = jc.sweep(model, {"a": [1, 1e14], "Y.mu2": [1.5, -0.1]}, invaders=1)
    assert found.status.values[..., 0].tolist() == [[OK, jc.Status.RESIDENT_DIED_OUT]] * 2
    np.testing.assert_allclose(found.rate[0], found.rate[1], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 365])
def test_the_trough_after_a_first_outbreak_is_no_death(unit):
    model = jc.models.Strains(beta=np.array([900, 1000]) / unit, sigma=40 / unit, gamma=50 / unit, mu=0.02 / unit)
    assert words(jc.sweep(model).outcome) in ("exclusion_by_2", "flagged")
    assert words(jc.sweep(model.replace(beta=10 / unit, mu=0.02)).outcome) == "none_viable"


def test_a_share_that_a_transient_buried_comes_back():
    class River(jc.StructuredModel):
        stages = ("up", "down")
        Y = jc.per_species(0)
        poisoned = jc.per_species(0)

        def initial(self):
            return {"toxin": 1.0}

        def factors(self, N, state):
            return {"C": N.sum(0), "toxin": state["toxin"]}

        def advance(self, N, state, factors):
            return {"toxin": 0.99 * state["toxin"]}

        def projection(self, factors):
            up = self.Y / (1 + factors["C"][0]) * jnp.exp(-self.poisoned * factors["toxin"])
            return self.matrices([[0.9 * up, 0], [0.1 * up, 3 / (1 + factors["C"][1])]])

    found = jc.sweep(River(Y=[4.04, 4], poisoned=[30, 0]), {"poisoned2": [0, 30]}, invaders=1)
    assert not found.status.any()
    assert_within(found.rate, np.log(1.01), found.rate_se + 1e-9, errors=2)


def two_patches(Y, dispersal, start):
    """The invader's rate by a plain loop, with a little noise."""
    rng, x, v, total = np.random.default_rng(0), np.array(start, float), np.ones(2), 0

    def moved(y):
        return (1 - dispersal) * y + dispersal * y.mean()

    for year in range(6000):
        v, x = moved(v * Y[:, 0] * np.exp(-x)), moved(x * Y[:, 1] * np.exp(-x)) * (1 + 1e-12 * rng.normal(size=2))
        total, v = total + (year >= 1000) * np.log(v.sum()) / 5000, v / v.sum()
    return total


def test_like_patches_do_not_stay_on_a_symmetric_orbit_that_repels():
    Y = np.array([[25.0, 22], [10, 22]])
    land = jc.Landscape(jc.models.Ricker(G=1, s=0, Y=1, alpha=1), {"Y": Y}, dispersal=0.1)
    found = jc.sweep(land, invaders=1)
    assert found.rate.item() == pytest.approx(two_patches(Y, 0.1, [1, 1]), abs=0.01)


def test_starts_scatter_the_patches():
    Y = np.array([[10.35, 10], [8.28, 11]])
    land = jc.Landscape(jc.models.Ricker(G=1, s=0, Y=1, alpha=1), {"Y": Y}, dispersal=0.05)
    found = jc.sweep(land, invaders=1, starts=8)
    assert found.status == jc.Status.ALTERNATIVE_ATTRACTORS
    expected = sorted(two_patches(Y, 0.05, start) for start in ([1, 1], [1, 3.5]))
    np.testing.assert_allclose([found.rate_by_start.min(), found.rate_by_start.max()], expected, atol=1e-6)


def test_growth_of_zero_when_rare_is_a_negative_sign():
    model = jc.from_growth(lambda N, Y, s: s + Y * N / (N + 0.1) / (1 + N.sum()), Y=[10, 10], s=[0, 0.5])
    found = jc.sweep(model, {"s1": [0, 0.5]})
    np.testing.assert_allclose(found.rate, [[-np.inf, np.log(0.5)], [np.log(0.5)] * 2])
    assert words(found.outcome) == ["priority_effect"] * 2
    assert "-inf" in str(jc.report(found.isel(s1=0)))
    assert jc.verify(model, invaders=1).jc.words("verdict").item() == "agrees"


def test_no_derivative_is_given_at_a_kink_or_an_infinite_slope():
    model = jc.from_growth(
        lambda N, Y, a, b: (jnp.minimum(Y, a) + jnp.sqrt(b) * jnp.array([1, 0])) / (1 + N.sum()), Y=[3, 2], a=3, b=1
    )
    found = jc.sensitivity(model, ["Y1", "b"], {"Y1": [2.9, 3, 3.1], "b": [0, 1]}, invaders=1).squeeze("invader")
    undefined = (found.status == jc.Status.NOT_DEFINED).values
    assert undefined[:, 1].tolist() == [[False, False], [True, False], [False, False]]
    assert (found.status.values[:, 0, 1] != OK).all()
    np.testing.assert_allclose(found.derivative.values[:, 1, 0], [1 / 3.9, np.nan, 0], atol=1e-9)


class Outbreaks(jc.Model):
    """Pests of two years ago harm the first species, whose rate is 0.009 less a hundredth of their mean."""

    pests = jc.shared(0)

    def initial(self):
        return {"eggs": 0.0, "larvae": 0.0}

    def factors(self, N, state):
        return {"larvae": state["larvae"], "C": jnp.sum(N)}

    def growth(self, factors):
        return 2 * jnp.exp(jnp.array([1, 0]) * (0.009 - 0.01 * factors["larvae"])) / (1 + factors["C"])

    def advance(self, N, state, factors):
        return {"eggs": self.pests, "larvae": state["eggs"]}


def drought(N, rain):
    return 2 * jnp.exp(jnp.array([1, 0]) * (0.099 - 0.01 / rain)) / (1 + N.sum())


@pytest.mark.parametrize(
    ("model", "over", "sound_rate"),
    [
        (Outbreaks(pests=jc.env.LogNormal(-4.5, 1)), {"pests.sigma": [0.5, 3]}, 0.009 - 0.01 * np.exp(-4.375)),
        (jc.from_growth(drought, species=2, rain=jc.env.Beta(6, 2)), {"rain.a": [6, 1.2]}, 0.099 - 0.01 * 7 / 5),
    ],
    ids=["through the state", "of a fraction"],
)
def test_a_heavy_tail_is_flagged_for_every_seed(model, over, sound_rate):
    for seed in range(8):
        found = jc.sweep(model, over, invaders=1, steps=10_000, burn_in=100, seed=seed).squeeze()
        assert words(found.status) == ["ok", "too_short"]
        assert_within(found.rate[0], sound_rate, found.rate_se[0], errors=4)


def test_a_mix_that_settles_as_one_over_time_is_not_taken_for_settled():
    # Each patch just fails to keep the invader, and the first feeds the second.
    two_sinks = jc.from_growth(lambda N, Y: Y / (1 + N.sum() * jnp.array([0, 1])), Y=[1.0, 2.0])
    model = jc.Landscape(two_sinks, {"Y": [[0.9997 / 0.5, 4], [0.9999, 2]]}, [[0.5, 0], [0.5, 1]])
    found = jc.sweep(model, invaders=1).squeeze()
    assert found.status == OK
    assert_within(found.rate, np.log(0.9999), found.rate_se, errors=2)


def test_a_heavy_tail_is_seen_in_any_corner_of_a_grid():
    def harmed(N, E, a, b):
        return 2 * jnp.exp(jnp.array([-1e-4, 0]) * E ** (a / b)) / (1 + N.sum())

    model = jc.from_growth(harmed, species=2, E=jc.env.LogNormal(0, 12), a=1, b=4)
    found = jc.sweep(model, {"a": [0.1, 1], "b": [4, 40]}, invaders=1, steps=10_000, burn_in=0).squeeze()
    assert words(found.status) == [["ok", "ok"], ["too_short", "ok"]]


@pytest.mark.parametrize(("b", "dtype"), [(0.25, "float64"), (0.5, "float32")])
def test_a_random_fraction_never_rounds_to_one(b, dtype):
    def dormant(N, g):
        return 2 * jnp.array([1 - g, 1]) / (1 + N.sum())

    found = jc.sweep(jc.from_growth(dormant, species=2, g=jc.env.Beta(0.5, b)), invaders=1, dtype=dtype).squeeze()
    assert_within(found.rate, digamma(b) - digamma(b + 0.5), found.rate_se, errors=3)


@pytest.mark.filterwarnings("ignore:In some cells")
def test_units_that_are_too_small_for_the_precision_are_flagged():
    # The third species dies out, and must then stop competing.
    model = jc.from_growth(lambda N, Y: Y / (1 + 1e12 * N.sum()), initial=1e-12, Y=[3, 4, 2])
    single, double = (jc.sweep(model, invaders=1, dtype=x).squeeze() for x in ("float32", "float64"))
    assert [words(x.status) for x in (single, double)] == ["rounded_to_zero", "resident_died_out"]
    np.testing.assert_allclose(double.rate, np.log(3 / 4))


@pytest.mark.parametrize(
    ("season", "expected"),
    [
        (jc.env.Periodic(5, 3, period=12), 5 + 3 * np.sin(2 * np.pi * np.arange(13) / 12)),
        (jc.env.Steps([2, 8], [0, 2.5], period=12), [2] * 3 + [8] * 9 + [2]),
    ],
)
def test_a_season_keeps_its_phase_in_single_precision(season, expected):
    model = jc.models.BevertonHolt(G=1, Y=season, s=0, alpha=1)
    found = jc.simulate(model, burn_in=1_200_000, steps=12, dtype="float32").Y.sel(species=1)
    np.testing.assert_allclose(found, expected, atol=1e-5)
