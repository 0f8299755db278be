import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc
from jaxcoexist.read import _cells

ANNUALS = jc.models.BevertonHolt
CLEAN = "species,G,s,lambda\nAvena,0.9,0.125,310.5\nÉrodium,0.6,0.8,1250\n"
EXPECTED = {
    "G": {"Avena": 0.9, "Érodium": 0.6},
    "Y": {"Avena": 310.5, "Érodium": 1250},
    "s": {"Avena": 0.125, "Érodium": 0.8},
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data.csv"

    return write


def parameters(path, **options):
    return {
        name: x.to_dict() for name, x in jc.read.parameters(path, ANNUALS, columns={"lambda": "Y"}, **options).items()
    }


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@given(
    delimiter=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    habits=st.sets(st.sampled_from(["commas", "row names", "notes", "blanks", "spaces", "case", "quotes"])),
)
def test_a_file_as_people_save_it(tmp_path_factory, delimiter, newline, encoding, habits):
    rows = [line.split(",") for line in CLEAN.splitlines()]
    rows[0] = [name.swapcase() if "case" in habits else name for name in rows[0]]
    if "commas" in habits and delimiter != ",":
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    if "row names" in habits:
        rows = [[str(k or ""), *row] for k, row in enumerate(rows)]
    form = '"{}"' if "quotes" in habits else " {}  " if "spaces" in habits else "{}"
    lines = [delimiter.join(map(form.format, row)) for row in rows]
    if "blanks" in habits:
        lines[2:2] = ["", delimiter * 3]
    if "notes" in habits:
        lines[:0] = ["Plot 7, north slope", "Sown 2019" + delimiter * 3, ""]
    path = tmp_path_factory.mktemp("saved") / "data.csv"
    path.write_bytes(newline.join(lines).encode(encoding))
    assert parameters(path) == EXPECTED


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Field notes"],
        [],
        [None, "species", "G", "s", "lambda"],
        [None, "Avena", 0.9, 0.125, 310.5],
        [None, "Érodium", 0.6, 0.8, 1250],
    ]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert parameters(tmp_path / "data.xlsx") == EXPECTED
    book.create_sheet("other").append(["x", 1])
    book.save(tmp_path / "data.xlsx")
    assert parameters(tmp_path / "data.xlsx", sheet="sheet") == EXPECTED
    with pytest.raises(ValueError, match="Choose one"):
        parameters(tmp_path / "data.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.6", "NA"), r"data.csv, row 3, column 'G': the value is missing"),
        (CLEAN.replace("0.8", "1.8"), "row 3, column 's': s must be between 0 and 1, but is 1.8"),
        (CLEAN.replace("0.9", "90%"), "row 2, column 'G': '90%' is not a number"),
        (CLEAN.replace("lambda", "S"), r"row 1: 's' \(column 3\) and 'S' \(column 4\) could each be s"),
        (CLEAN.replace("Érodium", "avena"), "row 3, column 'species': avena is also in row 2"),
        (CLEAN.replace("1250", '"1,250"'), "row 3, column 'lambda': the mark in 1,250"),
        (CLEAN.replace("0.6", "0,6"), "row 3: it has 5 cells"),
        (CLEAN + "Source: our plots\n", "row 4, column 'G': the value is missing"),
        (CLEAN.replace("Avena", '"Avena'), "row 2: a quotation mark"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a text file"),
    ],
)
def test_errors_name_the_file_row_and_column(file, content, message):
    with pytest.raises(ValueError, match=message):
        parameters(file(content))


def test_code_pages_and_the_size_limit(file, monkeypatch):
    path = file(CLEAN.replace("Érodium", "Řepka").encode("cp1250"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        parameters(path)
    assert "Řepka" in parameters(path, encoding="cp1250")["G"]
    monkeypatch.setattr(_cells, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="the limit is"):
        parameters(path)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",sp b,sp a\nsp a,-2,1\nsp b,4,3\n", ["sp a", "sp b"]),
        ('"sp.b" "sp.a"\n"sp a" -2 1\n"sp b" 4 3\n', ["sp a", "sp b"]),
        (",2,1\n1,-2,1\n2,4,3\n", ["1", "2"]),
        ("focal,2001,2002,A,B,cov\ra,5,6,1,-2,0\rb,7,8,3,4,0", ["a", "b"]),
    ],
)
def test_a_matrix_is_matched_by_name(file, content, names):
    found = jc.read.matrix(file(content))
    assert (list(found.index), list(found.columns), found.values.tolist()) == (names, names, [[1, -2], [3, 4]])


PAIRS = "focal,competitor,treatment,alpha,lambda\nb,a,1,3,20\na,a,1,1,10\na,B,1,2,10\nb,b,1,4,20\n"
PAIRS += "a,a,2,5,30\na,b,2,6,30\nb,a,2,7,40\nb,b,2,8,40\n"


@pytest.mark.filterwarnings("ignore:.*left out the columns treatment")
def test_a_long_table(file):
    found = jc.read.pairs(file(PAIRS), ANNUALS, columns={"lambda": "Y"}, by="treatment")
    model = ANNUALS(G=1, s={"a": 0, "b": 0}, species=["a", "b"], **jc.env.year_types(found, order=["2", "1"]))
    assert model.alpha.values.tolist() == [[[5, 6], [7, 8]], [[1, 2], [3, 4]]]
    assert model.Y.values.tolist() == [[30, 40], [10, 20]]
    for content, where, message in [
        (PAIRS, None, "row 6.* also in row 3.* by treatment"),
        (PAIRS.replace("a,B,1,2,10\n", ""), {"treatment": 1}, "no row has the focal species a and the competitor b"),
        (PAIRS.replace("2,10", "2,11"), {"treatment": 1}, "a has one Y"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.read.pairs(file(content), ANNUALS, columns={"lambda": "Y"}, where=where)


def test_draws_as_samplers_write_them(file):
    model = ANNUALS(1, 5, 0, 1, species=["avena", "erodium"])
    content = '# Stan\nlp__,.chain,lambda[erodium],lambda.1,"alpha[1,2]",alpha.2.1.,sigma\n'
    content += "# Adaptation\n-7,1,2,3,4,5,6\n-8,1,7,8,9,10,11\n"
    with pytest.warns(UserWarning, match="not parameters of the model: sigma"):
        found = jc.read.draws(file(content), model, columns={"lambda": "Y"})
    assert found.loc[1].to_dict() == {
        "chain": "1",
        "Y[erodium]": 2,
        "Y[avena]": 3,
        "alpha[avena,erodium]": 4,
        "alpha[erodium,avena]": 5,
    }


@pytest.mark.parametrize(
    "content",
    ["year,a\n2002,2.5\n2001,1.5\n", "name,2002,2001\na,2.5,1.5\n", "Notes\n\na\n1.5\n2.5\n", "a\n1,5\n2,5\n"],
)
def test_a_yearly_series(file, content):
    assert jc.read.series(file(content))["a"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Y[0],Y[1]\n1,2\n", r"column 'Y\[0\]': numbers count the model's species from 1 to 2"),
        ("Y.1,Y.2,Y.3\n1,2,3\n", "column 'Y.3': numbers count"),
    ],
)
def test_draws_that_would_go_to_the_wrong_species_are_refused(file, content, message):
    with pytest.raises(ValueError, match=message):
        jc.read.draws(file(content), ANNUALS(1, 5, 0, 1, species=["a", "b"]))


def test_series_of_different_years_are_not_paired(file):
    early, late = (jc.read.series(file(f"year,a,b\n{year},0.1,0.2\n{year + 1},0.3,0.4\n")) for year in (2001, 2002))
    model = ANNUALS(jc.env.Series(early), 5, 0, 1)
    with pytest.raises(ValueError, match="G and Y cover different years: row 1 is 2001 in one and 2002"):
        model.replace(Y=jc.env.Series(late))
    for other in (early, late.reset_index(drop=True)):
        assert model.replace(Y=jc.env.Series(other)).Y.values[1, 0] == 0.3


@pytest.mark.parametrize("month", [lambda k: k + 1, lambda k: datetime.date(2000, k + 1, 1).strftime("%B")])
def test_months_in_their_own_column(file, month):
    path = file("Year,Month,rain\n" + "".join(f"{2001 + k // 12},{month(k % 12)},{k}\n" for k in range(24)))
    assert jc.read.series(path, per_year="mean").rain.to_dict() == {2001: 5.5, 2002: 17.5}


def test_months_become_years(file):
    months = "".join(f"{2000 + (9 + k) // 12}-{(9 + k) % 12 + 1:02},{k}\r\n" for k in range(26))
    path = file("Station: here\r\nPeriod: 2000 - 2002\r\nDate,ppt (inches)\r\n" + months)
    assert len(jc.read.series(path)) == 26
    with pytest.warns(UserWarning, match="lack some months: 2003"):
        years = jc.read.series(path, per_year="sum", first_month=10)
    assert years.iloc[:, 0].to_dict() == {2001: np.arange(12).sum(), 2002: np.arange(12, 24).sum()}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Date,rain\n2001-01,#DIV/0!\n2001-02,1.5\n2001-03,2\n", "row 2, column 'rain'"),
        ("rain\nNA\n1.5\n2\n", "row 2, column 'rain': the value is missing"),
        ("year,rain\n2001,1\n2002,2\nTotal,3\n", "row 4, column 'year': 'Total' is not a year"),
    ],
)
def test_no_row_of_a_series_is_dropped_or_added(file, content, message):
    with pytest.raises(ValueError, match=message):
        jc.read.series(file(content))


def test_row_names_in_the_last_column(file):
    content = "lambda,s,G,species,\n310.5,0.125,0.9,Avena,1\n1250,0.8,0.6,Érodium,2\n"
    assert parameters(file(content)) == EXPECTED
