import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcoexist as jc
from jaxcoexist import export
from jaxcoexist.status import Status, flag_attributes

RESULT = xr.Dataset(
    {
        "rate": (("draw", "invader"), [[-0.1, 1 / 3], [np.nan, 2], [4, 5]]),
        "status": (("draw", "invader"), [[0, 0], [3, 0], [0, 0]], flag_attributes(Status)),
    },
    {"draw": [1, 2, 3], "invader": ["=1+1", "α"]},
)


def test_a_result_reads_back_exactly_whole_or_in_pieces(tmp_path, monkeypatch):
    jc.to_csv(RESULT, tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv", converters={"rate": lambda text: float(text.replace("NA", "nan"))})
    np.testing.assert_array_equal(table.rate, RESULT.rate.values.ravel())
    assert (table.invader[:2].tolist(), table.status[2]) == (["'=1+1", "α"], "not_finite")
    monkeypatch.setattr(export, "_ROWS_AT_ONCE", 2)
    jc.to_csv(RESULT, stream := io.StringIO())
    assert stream.getvalue().encode() == (tmp_path / "out.csv").read_bytes()


def test_a_summary_and_a_table_with_named_rows():
    jc.to_csv(jc.summarize(RESULT), stream := io.StringIO())
    assert "rate,α,median,2.0" in stream.getvalue().splitlines()
    table = pd.DataFrame({"@x": pd.Categorical(["-a", None])}, ["+b", "c"])
    jc.to_csv(table, stream := io.StringIO())
    assert stream.getvalue() == "index,'@x\n'+b,'-a\nc,NA\n"
    assert table["@x"].iloc[0] == "-a"


def test_a_failure_leaves_the_old_file(tmp_path):
    (tmp_path / "out.csv").write_text("precious")
    with pytest.raises(UnicodeError):
        jc.to_csv(pd.DataFrame({"name": pd.Series(["\udcff"], dtype=object)}), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
    with pytest.raises(OSError, match="there is no folder"):
        jc.to_csv(RESULT, tmp_path / "nowhere/out.csv")
