import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, slow, words
from scipy.integrate import solve_ivp

import jaxcoexist as jc
from jaxcoexist.engine import Community, TracedModel
from jaxcoexist.numerics.wide import log_of


def model_with(factors=lambda self, N, state: {"C": jnp.sum(N)}, growth=lambda self, f: self.Y / (1 + f["C"]), **more):
    return type("Mine", (jc.Model,), {"Y": jc.per_species(0), "factors": factors, "growth": growth, **more})(Y=[4, 2])


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"growth": lambda self, f: self.Y * np.exp(-f["C"])}, r"test_own_models.py, line \d+.* Use jax.numpy"),
        ({"growth": lambda self, f: self.Y * math.exp(-f["C"])}, "math module"),
        ({"growth": lambda self, f: self.Y if f["C"] > 1 else 2 * self.Y}, "jnp.where"),
        ({"growth": lambda self, f: jnp.sum(self.Y)}, r"one value a species, shape \(2,\)"),
        ({"growth": lambda self, f: None}, "is NoneType"),
        ({"growth": lambda self, f: self.Y / f["D"]}, "KeyError: 'D'"),
        ({"factors": lambda self, N, state: jnp.sum(N)}, "must return a dict"),
        ({"factors": lambda self, N: {"C": N}}, r"declared as factors\(self, N, state\)"),
        (
            {"factors": lambda self, N, state: {"C": jnp.mean(self.Y) * jnp.sum(N)}},
            "depends on the Y of a species that is absent",
        ),
        ({"factors": lambda self, N, state: {"C": N[1] + N[2]}}, "counts from 0"),
        ({"factors": lambda self, N, state: {"C": N[np.array([1, 2])].sum()}}, "counts from 0"),
        ({"growth": lambda self, f: (self.Y / (1 + f["C"])).at[2].set(1)}, "counts from 0"),
        ({"growth": lambda self, f: np.random.default_rng().uniform(1, 2, 2) / f["C"]}, "give it an environment"),
        ({"initial": lambda self: {"P": 1.0}}, "advance must return the variables that initial"),
    ],
)
def test_the_usual_mistakes_are_explained(methods, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.sweep(model_with(**methods), {})


def test_total_growth_in_place_of_per_capita_is_explained():
    def total(N, Y):
        return N * Y / (1 + N.sum())

    with pytest.raises(jc.ModelError, match="per capita"):
        jc.sweep(jc.from_growth(total, Y=[4, 2], continuous=True))
    # In a map, a want of mates looks the same.
    with pytest.warns(UserWarning, match="per capita"):
        found = jc.sweep(jc.from_growth(total, Y=[4, 2]))
    assert found.rate[0] == -np.inf
    assert found.status[1] == jc.Status.UNBOUNDED


def test_a_function_with_the_wrong_arguments_is_explained():
    with pytest.raises(TypeError, match="no time argument"):
        jc.from_growth(lambda t, N, r: r - N, r=[1, 2])


def test_a_resident_survives_a_crash_below_the_smallest_float():
    model = jc.from_growth(lambda N, r, a: jnp.exp(r - a @ N), r=[8.0, 8.0], a=[[1, 0.5], [0.5, 1]])
    found = jc.sweep(model)
    # A persisting Ricker resident's mean density is r, whatever its dynamics.
    assert_within(found.rate, 8 - 0.5 * 8, found.rate_se)
    assert words(found.outcome) == "coexistence"


@pytest.mark.parametrize(
    ("growth", "log"),
    [
        (lambda x, s: s + 3 * jnp.exp(-x), lambda x, s: np.logaddexp(np.log(s) if s else -np.inf, np.log(3) - x)),
        (lambda x, s: jnp.exp(-x) / (1 + s) * jnp.exp(-x), lambda x, s: -2 * x - np.log1p(s)),
        (lambda x, s: jnp.exp(-x) + jnp.exp(s - x), lambda x, s: np.log1p(np.exp(s)) - x),
        (lambda x, s: (s - 2) * jnp.exp(-x) + 1, lambda x, s: np.log1p((s - 2) * np.exp(-x))),
    ],
)
def test_the_log_of_growth_and_its_slope_survive_underflow(growth, log, x64):
    both = jax.jit(jax.value_and_grad(lambda x, s: log_of(lambda: growth(x, s))))
    for x, s in itertools.product([2.0, 700.0, 5000.0], [0.0, 0.5]):
        expected = log(x, s), (log(x + 1e-4, s) - log(x - 1e-4, s)) / 2e-4
        np.testing.assert_allclose(both(x, s), expected, rtol=1e-7, atol=1e-12)


def test_new_growth_replaces_the_log_growth_that_a_subclass_inherits(x64):
    class Doubled(jc.models.Ricker):
        def growth(self, factors):
            return 2 * super().growth(factors)

    rates = jc.invasion_rates(Doubled(G=1, Y=[2, 2], s=0, alpha=[[1, 0.5], [0.5, 1]]), steps=100)
    np.testing.assert_allclose(rates, np.log(4) / 2)


def test_a_partition_says_when_the_factors_are_only_densities():
    model = jc.from_growth(lambda N, b: 0.8 + 0.2 * b / (b @ N), b=jc.env.LogNormal([0, 0], 1))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="limiting factor is the densities"):
        jc.partition(model)


def test_sharing_is_found_without_being_declared():
    model = jc.from_growth(lambda N, Y, alpha, k: Y / (k + alpha @ N), Y=[4, 2], alpha=np.eye(2), k=1)
    community = Community(TracedModel.of(model), 0)
    keys = [("Y", (0,)), ("Y", (1,)), *(("alpha", (e,)) for e in range(4)), ("k", (0,))]
    assert [community.override(key).moves_residents for key in keys] == [False, True, False, False, False, True, True]


MATRIX = np.array([[1, 0.2, 0.3], [0.4, 1, 0.1], [0.25, 0.15, 1]])
FORMS = {
    "captured matrix": lambda N, Y: Y / (1 + MATRIX @ N),
    "indexing": lambda N, Y: jnp.array([Y[i] / (1 + sum(MATRIX[i, j] * N[j] for j in range(3))) for i in range(3)]),
    "gather and scatter": lambda N, Y: (
        (Y / (1 + MATRIX[:, ::-1] @ N[np.array([2, 1, 0])])).at[0].set(Y[0] / (1 + jnp.dot(MATRIX[0], N)))
    ),
    "opaque": lambda N, Y: Y / (1 + jnp.linalg.solve(np.linalg.inv(MATRIX), N)),
    "custom derivative": lambda N, Y: jnp.exp(jnp.log(Y) - jnp.logaddexp(0, jnp.log(jax.nn.relu(MATRIX @ N)))),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_way_of_writing_a_model_gives_the_closed_form(form):
    found = jc.sweep(jc.from_growth(FORMS[form], Y=[5, 6, 7]), {"Y1": [5, 5.5], "Y3": [6, 7]}, steps=500).sel(
        Y1=5.5, Y3=6
    )
    Y = np.array([5.5, 6, 6])
    for i in range(3):
        others = np.arange(3) != i
        N = np.linalg.solve(MATRIX[others][:, others], Y[others] - 1)
        assert found.rate[i] == pytest.approx(np.log(Y[i] / (1 + MATRIX[i, others] @ N)), abs=1e-10)


def test_negative_growth_is_flagged_even_when_its_product_is_positive():
    found = jc.sweep(jc.from_growth(lambda N, r, K: 1 + r * (1 - N.sum() / K), r=1.0, K=[1, 4]), {})
    assert words(found.status) == ["not_finite", "ok"]
    assert np.isnan(found.rate[0])


@pytest.mark.slow
def test_a_captured_value_can_be_differentiated(x64):
    def rate(k):
        return jc.invasion_rates(
            jc.from_growth(lambda N, Y: Y * jnp.array([k, 1]) / (1 + N.sum()), Y=[4, 2]), steps=100
        )[0]

    assert jax.grad(rate)(2.0) == pytest.approx(0.5)


class Chemostat(jc.ContinuousModel):
    best = jc.per_species()
    T = jc.shared()
    populations = ()

    def initial(self):
        return {"S": 1.0}

    def factors(self, N, state):
        return {"S": state["S"]}

    def growth(self, factors):
        return jnp.exp(-(((self.T - self.best) / 8) ** 2)) * factors["S"] / (1 + factors["S"]) - 0.1

    def change(self, N, state, factors):
        return {"S": 0.1 * (5 - state["S"]) - jnp.sum(N * (self.growth(factors) + 0.1))}


@pytest.mark.parametrize("period", [slow(1), 60])
def test_a_forced_equation_agrees_with_scipy(period):
    def field(t, y):
        uptake = (
            np.exp(-(((18 + 6 * np.sin(2 * np.pi * t / period) - np.array([14, 21])) / 8) ** 2)) * y[0] / (1 + y[0])
        )
        return [0.1 * (5 - y[0]) - y[1] * uptake[1], y[1] * (uptake[1] - 0.1), uptake[0] - 0.1]

    integral = solve_ivp(field, (0, 660), [1, 1, 0], "DOP853", t_eval=[600, 660], rtol=1e-11, atol=1e-12).y[2]
    model = Chemostat(best=[14, 21], T=jc.env.Periodic(18, 6, period))
    found = jc.sweep(model, {}, invaders=1)
    assert words(found.status) == ["ok"]
    assert_within(found.rate, np.diff(integral) / 60, found.rate_se + 1e-7)
    assert found.rate_se < 1e-4


@pytest.mark.slow
def test_a_forced_equation_works_with_the_other_analyses():
    model = Chemostat(best=[14, 21], T=jc.env.Periodic(18, 6, 60))
    slope = jc.sensitivity(model, "T.amplitude", invaders=1)
    ends = jc.sweep(model, {"T.amplitude": [5.99, 6.01]}, invaders=1).rate.values
    assert slope.derivative.item() == pytest.approx(np.diff(ends[:, 0])[0] / 0.02, rel=1e-2)
    parts = jc.partition(model, invaders=1).squeeze()
    assert parts.contribution.sel(mechanism="storage") > 4 * parts.contribution_se.sel(mechanism="storage")
    orbit = jc.attractor(model)
    assert words(orbit.kind) == "cycle"
    assert orbit.period == pytest.approx(60, rel=1e-3)


def test_an_absent_species_may_start_with_a_history():
    class Delayed(jc.Model):
        r, alpha = jc.per_species(0), jc.pairwise(0)

        def initial(self):
            return {"past": np.full(4, 0.3)}

        def factors(self, N, state):
            return {"C": self.alpha @ state["past"][2:]}

        def growth(self, factors):
            return jnp.exp(self.r - factors["C"])

        def advance(self, N, state, factors):
            return {"past": jnp.concatenate([N, state["past"][:2]])}

    found = jc.sweep(Delayed([0.4, 0.5], [[1, 0.6], [0.7, 1]]))
    np.testing.assert_allclose(found.rate, [0.4 - 0.6 * 0.5, 0.5 - 0.7 * 0.4])
