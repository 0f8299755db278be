"""The rewriting that makes large matrices cheap, against the matrices themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcoexist.numerics import factored, perron
from jaxcoexist.numerics.hoisting import hoisted

RNG = np.random.default_rng(0)
A, B, COMMON = RNG.random((2, 4, 4)), RNG.random((2, 4, 4)), RNG.random((1, 4, 4))
TO, FROM = RNG.random((2, 4, 1)), RNG.random((2, 1, 4))
# Each way to build matrices, and how many whole matrices its terms should hold.
BUILDS = [
    (lambda a, b, c, to, of: a * of + to * of, 1),
    (lambda a, b, c, to, of: (2 * c + b) / of * to + 0.1, 2),
    (lambda a, b, c, to, of: (to + of) * a, 1),
    (lambda a, b, c, to, of: to / (a + b), 1),
    (lambda a, b, c, to, of: jnp.exp(a * of) - b * to, 1),
]


@pytest.mark.parametrize(("build", "cores"), BUILDS)
def test_the_terms_multiply_as_the_matrix_does(build, cores, x64):
    x, arrays = RNG.random((2, 4)), [jnp.asarray(x) for x in (A, B, COMMON, TO, FROM)]
    terms = factored.terms_of(lambda: build(*arrays))
    np.testing.assert_allclose(sum(term.times(x) for term in terms), np.einsum("stf,sf->st", build(*arrays), x))
    assert sum(term.core is not None for term in terms) == cores


def test_hoisting_leaves_only_what_changes(x64):
    function = hoisted(lambda x: jnp.exp(A) * x + jnp.sin(x), jnp.asarray(B))
    np.testing.assert_allclose(function(jnp.asarray(A)), np.exp(A) * A + np.sin(A))
    assert "exp" not in str(jax.make_jaxpr(function)(B))


def test_eigenvectors_are_found_for_a_biennial_too(x64):
    matrices = np.array([[[0, 18], [0.5, 0]], [[0.2, 4000], [0.001, 0.9]]])
    for matrix, mix, value in zip(matrices, *perron.dominant(jnp.asarray(matrices)), strict=True):
        growth = np.linalg.eigvals(matrix).real.max()
        np.testing.assert_allclose([matrix @ mix, value @ matrix], [growth * mix, growth * value], rtol=1e-10)
