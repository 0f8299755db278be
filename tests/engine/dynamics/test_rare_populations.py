"""Populations that crash, against plain loops in logs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, slow, words

import jaxcoexist as jc
from jaxcoexist.numerics import cancellation, wide


def host_and_parasitoid(found, survival=0.0, declared=("P",), **parameters):
    class NicholsonBailey(jc.Model):
        lam, a, K = jc.per_species(0), jc.per_species(0), jc.shared(0)
        populations = declared

        def initial(self):
            return {"P": 0.5}

        def factors(self, N, state):
            return {"P": state["P"], "H": N.sum()}

        def growth(self, factors):
            return self.lam * jnp.exp(-self.a * factors["P"] - factors["H"] / self.K)

        def advance(self, N, state, factors):
            return {"P": jnp.sum(found(N, self.a * state["P"])) + survival * state["P"]}

    return NicholsonBailey(**{"lam": [2, 1.75], "a": [1, 0.4], "K": 25, **parameters})


def plain_loop(K, survival=0.0, years=100_000):
    host, parasitoid, total = 0.0, math.log(0.5), 0.0
    for _ in range(years):
        H, P = math.exp(host), math.exp(parasitoid)
        total += math.log(1.75) - 0.4 * P - H / K
        born = host + (math.log(-math.expm1(-P) / P) if P > 1e-100 else 0)
        host += math.log(2) - P - H / K
        parasitoid += np.logaddexp(born, math.log(survival)) if survival else born
    return total / years


def test_a_population_that_rises_from_the_floor_within_a_block_gives_the_right_rate():
    K = [34, 40, 50, 60]
    found = jc.sweep(host_and_parasitoid(lambda N, x: -N * jnp.expm1(-x)), {"K": K}, invaders=2).squeeze()
    assert (found.status == 0).all()
    assert_within(found.rate, [plain_loop(k) for k in K], found.rate_se + 2e-4, errors=2)


@pytest.mark.parametrize("survival", [0, slow(1e-3)])
def test_a_difference_that_cancels_does_not_kill_a_population(survival):
    found = jc.sweep(host_and_parasitoid(lambda N, x: N - N * jnp.exp(-x), survival), invaders=2)
    assert words(found.status) == ["ok"]
    assert_within(found.rate, plain_loop(25, survival), found.rate_se + 2e-4, errors=2)


def test_a_large_power_does_not_overflow():
    model = jc.from_growth(lambda N, Y, b: Y / (1 + N.sum()) ** b, Y=[1e3, 1e8], b=[50, 60])
    found = jc.sweep(model, invaders=1)
    assert found.status == 0
    assert_within(found.rate, np.log(1e3) - 50 / 60 * np.log(1e8), found.rate_se)


@pytest.mark.slow
def test_a_guard_against_zero_is_no_threshold():
    model = host_and_parasitoid(lambda N, x: jnp.where(x > 0, N * (1 - jnp.exp(-x)), 0))
    found = jc.verify(model, invaders=2).squeeze()
    assert_within(found.rate, plain_loop(25), found.rate_se + 2e-4, errors=2)
    assert (words(found.status), words(found.verdict)) == ("ok", "inconclusive")


def test_an_undeclared_population_is_flagged_only_where_underflow_matters():
    model = host_and_parasitoid(lambda N, x: -N * jnp.expm1(-x), declared=())
    found = jc.sweep(model, {"K": [0.5, 10, 60]}, invaders=2).squeeze()
    assert words(found.status) == ["ok", "ok", "rounded_to_zero"]
    assert_within(found.rate[:2], [np.log(1.75 / 2), plain_loop(10)], found.rate_se[:2] + 2e-4, errors=2)


SPELLINGS = [
    (lambda x: 1 - jnp.exp(-x), lambda x: -np.expm1(-x)),
    (lambda x: -jnp.exp(-x) + 1, lambda x: -np.expm1(-x)),
    (lambda x: 3 - 3 / jnp.exp(x), lambda x: -3 * np.expm1(-x)),
    (lambda x: 1 - jnp.exp(-x) * jnp.exp(-2 * x), lambda x: -np.expm1(-3 * x)),
    (lambda x: 1 - jnp.exp(-(x**0.6)), lambda x: -np.expm1(-(x**0.6))),
    (lambda x: 1 - (1 + x / 7) ** -7.0, lambda x: -np.expm1(-7 * np.log1p(x / 7))),
    (lambda x: 1 - 2 / (2 + x), lambda x: x / (2 + x)),
    (lambda x: 1 - 0.9**x, lambda x: -np.expm1(x * np.log(0.9))),
    (lambda x: jnp.log(1 + x), np.log1p),
    (lambda x: jnp.exp(-x) - jnp.exp(-2 * x), lambda x: -np.exp(-x) * np.expm1(-x)),
    (lambda x: jax.nn.sigmoid(x) - 0.5, lambda x: np.tanh(x / 2) / 2),
    (lambda x: jnp.sum(np.ones(2)) - jnp.sum(jnp.exp(-x * np.ones(2))), lambda x: -2 * np.expm1(-x)),
    (lambda x: 1 - jnp.clip(jnp.exp(-x), 0, 1), lambda x: -np.expm1(-x)),
    (lambda x: 1 - jax.lax.clamp(0.0, jnp.exp(-x), 1.0), lambda x: -np.expm1(-x)),
    (lambda x: 1 - jnp.where(jnp.exp(-x) < 1, jnp.exp(-x), 1), lambda x: -np.expm1(-x)),
    (lambda x: 1 - jnp.exp(-x * np.array([3, 1])).max(), lambda x: -np.expm1(-x)),
    (lambda x: 1 - jnp.exp(-jnp.minimum(x, np.inf)), lambda x: -np.expm1(-x)),
    (lambda x: 1 - jnp.minimum(1 / x, jnp.exp(-x)), lambda x: -np.expm1(-x)),
]


def test_every_spelling_keeps_its_digits_at_every_size(x64):
    x = 10.0 ** np.r_[-100, -20:2.1:0.5]
    found = jax.jit(jax.vmap(lambda x: [cancellation.accurately(written, x) for written, _ in SPELLINGS]))(x)
    np.testing.assert_allclose(found, [exact(x) for _, exact in SPELLINGS], rtol=1e-9)


def test_a_guard_inside_a_difference_keeps_its_slope(x64):
    slope = jax.vmap(jax.grad(lambda x: cancellation.accurately(lambda x: 1 - jnp.minimum(jnp.exp(-x), 1), x)))
    x = np.array([1e-100, 1e-17, 1e-5, 2])
    np.testing.assert_allclose(slope(x), np.exp(-x))


def test_a_crash_in_the_last_year_of_a_record_is_no_death():
    crash = jc.env.Series(30.0 * (np.arange(100) == 99))
    found = jc.sweep(jc.from_growth(lambda N, r, c: jnp.exp(r - c) / (1 + N.sum()), r=[2, 2.5], c=crash))
    assert words(found.status) == ["ok", "ok"]
    np.testing.assert_allclose(found.rate, [-0.5, 0.5])


def test_a_population_that_rounding_still_kills_is_flagged():
    def in_a_loop(N, x):
        return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, N * (1 - jnp.exp(-s[1]))), (0, x))[1]

    assert words(jc.sweep(host_and_parasitoid(in_a_loop), invaders=2).status) == ["rounded_to_zero"]


def test_rare_populations_that_feed_each_other_keep_their_ratio(x64):
    def stages(eggs, adults):
        return 3 * adults + 0.1 * eggs, jnp.tanh(0.5 * eggs) / (1 + adults), eggs / (eggs + adults)

    logs = jax.jit(lambda a, b: [wide.log(x) for x in wide.call(stages, wide.exp(a), wide.exp(b))])(-5000.0, -5002.0)
    expected = [np.logaddexp(np.log(3) - 5002, np.log(0.1) - 5000), np.log(0.5) - 5000, -np.log1p(np.exp(-2))]
    np.testing.assert_allclose(logs, expected, rtol=1e-12)
