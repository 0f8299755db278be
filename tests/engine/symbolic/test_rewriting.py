"""The graph means what the model's own code means, and that code is read as it is now."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcoexist as jc
from jaxcoexist.engine.symbolic import graph

SHORT = {"burn_in": 200, "steps": 100}
NEXT = np.arange(2) + 1


def is_unrolled(model):
    with jax.enable_x64(True):
        return jc.sweep(model, steps=1, burn_in=0).attrs["path"] == "fused"


@pytest.mark.parametrize(
    ("neighbour", "rates"),
    [
        # Species 1 feels half of species 2, which alone settles at Y - 1 = 1.
        (lambda N: N.at[NEXT].get(mode="fill", fill_value=0), np.log([4 / 1.5, 2])),
        # Species 2 feels half of species 1, which alone settles at 3.
        (lambda N: jnp.zeros(2).at[NEXT].set(N, mode="drop"), np.log([4, 2 / 2.5])),
        (lambda N: np.ones((2, 2)) @ (N > 0.01), np.log([4 / 1.5, 2 / 1.5])),
    ],
    ids=["fill", "drop", "booleans"],
)
def test_valid_jax_keeps_its_meaning_on_the_fast_path(neighbour, rates):
    model = jc.from_growth(lambda N, Y: Y / (1 + N + 0.5 * neighbour(N)), Y=[4, 2])
    assert is_unrolled(model)
    np.testing.assert_allclose(jc.sweep(model, **SHORT).rate, rates, atol=1e-9)


def test_a_faulty_rewriting_is_noticed_and_the_plain_path_is_used(monkeypatch):
    monkeypatch.setattr(graph, "_KEEPS_ZERO", graph._KEEPS_ZERO | {"cosh"})
    model = jc.from_growth(lambda N, Y: Y / (jnp.cosh(N * N[::-1]) + N.sum()), Y=[4, 2])
    assert not is_unrolled(model)
    np.testing.assert_allclose(jc.sweep(model, **SHORT).rate, np.log([2, 0.5]), atol=1e-9)


def test_equations_that_fail_for_an_absent_species_are_flagged_as_in_a_plain_loop():
    model = jc.from_growth(lambda N, Y: Y / (2 + N.sum() + jnp.sum(N * jnp.log(N)) ** 2), Y=[4, 3])
    assert (jc.sweep(model, **SHORT).status == jc.Status.NOT_FINITE).all()


def test_a_result_comes_from_the_equations_as_they_are_now():
    state = {"overlap": 0.5, "pressure": lambda x: x, "scale": 1.0}
    model = jc.from_growth(lambda N, Y: Y / (1 + state["pressure"](N + state["overlap"] * N[::-1])), Y=[5, 5])
    of = {"scaled": lambda variables: state["scale"] * variables["N"][1]}

    def results():
        mean = jc.statistics(model, of=of, absent=1, **SHORT)["mean"].item()
        return jc.sweep(model, **SHORT).rate[0].item(), mean

    assert results() == pytest.approx((np.log(5 / 3), 4))
    state.update(overlap=2.0, scale=3.0)
    assert results() == pytest.approx((np.log(5 / 9), 12))
    state.update(pressure=jnp.square)
    assert results() == pytest.approx((np.log(5 / 17), 6))


@pytest.mark.parametrize("through", ["jit", "cond", "fori_loop"])
def test_a_helper_that_jax_has_traced_before_is_read_as_it_is_now(through):
    state = {"overlap": 0.5}

    def crowding(N):
        return N + state["overlap"] * N[::-1]

    def once(_, N):
        return crowding(N)

    call = {
        "jit": jax.jit(crowding),
        "cond": lambda N: jax.lax.cond(N.sum() > 0, crowding, jnp.zeros_like, N),
        "fori_loop": lambda N: jax.lax.fori_loop(0, 1, once, N),
    }[through]
    model = jc.from_growth(lambda N, Y: Y / (1 + call(N)), Y=[5, 5])
    for expected in np.log([5 / 3, 5 / 9]):
        assert jc.sweep(model, invaders=1, **SHORT).rate.item() == pytest.approx(expected)
        state["overlap"] = 2.0


@pytest.mark.slow
def test_a_captured_array_is_read_afresh_in_either_precision():
    overlap = np.full(2, 0.1)
    model = jc.from_growth(lambda N, Y: Y / (1 + N + overlap * N[::-1]), Y=[5, 5])
    for expected in np.log([5 / 1.4, 5 / 9]):
        assert float(jc.invasion_rates(model, **SHORT)[0]) == pytest.approx(expected, abs=1e-5)
        assert jc.sweep(model, **SHORT).rate[0].item() == pytest.approx(expected, abs=1e-12)
        overlap[:] = 2


@pytest.mark.parametrize(
    "shape",
    [
        lambda C: jnp.interp(C, jnp.array([0.0, 100]), jnp.array([0.0, 100])),
        lambda C: (
            C * jnp.where(jnp.array([True, True, False])[jnp.digitize(C, jnp.array([50.0, 99]))] & (C > -1), 1, 2)
        ),
    ],
)
def test_a_table_may_be_looked_up_by_a_density(shape):
    model = jc.from_growth(lambda N, Y: Y / (1 + shape(N.sum())), Y=[3, 2])
    assert jc.sweep(model, invaders=1, steps=100).rate.item() == pytest.approx(np.log(1.5))
