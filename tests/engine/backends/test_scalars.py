"""Taking a step apart, and packing a carry, change no number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxcoexist.engine.backends import scalars

X, TABLE = np.array([0.3, 2.5, 1.1]), np.linspace(0, 3, 400) ** 2


def halve_until_small(x, table):
    return lax.while_loop(lambda now: now[0].max() > table[40], lambda now: (now[0] / 2, now[1] + 1), (x, 0))


FUNCTIONS = {
    "lookup": lambda x, table: table[jnp.searchsorted(table, x, method="scan_unrolled")] * x,
    "sort": lambda x, table: jnp.sort(x * x) - x,
    "while": halve_until_small,
    "long scan": lambda x, table: lax.fori_loop(0, 50, lambda k, y: y + table[k] * x, x),
    "large result": lambda x, table: (table * x[0], table),
    "empty": lambda x, table: jnp.concatenate([x[:0], table])[:2],
    "key": lambda x, table: x * jax.random.uniform(jax.random.key(1), (3,)),
}


def taken_apart(function):
    return scalars.of_scalars(jax.make_jaxpr(function)(X, TABLE))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_scalars_gives_the_same_numbers(name):
    parts = jax.tree.leaves(scalars.split((X, TABLE), kept_axes=0))
    expected = jax.tree.leaves(scalars.split(jax.jit(FUNCTIONS[name])(X, TABLE), kept_axes=0))
    for found, wanted in zip(jax.jit(jaxpr_as_fun(taken_apart(FUNCTIONS[name])))(*parts), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_the_body_of_a_loop_is_taken_apart():
    (loop,) = (x for x in taken_apart(halve_until_small).eqns if x.primitive.name == "while")
    assert {result.aval.shape for x in loop.params["body_jaxpr"].eqns for result in x.outvars} == {()}


def test_a_packed_carry_has_one_array_for_each_type_and_each_table():
    numbers = np.random.default_rng(0).random
    carry = {"a": numbers((2, 3, 1, 4)), "b": numbers((1, 4)) > 0.5, "c": numbers((0, 1, 4)), "d": numbers((1, 4))}
    carry["table"] = numbers((400, 1, 4))
    groups = scalars.packed(carry, np.concatenate)
    assert sorted(x.shape for x in groups.values()) == [(1, 1, 4), (7, 1, 4), (400, 1, 4)]
    np.testing.assert_equal(scalars.unpacked(groups, jax.tree.map(lambda x: x[..., 0, 0], carry)), carry)
