"""Stores on the file systems of clusters, containers, Windows and macOS."""

import errno
import fcntl
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, words

import jaxcoexist as jc

MODEL = jc.models.BevertonHolt(1, 3.5, 0, 1)
Y1 = np.array([2.0, 3, 4, 5])


def sweep(path):
    result = jc.sweep(MODEL, {"Y1": Y1}, steps=100, tile=2, store=path)
    np.testing.assert_allclose(result.rate[:, 0], np.log(Y1 / 3.5))
    return result


def failing(code):
    def fail(*arguments, **keywords):
        raise OSError(code, os.strerror(code))

    return fail


def forbid_writing(monkeypatch, *folders):
    """Permissions would not stop the tests when they run as root."""
    original = tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **k: (failing(errno.EROFS) if k["dir"] in folders else original)(**k)
    )


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks(code, tmp_path, monkeypatch):
    (tmp_path / ".run.zarr.lock").touch()
    monkeypatch.setattr(fcntl, "flock", failing(code))
    for _ in range(2):
        with pytest.warns(UserWarning, match="has no locks"):
            sweep(tmp_path / "run.zarr")
        (tmp_path / "run.zarr/status/c/1/0").unlink()


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_empty_mount_point_in_a_read_only_folder(tmp_path, monkeypatch):
    (tmp_path / "disk/lost+found").mkdir(parents=True)
    inode = (tmp_path / "disk").stat().st_ino
    forbid_writing(monkeypatch, tmp_path)
    sweep(tmp_path / "disk")
    assert [path.stat().st_ino for path in tmp_path.iterdir()] == [inode]


def test_a_run_that_dies_while_making_the_store_resumes(tmp_path, monkeypatch):
    rename = Path.rename
    for fatal in (".ready", "rate", "zarr.json"):
        with monkeypatch.context() as patch, pytest.raises(OSError, match="Input/output"):
            patch.setattr(Path, "rename", lambda a, b, x=fatal: (failing(errno.EIO) if b.name == x else rename)(a, b))
            sweep(tmp_path / "run.zarr")
    sweep(tmp_path / "run.zarr")
    assert not list((tmp_path / "run.zarr").glob(".*"))


def test_a_read_only_store_opens_if_it_is_finished(tmp_path, monkeypatch):
    path = tmp_path / "run.zarr"
    sweep(path)
    forbid_writing(monkeypatch, tmp_path, path)
    sweep(path)
    (path / "status/c/1/0").unlink()
    with pytest.raises(OSError, match=r"Read-only file system. It is not finished"):
        sweep(path)


def test_names_that_differ_only_in_case_or_that_windows_forbids(tmp_path):
    model = jc.from_growth(lambda N, r, R: r * R / (1 + N), r=2, R=2, species=2)
    over = {"r": [2, 3], "set: 1?": pd.DataFrame({"R": [4, 5, 6], "Rate": "high"})}
    for _ in range(2):
        stored = jc.simulate(model, over, steps=20, store=tmp_path / "run.zarr")
    names = [path.name.casefold() for path in (tmp_path / "run.zarr").iterdir()]
    assert len(set(names)) == len(names) and not set("".join(names)) & set(":?")
    xr.testing.assert_equal(stored, jc.simulate(model, over, steps=20))


def test_a_store_is_read_here_and_never_as_blanks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not sweep("run.zarr").chunks
    result = jc.load("run.zarr")
    monkeypatch.chdir(ROOT)
    assert result.rate.notnull().all()
    (tmp_path / "run.zarr").rename(tmp_path / "moved.zarr")
    with pytest.raises(OSError, match="cannot see it"):
        result.status.chunk().compute()


def test_a_partial_store_of_release_0_1_0_resumes(tmp_path):
    path = shutil.copytree(ROOT / "tests/fixtures/partial-0.1.0.zarr", tmp_path / "old.zarr")
    assert words(jc.load(path).status[:, 0]) == ["ok"] * 2 + ["not_computed"] * 2
    finished = (path / "rate/c/0/0").stat()
    yields = pd.DataFrame({"erodium": [5.0, 5.0], "avena": [4.0, 9.0]}, [2001, 2002])
    model = jc.models.BevertonHolt(1, jc.env.Series(yields), 0, 1, species=["avena", "erodium"])
    alpha = np.array([0.25, 0.5, 1, 2])
    result = jc.sweep(model, pd.DataFrame({"alpha[avena,erodium]": alpha}), steps=100, burn_in=100, store=path)
    np.testing.assert_allclose(result.rate.sel(invader="avena"), np.log(6 / (1 + 4 * alpha)))
    assert (path / "rate/c/0/0").stat().st_ino == finished.st_ino
    assert result.status.flag_meanings.split() == [status.name.lower() for status in jc.Status]
