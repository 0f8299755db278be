import numpy as np
import optax
import pytest
from helpers import slow

import jaxcoexist as jc

# Species 1 invades above Y1 = 3, and species 2 below Y1 = 9. Their rates are equal at 5.
MODEL = jc.models.BevertonHolt(G=1, Y=[2, 5], s=0, alpha=[[1, 0.5], [0.5, 1]])
QUICK = {"steps": 500, "burn_in": 100, "starts": 2, "iterations": 60}


@pytest.mark.parametrize(("optimizer", "iterations"), [(None, 60), slow(optax.lbfgs(), 4)])
def test_the_best_smallest_rate(optimizer, iterations):
    design = jc.optimize(MODEL, "Y1", optimizer=optimizer, **QUICK | {"iterations": iterations})
    assert design.success
    assert design.model.Y[0] == design.parameters["Y1"] == pytest.approx(5, rel=5e-3)
    assert design.history.value.shape == (iterations, 2, 1)
    np.testing.assert_allclose(design.rate, jc.sweep(design.model, {}).rate, atol=1e-10)


@pytest.mark.slow
def test_the_smallest_change():
    design = jc.optimize(MODEL, "Y1", objective="smallest_change", margin=0.01, **QUICK)
    assert design.success
    assert design.parameters["Y1"] == pytest.approx(3 * np.exp(0.01), rel=5e-3)


def test_the_users_objective():
    design = jc.optimize(MODEL, "Y1", objective=lambda rates, values: rates[0] - values["Y1"] / 4, **QUICK)
    assert design.parameters["Y1"] == pytest.approx(4, rel=0.02)


def test_failure_is_reported_and_bounds_are_kept():
    design = jc.optimize(MODEL, "Y1", bounds={"Y1": (1.5, 2.5)}, **QUICK | {"iterations": 15})
    assert not design.success
    assert "No coexistence" in design.message
    assert (design.history.value.min() >= 1.5) & (design.history.value.max() == pytest.approx(2.5))
    with pytest.raises(ValueError, match="not among the parameters"):
        jc.optimize(MODEL, "Y1", bounds={"s": (0, 1)})
