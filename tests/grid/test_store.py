import errno
import json
import random
import shutil
import signal
import subprocess
import sys
import time

import filelock
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import FIG_6A, ROOT, words

import jaxcoexist as jc
from jaxcoexist.grid import tiles

OVER = {"Y1": np.linspace(20, 60, 20), "Y2": np.linspace(20, 60, 20)}
SMALL = {"steps": 1000, "tile": 25}
SCRIPT = """
import signal, sys, numpy as np, jaxcoexist as jc
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits an ignored Ctrl-C
model = jc.models.SeedPredation(0.5, [30, 50], [0.8, 0.4], 1, 0.5)
jc.sweep(model, dict.fromkeys(["Y1", "Y2"], np.linspace(20, 60, 40)), steps=20_000, tile=25, store=sys.argv[1])
"""


def assert_same(one, other):
    for name in one.data_vars:
        assert one[name].values.tobytes() == other[name].values.tobytes(), name


def snapshot(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture
def computed(monkeypatch):
    """One entry for each tile that is computed."""
    calls, original = [], tiles.TileWork.__call__
    monkeypatch.setattr(tiles.TileWork, "__call__", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.parametrize(
    "analysis", [jc.sweep, jc.simulate, jc.partition, lambda m, over, **k: jc.boundary(m, "Y1", over, invaders=1, **k)]
)
def test_a_store_holds_what_memory_would(analysis, tmp_path):
    model, over = jc.models.BevertonHolt(1, 5, 0, np.eye(2) + 0.5, species=["a", "b"]), {"Y2": [3, 4, 5]}
    held, stored = (analysis(model, over, steps=100, tile=2, store=path) for path in (None, tmp_path / "run.zarr"))
    assert_same(held, stored)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "run.zarr").load(), stored.load())


def test_only_missing_or_damaged_tiles_are_computed_again(tmp_path, computed):
    path = tmp_path / "run.zarr"
    whole = jc.sweep(FIG_6A, OVER, store=path, **SMALL).load()
    (path / "status/c/0/0/0").unlink()
    (path / "rate/c/1/1/0").unlink()
    (path / "rate_se/c/2/2/0").write_bytes(b"")
    damaged = bytearray((path / "rate/c/3/3/0").read_bytes())
    damaged[9] ^= 1
    (path / "rate/c/3/3/0").write_bytes(damaged)
    computed.clear()
    assert_same(jc.sweep(FIG_6A, OVER, store=path, steps=1000), whole)
    assert len(computed) == 4


def test_a_full_disk_leaves_a_store_that_plots_and_resumes(tmp_path, monkeypatch):
    path, original, writes = tmp_path / "run.zarr", zarr.Array.__setitem__, []

    def fill_up(array, *arguments):
        writes.extend([1] * (array.basename in ("rate", "status")))
        if len(writes) > 11:
            raise OSError(errno.ENOSPC, "No space left on device")
        original(array, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", fill_up)
        with pytest.raises(OSError, match="finished tiles are safe"):
            jc.sweep(FIG_6A, OVER, store=path, **SMALL)
    partial = xr.open_zarr(path)
    assert (np.array(words(partial.status)) == "not_computed").mean() == 11 / 16
    assert "not computed" in [text.get_text() for text in jc.plot.region(partial).get_legend().get_texts()]
    assert_same(jc.sweep(FIG_6A, OVER, store=path, **SMALL), jc.sweep(FIG_6A, OVER, **SMALL))


@pytest.mark.slow
def test_killed_and_interrupted_runs_resume_bit_for_bit(tmp_path):
    path, chance = tmp_path / "run.zarr", random.Random(0)

    def done():
        return len(list(path.glob("status/c/*/*/0")))

    for how, ready in [
        (signal.SIGKILL, lambda _: any(tmp_path.glob("*run.zarr*"))),
        *[(how, lambda before: done() > before) for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL)],
    ]:
        before = done()
        with subprocess.Popen([sys.executable, "-c", SCRIPT, path], cwd=ROOT, stderr=subprocess.DEVNULL) as process:
            while not ready(before) and process.poll() is None:
                time.sleep(0.01)
            time.sleep(chance.uniform(0, 0.06))
            process.send_signal(how)
        assert process.returncode != 0
    assert 0 < done() < 64
    over = dict.fromkeys(OVER, np.linspace(20, 60, 40))
    assert_same(jc.sweep(FIG_6A, over, steps=20_000, store=path), jc.sweep(FIG_6A, over, steps=20_000, tile=25))


def ricker(scale):
    return jc.from_growth(lambda N, Y: Y * jnp.exp(-scale * N.sum()), Y=[3, 4])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"steps": 200}, "steps is 100 there and 200 here"),
        ({"over": {"Y1": [2, 2.6, 3]}}, "the axis Y1 is"),
        ({"model": ricker(1).replace(Y2=5)}, r"Y is \[3.0, 4.0\] there and \[3.0, 5.0\] here"),
        ({"model": ricker(2)}, r"equations \(its code\) differ"),
    ],
)
def test_a_different_run_is_refused(change, message, tmp_path, computed):
    arguments = {"over": {"Y1": [2, 2.5, 3]}, "steps": 100, "store": tmp_path / "run.zarr"}
    jc.sweep(SAME, **arguments)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=message):
        jc.sweep(**{"model": SAME, **arguments, **change})
    jc.sweep(ricker(1), **arguments)
    assert (snapshot(tmp_path), len(computed)) == (before, 1)


SAME = ricker(1)


def test_an_upgrade_that_changes_only_the_hash_still_resumes(tmp_path):
    arguments = {"over": {"Y1": [2, 2.5, 3]}, "steps": 100, "store": tmp_path / "run.zarr"}
    whole = jc.sweep(SAME, **arguments).load()
    metadata = json.loads((tmp_path / "run.zarr/zarr.json").read_text())
    metadata["attributes"] |= {"equations": "traced another way", "jax_version": "0.1"}
    (tmp_path / "run.zarr/zarr.json").write_text(json.dumps(metadata))
    assert_same(jc.sweep(SAME, **arguments), whole)
    with pytest.raises(ValueError, match="equations"):
        jc.sweep(ricker(1.001), **arguments)


def test_other_folders_and_second_writers_are_refused(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.txt").write_text("precious")
    with pytest.raises(ValueError, match="not a jaxcoexist store"):
        jc.sweep(FIG_6A, OVER, store=tmp_path / "thesis")
    assert list(snapshot(tmp_path)) == [tmp_path / "thesis/chapter.txt"]
    with filelock.FileLock(tmp_path / ".run.zarr.lock"), pytest.raises(RuntimeError, match="Another run"):
        jc.sweep(FIG_6A, OVER, store=tmp_path / "run.zarr")


def test_format_1_still_opens_and_resumes(tmp_path, computed):
    Y1 = np.array([2.0, 3, 4, 5])
    saved = jc.load(ROOT / "tests/fixtures/format-1.nc")
    np.testing.assert_allclose(saved.rate.sel(invader="avena"), np.log(Y1 / 3.5))
    assert words(saved.outcome) == ["exclusion_by_erodium"] * 2 + ["exclusion_by_avena"] * 2

    path = shutil.copytree(ROOT / "tests/fixtures/format-1.zarr", tmp_path / "old.zarr")
    assert words(jc.load(path).outcome) == ["exclusion_by_erodium"] * 2 + ["not_computed"] * 2
    model = jc.models.BevertonHolt(1, 3.5, 0, 1, species=["avena", "erodium"])
    np.testing.assert_allclose(jc.sweep(model, {"Y1": Y1}, store=path).rate, saved.rate)
    assert len(computed) == 1

    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["jaxcoexist_format"] = 2
    (path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="Upgrade jaxcoexist"):
        jc.load(path)
