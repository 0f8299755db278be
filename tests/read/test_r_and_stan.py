"""Files as R, Stan and ArviZ write them. tests/fixtures/r/make.R wrote those that R did."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc
from jaxcoexist.read import _cells

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
R = ROOT / "tests/fixtures/r"
ANNUALS = jc.models.BevertonHolt
NAMES = ["avena", "erodium"]
MODEL = ANNUALS(1, 5, 0, 1, species=NAMES)
LAMBDA = {"lambda": "Y"}
Y = np.add.outer(np.arange(1, 5) + 0.5, [10, 20])
ALPHA = np.arange(1, 5)[:, None, None] / 1000 + np.add.outer([0.1, 0.2], [0.01, 0.02])
PAIRS = list(np.ndindex(2, 2))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.csv"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def assert_the_draws(found):
    np.testing.assert_allclose(found[[f"Y[{name}]" for name in NAMES]], Y)
    np.testing.assert_allclose(found[[f"alpha[{NAMES[i]},{NAMES[j]}]" for i, j in PAIRS]], ALPHA.reshape(4, 4))


@pytest.mark.parametrize("path", sorted(R.glob("draws_*")), ids=lambda path: path.name)
def test_draws_saved_by_r(path):
    assert_the_draws(jc.read.draws(path, MODEL, columns=LAMBDA))


@pytest.mark.parametrize("path", sorted(R.glob("yields_*")), ids=lambda path: path.name)
def test_years_saved_by_r(path):
    assert list(jc.read.series(path).T.to_dict("list").items()) == [(2001, [10, 1]), (2002, [20, 2]), (2003, [30, 3])]


def test_a_workspace_and_what_is_not_a_table(file):
    path = R / "workspace.RData"
    assert jc.read.matrix(path, sheet="competition").values.tolist() == [[3, 1], [4, 2]]
    found = jc.read.parameters(path, ANNUALS, sheet="plants", columns={"Y": None})
    assert found["G"].to_dict() == {"avena": 0.9, "érodium": 0.6}
    for source, options, message in [
        (path, {}, "holds plants, competition. Choose one"),
        (path, {"sheet": "plants"}, "row 2, column 'Y': the value is missing"),
        (R / "repeated.rds", {}, "could each be G"),
        (R / "model.rds", {}, "save a data frame instead"),
        (file((R / "draws_matrix.rds").read_bytes()[:90]), {}, "is damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.read.parameters(source, ANNUALS, **options)


def test_the_size_limit_holds_after_unpacking(file, monkeypatch):
    packed = gzip.compress(b"rain\n" + b"1.5\n" * 1000)
    assert jc.read.series(file(packed)).rain.sum() == 1500
    with pytest.raises(ValueError, match="damaged or unfinished"):
        jc.read.series(file(packed[:-10]))
    monkeypatch.setattr(_cells, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="too large once unpacked"):
        jc.read.series(file(packed))


SETTINGS = "# method = sample (Default)\n#   sample\n#     num_warmup = 3\n#     save_warmup = true\n#     thin = 2\n"
WARM_UP = "lp__,accept_stat__,Y.1\n-90,0,-inf\n-80,0,900\n"
ADAPTED = "# Adaptation terminated\n# Step size = 0.8\n# Diagonal elements of inverse mass matrix:\n# 1, 2, 3\n"
SAMPLES = "-7,1,3\n-8,1,4\n# \n#  Elapsed Time: 0.01 seconds (Warm-up)\n"


def test_stans_warm_up_is_not_drawn(file):
    for content, expected in [
        (SETTINGS + WARM_UP + ADAPTED + SAMPLES, [3, 4]),
        (SETTINGS + WARM_UP + SAMPLES, [3, 4]),
        ((SETTINGS + WARM_UP + ADAPTED + SAMPLES) * 2, [3, 4, 3, 4]),
        ("# method = variational\nlp__,log_p__,Y.1\n# Stepsize adaptation complete.\n0,0,3.5\n" + SAMPLES, [3, 4]),
    ]:
        assert jc.read.draws(file(content), MODEL)["Y[avena]"].tolist() == expected
    with pytest.raises(ValueError, match="no draws after its warm-up"):
        jc.read.draws(file(SETTINGS + WARM_UP), MODEL)


def long_forms(label):
    pairs = [(d, label(i), label(j), ALPHA[d, i, j], Y[d, i]) for d in range(4) for i, j in PAIRS]
    own = [(d, label(i), "NA", "lambda", Y[d, i]) for d in range(4) for i in range(2)]
    by_focal = [(d, label(i), Y[d, i], *ALPHA[d, i, ::-1]) for d in range(4) for i in range(2)]
    return [
        ("id,focal,competitor,alpha,lambda", pairs),
        (".draw,i,j,.variable,.value", own + [(d, i, j, "alpha", alpha) for d, i, j, alpha, _ in pairs]),
        (".draw,species,lambda,alpha_erodium,alpha_avena", by_focal),
        (".chain,.iteration,sp,neighbour,alpha,lambda", [(d // 2, d % 2, *rest) for d, *rest in pairs]),
    ]


@given(st.sampled_from(long_forms(NAMES.__getitem__) + long_forms(lambda i: i + 1)), st.randoms())
def test_long_draws_in_any_order(file, form, chance):
    header, rows = form
    rows = sorted(chance.sample(rows, len(rows)), key=lambda row: row[: 1 + header.startswith(".chain")])
    content = "\n".join([header, *(",".join(map(str, row)) for row in rows)])
    assert_the_draws(jc.read.draws(file(content), MODEL, columns=LAMBDA))


def test_long_draws_with_codes_or_other_species(file):
    path = file("draw,species,Y\n7,AVFA,9\n7,ERBO,2\n8,AVFA,8\n8,ERBO,3\n")
    found = jc.read.draws(path, MODEL, columns={"AVFA": "avena", "ERBO": "erodium"})
    assert found.to_dict() == {"Y[avena]": {7: 9, 8: 8}, "Y[erodium]": {7: 2, 8: 3}}
    for content, message, columns in [
        ("draw,plant,Y\n1,erodium,9\n2,erodium,8\n", r"no draws of Y\[avena\]", ["Y[erodium]"]),
        ("draw,sp,Y\n1,avena,1\n1,lotus,2\n1,erodium,9\n", "other species: lotus", ["Y[avena]", "Y[erodium]"]),
    ]:
        with pytest.warns(UserWarning, match=message):
            found = jc.read.draws(file(content), MODEL)
        assert (list(found), found.loc[1, "Y[erodium]"]) == (columns, 9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("draw,species,Y\n1,AVFA,9\n1,ERBO,2\n", "row 2, column 'species': AVFA is not one of the model's species"),
        ("draw,species,Y\n1,avena,9\n1,erodum,2\n", "row 3.*Did you mean 'erodium'"),
        ("draw,i,Y\n1,0,9\n1,1,2\n", "numbers count the model's species from 1 to 2"),
        ("code,Y\nAVFA,9\nERBO,2\nAVFA,8\nERBO,3\n", "column 'code': it may give each row a species"),
        ("k,Y\n101,9\n102,2\n101,8\n102,3\n", "column 'k': it may give each row a species"),
        ("code,Y\nAVFA,9\nAVFA,8\n", "column 'code': it may give each row a species"),
        ("id,focal,competitor,alpha\n1,avena,erodum,1\n1,erodium,avena,2\n", "column 'competitor': erodum is not"),
        ("draw,Y\n1,9\n1,2\n", "a draw has several rows"),
        ("species,Y\navena,9\nerodium,2\n", "no column says which"),
        ("draw,species,Y\n1,avena,9\n1,erodium,2\n2,avena,8\n", r"draw 2 has no Y\[erodium\]"),
        ("draw,species,water,Y\n1,avena,wet,9\n1,avena,dry,2\n", "row 3.*row 2 gives.*perhaps by water"),
        ("draw,species,alpha\n1,avena,9\n1,erodium,2\n", "needs the columns focal and competitor"),
        ("draw,a,b,alpha\n1,avena,erodium,9\n1,erodium,avena,2\n", "may give each row a species"),
    ],
)
def test_long_draws_in_doubt_are_refused(file, content, message):
    with pytest.raises(ValueError, match=message):
        jc.read.draws(file(content), MODEL)


def test_long_tables_are_refused_as_over():
    table = pd.DataFrame({"Y": [9, 2], "plant": NAMES})
    for over in (table, table.set_index("plant"), {"Y": table.set_index("plant").Y}, table[["Y"]].assign(sp="AVFA")):
        with pytest.raises(ValueError, match="would go to every species"):
            jc.sweep(MODEL, over)


def test_brms_names_through_patterns(file):
    model = MODEL.replace(species=["Avena fatua", "erodium"])
    header = "b_lambda_specieserodium,b_lambda_speciesAvenafatua,b_alpha_neighborerodium:focalAvenafatua"
    for stem in ({"b_lambda_species": "Y"}, {"b_lambda_species{}": "Y"}, {"b_lambda_species{i}": "Y[{i}]"}):
        for names in (header, header.replace(":", ".")):
            columns = stem | {"b_alpha_neighbor{j}:focal{i}": "alpha[{i},{j}]"}
            found = jc.read.draws(file(f"{names}\n1,2,3\n"), model, columns=columns)
            assert found.loc[1].to_dict() == {"Y[erodium]": 1, "Y[Avena fatua]": 2, "alpha[Avena fatua,erodium]": 3}
        with pytest.raises(ValueError, match="differences from it"):
            jc.read.draws(file("b_lambda_Intercept,b_lambda_specieserodium\n30,2\n"), model, columns=stem)


def test_arviz_files_and_trees(tmp_path):
    posterior = xr.Dataset(
        {
            "lambda": (("chain", "draw", "lambda_dim_0"), Y.reshape(2, 2, 2)),
            "alpha": (("chain", "draw", "competitor", "focal"), ALPHA[:, ::-1].swapaxes(1, 2).reshape(2, 2, 2, 2)),
            "mu": (("chain", "draw", "plant"), np.ones((2, 2, 50))),
        },
        {"chain": [0, 1], "draw": [0, 1], "lambda_dim_0": [0, 1], "competitor": NAMES, "focal": NAMES[::-1]},
    )
    tree = xr.DataTree.from_dict({"posterior": posterior, "warmup_posterior": posterior * 9})
    tree.to_netcdf(tmp_path / "fit.nc", engine="netcdf4")
    for source in (tmp_path / "fit.nc", tree, tree["posterior"], posterior.stack(sample=["chain", "draw"])):
        with pytest.warns(UserWarning, match="not parameters of the model: mu"):
            assert_the_draws(jc.read.draws(source, MODEL, columns=LAMBDA))
    with pytest.warns(UserWarning, match="not parameters: lambda, mu"):
        rate = jc.sweep(MODEL, tree, steps=100).rate.sel(invader="avena")
    np.testing.assert_allclose(rate.values.ravel(), np.log(5 / (1 + 4 * ALPHA[:, 0, 1] / ALPHA[:, 1, 1])))


def test_long_series(file):
    content = "Year,code,G,Y\n2002,b,0.4,4\n2001,a,0.1,1\n2001,b,0.3,3\n2002,a,0.2,2\n"
    expected = {"a": {2001: 1, 2002: 2}, "b": {2001: 3, 2002: 4}}
    assert jc.read.series(file(content), columns={"G": None}).to_dict() == expected
    content = content.replace("code", "species")
    assert jc.read.series(file(content), ANNUALS, "Y").to_dict() == expected
    for broken, parameter, message in [
        (content, None, "one column must hold the values"),
        (content.replace("2002,a,0.2,2\n", ""), "Y", "a has no row for 2002"),
        (content + "2001,a,0.1,1\n", "Y", "row 6, column 'Year': 2001 is also in row 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.read.series(file(broken), parameter=parameter)
    months = "".join(f"2001,{m},{name},{m * k}\n" for m in range(1, 13) for k, name in enumerate("ab", 1))
    assert jc.read.series(file("year,month,sp,Y\n" + months), per_year="sum").loc[2001].tolist() == [78, 156]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ('"","X","a"\n"1",2,7\n"2",1,5\n', ["a"]),
        (",Unnamed: 0,a\n0,0,7\n1,1,5\n", ["a"]),
        ("...1,...2,a\n1,1,7\n2,2,5\n", ["a"]),
        ("a,X\n5,2002\n7,2001\n", ["a"]),
        (",a\n1.0,7\n2.0,5\n", ["a"]),
        ("V1,a\n1,7\n2,5\n", ["a"]),
        ('"","x"\n"1",7\n"2",5\n', ["x"]),
        ("year,X,Y\n2001,30,7\n2002,40,5\n", ["X", "Y"]),
        ('"","X1","X2"\n"1",3,7\n"2",4,5\n', ["X1", "X2"]),
    ],
)
def test_row_numbers_are_not_data_and_data_are_not_row_numbers(file, content, columns):
    found = jc.read.series(file(content))
    assert (list(found), found.iloc[:, -1].tolist()) == (columns, [7, 5])


def test_nothing_asked_for_or_given_is_passed_over(file):
    path = file("family,sp,G,lambda\nPoaceae,avena,0.9,30\nGeraniaceae,erodium,0.6,50\n")
    assert jc.read.parameters(path, ANNUALS, columns=LAMBDA)["Y"].to_dict() == {"avena": 30, "erodium": 50}
    for columns, message in [
        ({"lamda": "Y"}, "'lamda', which matches no column. Did you mean 'lambda'"),
        ({"Y": "lambda"}, "map 'lambda' to 'Y'"),
        ({"sp": "code", "family": "clade"}, "there is no column 'species'"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.read.parameters(path, ANNUALS, columns=columns)
    with pytest.raises(ValueError, match="map 'lambda' to 'Y'"):
        jc.read.draws(file("G1,lambda.1,year\n0.5,3,2001\n"), MODEL, columns={"Y": "lambda"})
    with pytest.warns(UserWarning, match="left out the columns lambda, and found none for G, Y, s"):
        jc.read.pairs(file("focal,competitor,alpha,lambda\na,a,1,30\n"), ANNUALS)
    with pytest.warns(UserWarning, match="took column 1 for row numbers"):
        jc.read.series(file(",avena\n99,3\n98,4\n"))
    with pytest.warns(UserWarning, match="took the column avena for years"):
        jc.read.series(file("avena,erodium\n1500,3\n2100,4\n"))
