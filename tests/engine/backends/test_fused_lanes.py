"""A function replayed in lanes gives what JAX gives for each lane alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from benchmarks.gpu_compile import operations as samples
from jaxcoexist.engine.backends.fused import arrays, operations
from jaxcoexist.engine.backends.fused.launch import _Lanes, in_lanes
from jaxcoexist.numerics import jaxprs

TABLE = np.random.default_rng(0).uniform(size=(50, 2))


def test_every_accepted_operation_is_among_those_compiled():
    closed = jax.make_jaxpr(samples.every_operation)(np.ones((2, 1), np.float32))
    used = {one.primitive.name for top in closed.eqns for one in jaxprs.nested(top)}
    assert operations.NATIVE | operations.REWRITTEN.keys() <= used


def test_every_operation_gives_what_jax_gives(x64):
    special = [np.nan, np.inf, -np.inf, 0, 0.5, 1.5, -0.5]
    pairs = np.concatenate(
        [np.random.default_rng(0).normal(size=(2, 100)), np.reshape(np.meshgrid(special, special), (2, -1))], 1
    )
    found = jax.jit(functools.partial(samples.fused, interpreted=True))(pairs)
    np.testing.assert_allclose(found, jax.jit(samples.every_operation)(pairs), rtol=1e-13)


def moves(x, table):
    square = jnp.stack([x, x[::2].repeat(2)[:6] + 1]).reshape(3, 4).T
    first, second = jnp.split(square, [1])
    return jnp.concatenate([first.sum(0), second.max(1), square.prod(0), (square > 0.5).any(1), jnp.arange(3.0) * x[0]])


def indexes(x, table):
    k = (x[0] * 60).astype(int)
    row = table.at[jnp.array([k, 3])].get(mode="fill", fill_value=-1)
    return jnp.concatenate(
        [row.ravel(), lax.dynamic_slice(x, (k % 7,), (2,)), lax.dynamic_update_slice(x, x[:2], (k,))]
    )


def records(x, table):
    def year(carry, row):
        total, k, sums = carry
        sums = lax.dynamic_update_index_in_dim(sums, sums[k // 10] + total, k // 10, 0)
        return (total * row[0] + x[1], k + 1, sums), total

    (total, _, sums), path = lax.scan(year, (x[0], 0, jnp.zeros(5)), table, reverse=True)
    return jnp.concatenate([total[None], sums, path])


def takes_its_own_time(x, table):
    def turn(carry):
        y, k, seen = carry
        y = lax.while_loop(lambda z: z < 1.1 * y, lambda z: z + x[1] * y / 9 + 0.01, y)
        return y, k + 1, lax.dynamic_update_index_in_dim(seen, y, k % 4, 0)

    y, turns, seen = lax.while_loop(lambda carry: carry[0] < 1, turn, (x[0] + 0.01, 0, jnp.zeros(4)))
    return jnp.concatenate([jnp.stack([y, turns]), seen])


def branches(x, table):
    return lax.cond(x[0] > 0.5, lambda: jnp.diagonal(x[:4].reshape(2, 2)), lambda: table[0] * x[1])


def updates_a_record_on_every_turn(x, table):
    path = lax.scan(lambda y, _: (y + 1, y), x[0], length=4)[1]
    return lax.scan(lambda _, k: (0, lax.dynamic_update_index_in_dim(path, 0.0, k, 0).sum()), 0, jnp.arange(4))[1]


@pytest.mark.parametrize(
    "function", [moves, indexes, branches, records, takes_its_own_time, updates_a_record_on_every_turn]
)
def test_arrays_and_loops_give_what_jax_gives(function, x64):
    # More lanes than one block has, and not a whole number of blocks.
    x = np.random.default_rng(1).uniform(size=(6, 150))

    def fused(x, table):
        return in_lanes(lambda x, table: function(x[:, 0], table)[:, None], x, table, 150, interpreted=True)

    expected = jax.jit(jax.vmap(function, (1, None), 1))(x, TABLE)
    np.testing.assert_allclose(jax.jit(fused)(x, TABLE), expected, rtol=1e-13)


@given(st.lists(st.integers(1, 5), max_size=4).map(tuple))
def test_positions_are_those_of_numpy(shape):
    for position, index in enumerate(np.ndindex(shape)):
        assert (arrays.ravel(index, shape), arrays.unravel(position, shape)) == (position, index)


@pytest.mark.parametrize("shape", [(1, 5), (4, 1), (32, 3)])
def test_cells_come_back_from_their_lanes_in_order(shape):
    cells = np.arange(np.prod(shape)).reshape(shape)
    lanes = _Lanes.of([cells])
    np.testing.assert_array_equal(jax.jit(lambda x: lanes.unfold(lanes.fold(x)))(cells), cells)
