import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import BETA, FIG_6A, plants, python

import jaxcoexist as jc

NAMED = jc.models.BevertonHolt(G=BETA, Y=[3, 4], s=0.5, alpha=[[1, 2], [3, 4]], species=["avena", "erodium"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": 1.2}, "G must be between 0 and 1, but got 1.2"),
        ({"Y": [30, -1]}, r"Y must be at least 0, but got -1.0 \(entry 2\)"),
        ({"s": np.nan}, "s must be between 0 and 1, but got nan"),
        ({"Y": np.inf}, "Y must be at least 0, but got inf"),
        ({"s": [0.1, 0.2, 0.3]}, r"s has shape \(3,\).* same length"),
        ({"sp": [0.1, 0.2]}, "sp has shape .* a single number"),
        ({"Y": "30"}, "Y must be numbers"),
        ({"Y": []}, "Y is empty"),
        ({"fdp": "fast"}, "fdp must be one of 'gradual'"),
        ({"G": jc.env.LogNormal(0, 1)}, "G must be between 0 and 1, but LogNormal"),
        ({"G": jc.env.Series([0.5, 1.5])}, r"Every year's G .* \(entry 2\)"),
        ({"G": [BETA, BETA]}, "one environment for all species"),
        ({"G": BETA.replace(rho=-0.9), "Y": [1, 2, 3]}, "G.rho must be between -0.5 and 1"),
        ({"species": ["a", "a"]}, "different names"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        plants(**changes)


def test_a_misspelt_parameter_gets_a_suggestion():
    with pytest.raises(TypeError, match=r"no parameter 'y'\. Did you mean 'Y'"):
        plants(y=3)


@pytest.mark.parametrize("name", ["Y2", "Y[2]", "Y[erodium]"])
def test_every_spelling_of_an_entry(name):
    assert NAMED.replace({name: 9}).Y.tolist() == [3, 9]
    assert NAMED.Y.tolist() == [3, 4]


def test_replace_reaches_matrices_environments_and_options():
    changed = NAMED.replace({"alpha[avena,2]": 7, "G.rho": 0.3, "G.a[1]": 2}, s1=0.1)
    assert changed.alpha.tolist() == [[1, 7], [3, 4]]
    assert (changed.G.rho, changed.G.a.tolist(), changed.s.tolist()) == (0.3, [2, 0.5], [0.1, 0.5])
    assert FIG_6A.replace(predator=False).predator is False


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Y3", "no species '3'"),
        ("Y[avina]", "Did you mean 'avena'"),
        ("G1", "G varies.*G.a"),
        ("alpha[1]", "write 'alpha"),
        ("alpa", "Did you mean 'alpha'"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises(ValueError, match=message):
        NAMED.replace({name: 0.5})


def test_labelled_values_are_matched_by_name():
    alpha = pd.DataFrame([[3, 4], [1, 2]], ["b", "a"], ["A", "b"])
    years = pd.DataFrame({"b": [0.2, 0.4], "a": [0.1, 0.3]})
    model = jc.models.BevertonHolt(G=jc.env.Series(years), Y={"b": 2, "a": 1}, s=0, alpha=alpha, species=["a", "b"])
    assert (model.Y.tolist(), model.alpha.tolist()) == ([1, 2], [[1, 2], [3, 4]])
    assert model.G.values.tolist() == [[0.1, 0.2], [0.3, 0.4]]
    with pytest.raises(ValueError, match="Y must have one value for the species 'a'"):
        model.replace(Y={"b": 2, "c": 1})


def test_a_model_is_an_immutable_pytree_in_full_precision():
    values = np.array([0.1, 1 / 3])
    model = plants(Y=values)
    values[0] = 5
    assert model.Y.tolist() == [0.1, 1 / 3]
    assert jax.tree.map(lambda x: x, model).Y.dtype == np.float64
    assert repr(pickle.loads(pickle.dumps(NAMED))) == repr(NAMED)
    with pytest.raises(AttributeError, match="immutable"):
        model.Y = 3


def test_importing_and_sweeping_change_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxcoexist as jc; [getattr(jc, n) for n in jc.__all__];"
        "model = jc.models.Lottery([1, 2], 0.5); print(jc.sweep(model, {}).rate.dtype, jc.invasion_rates(model).dtype,"
        "{name: jax.config.values[name] for name in before} == before)"
    )
    assert python("-c", script).split() == ["float64", "float32", "True"]
