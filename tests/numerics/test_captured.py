import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxcoexist.numerics import captured

WRAPPERS = {
    "cond": lambda f, x: lax.cond(x > 0, f, f, x),
    "piecewise": lambda f, x: jnp.piecewise(x, [x > 0], [f, f]),
    "platform": lambda f, x: lax.platform_dependent(x, cpu=f, default=f),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_branch_is_traced_with_the_values_that_it_reads_now(wrap):
    def scaled(x):
        return factor * x

    for factor in (2.0, 3.0):
        jaxpr, _ = captured.trace(lambda x: wrap(scaled, x), jnp.ones(()))
        assert jaxpr_as_fun(jaxpr)(jnp.ones(())) == [factor]


def test_a_branch_of_jaxs_own_costs_no_second_trace():
    calls = []

    def diagonal(x):
        calls.append(x)
        return jnp.diagonal(x)

    captured.trace(diagonal, np.ones((2, 2)))
    assert len(calls) == 1
