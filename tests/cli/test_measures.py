"""The commands for the field measures, and verify."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcoexist as jc
from jaxcoexist.cli import main

ANNUALS = ["beverton-holt", "--set", "G=1", "--set", "s=0", "--set", "alpha=1,0.5;0.5,1"]
POOL = """
import jaxcoexist as jc
alpha = [[1, 0.2, 0.1], [0.8, 1, 0.3], [0.4, 0.3, 1]]
pool = jc.models.BevertonHolt(G=1, Y=[5, 6, 7], s=0, alpha=alpha, species=["a", "b", "c"])
varying = pool.replace(Y=jc.env.Series([[5, 6, 7], [3, 9, 4]]))
# The resident starts just above the divide between two equilibria, so the plain loop's start falls to the lower.
divided = jc.from_growth(
    lambda N, K, a: K * (1 + 0.5 * (N.sum() > 2)) / (1 + a * N.sum()), K=2.5, a=[1, 0.5], initial=2.001
)
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models.py").write_text(POOL)


def table(capsys, *arguments, code=0):
    assert main(arguments) == code
    printed = capsys.readouterr()
    return pd.read_csv(io.StringIO(printed.out)), printed.err


def test_niche_differences_of_chosen_species(capsys):
    rows, _ = table(capsys, "niche-differences", "models.py:pool", "--species", "b,a", "--definition", "godoy_levine")
    assert rows.invader.tolist() == ["b", "b", "a", "a"]
    np.testing.assert_allclose(rows.niche_difference.dropna(), [0.6, 0.6])
    rows, _ = table(capsys, "niche-differences", "models.py:pool", "--community", "--definition", "sensitivity")
    assert "resident" not in rows
    assert ((rows.fitness_ratio > 1 - rows.niche_difference) == (rows.rate > 0)).all()


def test_feasibility_with_its_summary_and_pictures():
    pd.DataFrame({"Y[a]": [5, 6, 1.1, 7]}).to_csv("draws.csv", index=False)
    common = ["feasibility", "models.py:pool", "--draws", "draws.csv"]
    assert main([*common, "--summary", "summary.csv", "--plot", "triangle.svg"]) == 0
    assert pd.read_csv("summary.csv").query("variable == 'feasible'").value.item() == 0.5
    assert "all three feasible" in Path("triangle.svg").read_text()
    assert main([*common, "--size", "2", "--plot", "pairs.svg"]) == 0
    assert "b+c" in Path("pairs.svg").read_text()


def test_a_rerun_partition_of_all_pairs(capsys):
    common = ["partition", "models.py:varying", "--method", "rerun", "--by", "Y", "--all-pairs"]
    assert main([*common, "--plot", "all.png"]) == 1
    assert "--select invader=A" in capsys.readouterr().err
    assert main([*common, "-o", "parts.nc"]) == 0
    assert "0.00% flagged" in capsys.readouterr().err
    baseline = jc.load("parts.nc").contribution.sel(invader="a", resident="b", mechanism="baseline")
    assert baseline == pytest.approx(np.log(4 / (1 + 0.2 * 6.5)))
    assert main(["plot", "parts.nc", "--select", "invader=a", "--select", "resident=b", "-o", "pair.png"]) == 0


@pytest.mark.slow
def test_verify_prints_verdicts_and_fails_on_a_disagreement(capsys):
    rows, said = table(capsys, "verify", *ANNUALS, "--set", "Y=3", "--vary", "Y1=2:8:2000", "--cells", "3")
    assert (rows.verdict.tolist(), said) == (["agrees"] * 6, "Verdicts: agrees 6.\n")
    rows, said = table(capsys, "verify", "models.py:divided", "--invaders", "2", code=1)
    assert rows.verdict.tolist() == ["disagrees"]
    assert said.startswith("jaxcoexist: error: Some rates disagree")
