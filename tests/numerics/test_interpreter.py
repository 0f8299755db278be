"""Every pass sees through every kind of control flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcoexist as jc
from jaxcoexist.numerics import cancellation, wide
from jaxcoexist.numerics.interpreter import Pass
from jaxcoexist.numerics.jaxprs import bind


def with_own_derivative(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, dx: jax.jvp(function, x, dx))
    return wrapped


def in_while(function):
    return lambda x: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, function(x)), (0, 0 * x))[1]


NESTINGS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "custom_jvp": with_own_derivative,
    "cond": lambda f: lambda x: lax.cond(x >= 0, f, jnp.sqrt, x),
    "switch": lambda f: lambda x: lax.switch((x >= 0) * 2, [jnp.log, jnp.sin, f], x),
    "short scan": lambda f: (
        lambda x: lax.scan(lambda _, k: (None, f(x * k)), None, jnp.arange(3.0), reverse=True)[1][1]
    ),
    "long scan": lambda f: lambda x: lax.fori_loop(0, 100, lambda _, y: f(x), 0 * x),
    "while": in_while,
}


@pytest.mark.parametrize("nesting", NESTINGS)
def test_nothing_underflows_or_cancels_inside(nesting, x64):
    inside = NESTINGS[nesting]

    @jax.jit
    def both(large, tiny):
        log = wide.log(wide.call(inside(lambda x: 3 * jnp.exp(-x)), large))
        return log, cancellation.accurately(inside(lambda x: 1 - jnp.exp(-x)), tiny)

    values, slopes = jax.jvp(both, (5000.0, 1e-40), (1.0, 1.0))
    np.testing.assert_allclose(values, [np.log(3) - 5000, 1e-40], rtol=1e-12)
    np.testing.assert_allclose(slopes, [-1, 1], rtol=1e-12)


def test_a_branch_that_is_not_taken_does_not_spoil_the_gradient():
    traced = jax.make_jaxpr(lambda x: lax.cond(x > 0, jnp.sqrt, lambda x: 2 * x, x))(1.0)
    assert jax.grad(lambda x: Pass(otherwise=bind, loop=bind).run(traced, [x])[0])(-1.0) == 2


def season(inside):
    class Season(jc.ContinuousModel):
        r, b, T = jc.per_species(0), jc.per_species(0), jc.shared()

        def factors(self, N, state):
            return {"C": N.sum()}

        def growth(self, factors):
            is_on = inside(lambda T: jnp.where((T > 0.3) & (T < 0.4), 1.0, 0.0))(self.T)
            return self.r - factors["C"] + self.b * jnp.where(self.T > 0, is_on, 0)

    return Season(r=[0.5, 1.0], b=[30.0, 0.0], T=jc.env.Periodic(0, 1, 10))


EXACT = -0.5 + 30 * (np.arcsin(0.4) - np.arcsin(0.3)) / np.pi


@pytest.mark.parametrize("nesting", ["cond", "checkpoint", "short scan"])
def test_a_short_season_is_seen_inside(nesting):
    assert jc.sweep(season(NESTINGS[nesting]), invaders=1).rate.item() == pytest.approx(EXACT, abs=1e-8)


def test_a_season_in_a_long_loop_is_warned_of_and_sampled_finely():
    with pytest.warns(UserWarning, match="solver cannot see a switch"):
        assert jc.sweep(season(in_while), invaders=1).rate.item() == pytest.approx(EXACT, abs=1e-3)


def test_a_polynomial_is_taken_apart_on_every_jax():
    model = jc.from_growth(lambda N, Y: Y / jnp.polyval(jnp.array([0.0, 2.0, 1.0]), N.sum()), Y=[6, 3])
    found = jc.sweep(model, path="fused")
    assert found.attrs["path"] == "fused"
    np.testing.assert_allclose(found.rate, np.log([2, 0.5]), atol=1e-10)
