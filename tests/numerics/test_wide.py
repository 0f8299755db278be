"""A density is followed as a plain float only where its underflow loses nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcoexist.numerics import wide

# The second row meets only the rare species.
ALPHA = np.array([[1.0, 0.5], [0.0, 2.0]])
RARE = -2000.0
LOG_2, LOG_3 = np.log([2, 3])


def log_through(function, log_N):
    return wide.log(wide.call(function, wide.density(log_N)))


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def tolerance(request):
    with jax.enable_x64(request.param):
        yield 1e-12 if request.param else 1e-5


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda N: ALPHA @ N, [LOG_2, LOG_2 + RARE]),
        (lambda N: 1 / (1 + ALPHA @ N), [-LOG_3, 0]),
        (lambda N: N / (1 + ALPHA @ N), [LOG_2 - LOG_3, RARE]),
        (lambda N: 1 + N / (ALPHA @ N), [LOG_2, LOG_3 - LOG_2]),
        (lambda N: 0 + N, [LOG_2, RARE]),
        (lambda N: np.array([1.0, 0.0]) + N, [LOG_3, RARE]),
        (lambda N: 0 * (1 + N) + N, [LOG_2, RARE]),
        (lambda N: jnp.where(N > 1, 1 + N, N), [LOG_3, RARE]),
        (lambda N: (1 + ALPHA @ N) ** -1000.0, [-1000 * LOG_3, 0]),
        (lambda N: jnp.exp(-1000 * (ALPHA @ N)), [-2000, 0]),
    ],
)
def test_a_rare_density_counts_wherever_it_is_not_beside_a_constant(function, expected, tolerance):
    found = log_through(function, jnp.array([LOG_2, RARE]))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("function", "power"),
    [(lambda N: 1 + N * N, 2), (lambda N: (1 + N) * (1 + N), 2), (lambda N: jnp.expm1(1 / (1 + N)), -1)],
)
def test_a_large_density_does_not_overflow(function, power, tolerance):
    log_N = 0.7 * jnp.log(jnp.finfo(jnp.result_type(float)).max)
    assert log_through(function, log_N) == pytest.approx(power * float(log_N), rel=tolerance)


@pytest.mark.parametrize("response", [lambda x: 1 / (1 + x), lambda x: (1 + x) ** -1.5, lambda x: jnp.exp(-x)])
def test_competition_takes_no_exponential_for_each_pair_of_species(response):
    count = 50
    growth = jax.jit(lambda alpha, log_N: log_through(lambda N: response(alpha @ N), log_N))
    cost = growth.lower(np.ones((count, count)), np.zeros(count)).compile().cost_analysis()
    assert count <= cost["transcendentals"] < count**2 / 2
