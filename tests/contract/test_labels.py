"""A label on any input is used, or the input is refused."""

from collections import namedtuple

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc

NAMES = ["avena", "erodium", "lotus"]
Y = pd.Series([3.0, 5, 7], NAMES)
ALPHA = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3), NAMES, NAMES)
ORDERS = st.permutations(NAMES)
BACKWARDS = NAMES[::-1]


def annuals(**changes):
    return jc.models.BevertonHolt(**{"G": 1, "Y": 5, "s": 0, "alpha": 1, "species": NAMES, **changes})


@given(ORDERS)
def test_every_labelled_vector_and_environment(order):
    given = Y[order]
    for form in (given, given.to_dict(), xr.DataArray(given), namedtuple("Y", order)(*given)):
        assert annuals(Y=form).Y.tolist() == [3, 5, 7]
        assert annuals(Y=form, species=None).species == tuple(order)
        random = annuals(Y=jc.env.LogNormal(form, Y[BACKWARDS] / 10).replace(rho=0.5)).Y
        assert (random.mu.tolist(), random.sigma.tolist()) == ([3, 5, 7], [0.3, 0.5, 0.7])
    assert annuals(Y=jc.env.Periodic(given, 1, 12)).Y.centre.tolist() == [3, 5, 7]


@given(ORDERS, ORDERS)
def test_every_labelled_matrix(rows, columns):
    table = ALPHA.loc[rows, columns]
    for form in (
        table,
        xr.DataArray(table),
        table.to_dict("index"),
        {name: ALPHA.loc[name, rows if name == "lotus" else columns] for name in rows},
        ALPHA.loc[columns, columns].reset_index(drop=True),
        [ALPHA.loc[name] for name in NAMES],
    ):
        np.testing.assert_array_equal(annuals(alpha=form).alpha, ALPHA)
        np.testing.assert_array_equal(annuals(alpha=jc.env.Series([form, form])).alpha.values[1], ALPHA)
        np.testing.assert_array_equal(annuals(alpha=jc.env.Normal(form, 1)).alpha.mu, ALPHA)


def test_a_record_keeps_its_names_through_every_change():
    table = pd.DataFrame([Y[BACKWARDS], 2 * Y[BACKWARDS]], [2001, 2002])
    weights = pd.Series({2002: 3, 2001: 1})
    for form in (table, xr.DataArray(table), table.rename_axis("Year").reset_index()):
        model = annuals(Y=jc.env.Series(form).replace(resample=True, weights=weights))
        assert (model.Y.values.tolist(), model.Y.weights.tolist()) == ([[3, 5, 7], [6, 10, 14]], [1, 3])
        with pytest.raises(ValueError, match="different years"):
            model.replace(G=jc.env.Series(pd.Series([0.5, 1], [1991, 1992])))


def test_resources_are_matched_by_name_too():
    c = pd.DataFrame([[1, 2], [3, 4]], ["b", "a"], ["seeds", "leaves"])
    model = jc.models.ThreeTrophic(c=c, v={"leaves": 20, "seeds": 10}, species=["a", "b"])
    assert (model.c.tolist(), model.v.tolist()) == ([[3, 4], [1, 2]], [10, 20])
    with pytest.raises(ValueError, match="Transpose"):
        model.replace(c=c.T.reset_index(drop=True))


def test_labelled_values_can_be_traced():
    slopes = jax.grad(lambda values: annuals(Y=values).Y[0])({"lotus": 1.0, "erodium": 2.0, "avena": 3.0})
    assert slopes == {"avena": 1, "erodium": 0, "lotus": 0}


def wet_and_dry(name, frequencies):
    return jc.env.year_types({"wet": {name: 0.9}, "dry": {name: 0.1}}, frequencies=frequencies)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"alpha": {name: [1, 2, 3] for name in BACKWARDS}}, "order of its columns is in doubt"),
        (lambda: {"Y": jc.env.LogNormal(Y[BACKWARDS], [1, 2, 3])}, "order of Y.sigma is in doubt"),
        (lambda: {"Y": jc.env.LogNormal(Y.rename({"lotus": "poa"}), 1)}, "one value for the species 'lotus'"),
        (lambda: {"Y": jc.env.Series(Y)}, "needs one row a year"),
        (lambda: {"Y": jc.env.Series(pd.Series({1: 1, 2: 2}), True, pd.Series({2: 1, 3: 1}))}, "different years"),
        (lambda: {"alpha": ALPHA[:2].reset_index(drop=True)}, "a row and a column for each"),
        (lambda: wet_and_dry("G", {"wet": 1, "dry": 2}) | wet_and_dry("s", {"dry": 2, "wet": 1}), "different orders"),
        (lambda: {"species": 10**12}, "the limit is 1,000"),
        (lambda: {"species": range(10_000)}, "10,000 species"),
        (lambda: {"species": None, "Y": np.ones(10_000)}, "the limit is 1,000"),
    ],
)
def test_what_cannot_be_matched_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        annuals(**changes())


def test_a_plain_list_of_labelled_rows_in_another_order_is_refused():
    model = jc.models.BevertonHolt(1, 5, 0, 1, species=["poa", "bromus"])
    rows = [pd.Series({"bromus": 0.1, "poa": 1}), pd.Series({"bromus": 2, "poa": 0.2})]
    with pytest.raises(ValueError, match="order of its rows is in doubt"):
        model.replace(alpha=rows)
    assert model.replace(alpha=[row[::-1] for row in rows]).alpha.tolist() == [[1, 0.1], [0.2, 2]]


def test_years_out_of_order_are_not_replayed_in_silence():
    with pytest.warns(UserWarning, match="out of order"):
        jc.env.Series(pd.Series([2.0, 1, 3], [2002, 2001, 2003]))
