"""Writes that shift an array along itself, which XLA compiles wrongly if it is left to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcoexist as jc
from jaxcoexist.engine import reference
from jaxcoexist.numerics.overwriting import on_copies


def shifted(x):
    return x.at[1:].set(x[:-1]).reshape(1, -1, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
@pytest.mark.parametrize(
    ("write", "expected"),
    [
        (shifted, [1, 1, 2, 3]),
        (lambda x: x.at[1:].add(x[:-1]).reshape(1, 4, 1), [1, 3, 5, 7]),
        (lambda x: lax.dynamic_update_slice(x, x[:3], (1, 0, 0)).reshape(1, 4, 1), [1, 1, 2, 3]),
        (jax.jit(shifted), [1, 1, 2, 3]),
        (jax.checkpoint(shifted), [1, 1, 2, 3]),
        (lambda x: lax.cond(x.sum() > 0, lambda: shifted(x + 1), lambda: shifted(x)), [2, 2, 3, 4]),
        (lambda x: lax.fori_loop(0, 2, lambda _, y: shifted(y.reshape(4, 1, 1) + 1), x.reshape(1, 4, 1)), [3, 3, 3, 4]),
    ],
    ids=["set", "add", "window", "jit", "checkpoint", "cond", "loop"],
)
def test_a_write_reads_the_values_from_before_it(write, expected, dtype):
    found = jax.jit(lambda x: on_copies(lambda: write(x + 1)))(np.arange(4, dtype=dtype).reshape(4, 1, 1))
    assert found.ravel().tolist() == expected


@pytest.mark.parametrize(
    ("where", "powers"), [(1, [1, 2, 1]), (slice(1, None), [1, 2, 2]), (np.array([2, 0, 2]), [2, 1, 4])]
)
def test_a_function_of_some_entries_has_its_value_and_its_slope(where, powers):
    x, powers = np.array([0.5, 2, 3]), np.array(powers)
    found, slope = jax.jvp(lambda x: on_copies(lambda: x.at[where].apply(jnp.square)), (x,), (np.ones(3),))
    np.testing.assert_allclose([found, slope], [x**powers, powers * x ** (powers - 1)])


class Lagged(jc.Model):
    """Litter from each of the last four years depresses growth."""

    Y = jc.per_species(0)
    harm = jc.per_species(0, ndim=1)

    def initial(self):
        return {"litter": np.array([0.1, 0.2, 0.3, 0.4])}

    def factors(self, N, state):
        return {"C": N.sum(), "litter": state["litter"]}

    def growth(self, factors):
        return self.Y * jnp.exp(-factors["C"] - self.harm @ factors["litter"])

    def advance(self, N, state, factors):
        litter = state["litter"]
        return {"litter": litter.at[1:].set(litter[:-1]).at[0].set(N.sum())}


def test_a_time_lag_gives_what_a_numpy_loop_gives(x64):
    Y, harm = np.array([6.0, 9.0]), np.array([[2, 0, 0, 1], [0, 0.1, 0.5, 2]])
    N, litter, growth = np.array([0, 1.0]), np.array([0.1, 0.2, 0.3, 0.4]), []
    for _ in range(25):
        growth.append(np.log(Y) - N.sum() - harm @ litter)
        N, litter = N * np.exp(growth[-1]), np.array([N.sum(), *litter[:-1]])
    model, growth = Lagged(Y, harm), np.array(growth)

    path = jc.simulate(model, steps=25, initial={"N": [0, 1]}).log_density.sel(species=2)
    np.testing.assert_allclose(np.diff(path), growth[:, 1], atol=1e-9)
    judged = reference.evaluator(model)(model, reference.draw_years(model, 25, 0), np.array([0, 1.0]))
    np.testing.assert_allclose(judged.growth, growth, atol=1e-9)
