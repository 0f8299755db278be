"""Field sheets in both layouts."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc

WIDE = "focal,plot,seeds,oat,Rye,other\noat,1,10,0,2,1\nrye,2,20.5,3,0,4\nOAT ,3,0,1,1,0\n"
LONG = (
    '"","water","focal","with","n","seeds"\n"1","W","oat",NA,0,9\n"2","W","oat","Rye",4,5\n"3","D","rye","weed",2,7\n'
)
AS_LONG = {"response": "seeds", "neighbor": "with", "count": "n"}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "plants.csv").write_text(text, encoding=encoding)
        return jc.read.plants(tmp_path / "plants.csv", **{"response": "seeds", **options})

    return read


def test_wide_layout_counts_focal_species_and_other(read):
    plants = read(WIDE)
    assert plants.index.tolist() == [2, 3, 4]
    assert plants.to_dict("list") == {
        "focal": ["oat", "rye", "oat"],
        "response": [10, 20.5, 0],
        "N[oat]": [0, 3, 1],
        "N[rye]": [2, 0, 1],
        "N[other]": [1, 4, 0],
        "plot": [1, 2, 3],
    }


def test_a_spreadsheets_version_reads_the_same(read):
    saved = "Trial 4\r\n" + WIDE.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    assert read(saved, "utf-16").to_dict("list") == read(WIDE).to_dict("list")


def test_a_species_left_out_by_where_is_still_a_neighbor(read):
    assert read(WIDE, where={"focal": "oat"})["N[rye]"].tolist() == [2, 1]


def test_counts_with_other_names_are_pointed_out_and_can_be_named(read):
    text = WIDE.replace("Rye", "Nr").replace("other", "weeds")
    with pytest.warns(UserWarning, match="did not count Nr, weeds as neighbours"):
        read(text)
    plants = read(text, neighbors={"Nr": "Rye", "weeds": "weeds"})
    assert plants.filter(like="N[").sum().to_dict() == {"N[rye]": 3, "N[weeds]": 5, "N[oat]": 4}


def test_long_layout_takes_a_missing_neighbor_as_grown_alone(read):
    plants = read(LONG, **AS_LONG)
    assert plants.filter(like="N[").to_dict("list") == {"N[oat]": [0, 0, 0], "N[rye]": [0, 4, 0], "N[weed]": [0, 0, 2]}
    assert plants["water"].tolist() == ["W", "W", "D"]


def test_rows_without_a_response_are_counted_and_left_out(read):
    with pytest.warns(UserWarning, match="left out 2 rows with no seeds: 5, 6"):
        assert len(read(WIDE + "oat,4,NA,,,\nrye,5,,1,1,1\n")) == 3


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE + "oat,4,5,,1,1", {}, "row 5, column 'oat': the value is missing"),
        (WIDE + "oat,4,5,-1,1,1", {}, "row 5, column 'oat': a count of neighbours must be at least 0"),
        (WIDE + "oat,4,many,1,1,1", {}, "row 5, column 'seeds': 'many' is not a number"),
        (WIDE + "NA,4,5,1,1,1", {}, "row 5, column 'focal': the focal species is missing"),
        (WIDE, {"response": "seed"}, "Did you mean 'seeds'"),
        (LONG, {}, "no column is named after a focal species"),
        (LONG, {"neighbor": "with"}, "both neighbor and count"),
        (LONG + '"4","W","oat",NA,3,9', AS_LONG, "row 5, column 'with': 3 neighbours are counted but not named"),
        (LONG + '"4","W","oat","rye",NA,9', AS_LONG, "row 5, column 'n': the value is missing"),
    ],
)
def test_faults_are_named(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@given(st.lists(st.tuples(st.sampled_from(["oat", "rye"]), st.integers(0, 99), st.integers(0, 999)), min_size=1))
def test_both_layouts_give_one_table(tmp_path_factory, rows):
    sheet = pd.DataFrame(
        [("oat", "oat", 1, 1), *(("rye", *row) for row in rows)], columns=["focal", "with", "n", "seeds"]
    )
    wide = sheet[["focal", "seeds"]].assign(**{name: sheet["n"] * (sheet["with"] == name) for name in ("oat", "rye")})
    folder = tmp_path_factory.mktemp("layouts")
    sheet.to_csv(folder / "long.csv", index=False)
    wide.to_csv(folder / "wide.csv", index=False)
    pd.testing.assert_frame_equal(
        jc.read.plants(folder / "long.csv", **AS_LONG), jc.read.plants(folder / "wide.csv", response="seeds")
    )


def test_treatments_differ_by_punctuation_but_not_by_case(read):
    text = "focal,seeds,oat,feed\noat,1,0,N\noat,2,1,-N\noat,3,2,n\noat,4,3,none\n"
    assert read(text)["feed"].tolist() == ["N", "-N", "N", "none"]
