import jax
import numpy as np
import pytest
from scipy import stats

from jaxcoexist.numerics import sampling

DRAWS = 200_000


def drawn(sampler, *arguments):
    stream = sampling.seeded(np.random.default_rng(1).integers(0, 2**32, (6, DRAWS), np.uint32))
    with jax.enable_x64():
        return np.asarray(jax.jit(sampler)(stream, *(np.full(DRAWS, float(x)) for x in arguments))[1])


def assert_follows(counts, distribution):
    edges = np.unique(distribution.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 40), 1 - 1e-3, 1 - 1e-4]))
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * DRAWS
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert not found[expected == 0].any()
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-4


def test_the_generator_is_that_of_exact_integers():
    first, second, found, expected = [12345] * 3, [12345] * 3, [], []
    with jax.enable_x64():
        stream, step = np.full(6, 12345.0), jax.jit(sampling.uniform)
        for _ in range(300):
            first = [*first[1:], (1403580 * first[1] - 810728 * first[0]) % 4294967087]
            second = [*second[1:], (527612 * second[2] - 1370589 * second[0]) % 4294944443]
            expected.append((first[2] - second[2]) % 4294967087 / 4294967088)
            stream, u = step(stream)
            found.append(float(u))
    np.testing.assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.parametrize("mean", [0.01, 1, 9.99, 10, 14.3, 300, 1e11])
def test_poisson_counts(mean):
    assert_follows(drawn(sampling.poisson, mean), stats.poisson(mean) if mean < 1e9 else stats.norm(mean, mean**0.5))


@pytest.mark.parametrize(("n", "p"), [(1, 0.3), (19, 0.5), (20, 0.5), (40, 0.9), (60, 0.8), (1e6, 1e-5), (1e9, 0.4)])
def test_binomial_counts(n, p):
    assert_follows(drawn(sampling.binomial, n, p), stats.binom(int(n), p))


def test_normals():
    assert_follows(drawn(sampling.normal), stats.norm)


def test_certain_counts():
    assert not drawn(sampling.poisson, 0).any()
    assert not drawn(sampling.binomial, 0, 0.5).any()
    assert not drawn(sampling.binomial, 50, 0).any()
    assert (drawn(sampling.binomial, 50, 1) == 50).all()
