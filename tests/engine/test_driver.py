"""Runs go on in short calls, which a progress bar follows and Ctrl-C ends. How they are cut changes nothing."""

import io
import multiprocessing
import os
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr
from helpers import FIG_6A, LOTTERY

import jaxcoexist as jc
from jaxcoexist.engine import driver, progress
from jaxcoexist.engine.backends.generated import kernel
from jaxcoexist.engine.run import Run
from jaxcoexist.grid import progress as bars
from jaxcoexist.interrupts import whole_imports

PLANE = {"Y1": np.linspace(5, 100, 40), "Y2": np.linspace(1, 100, 100)}


@pytest.mark.parametrize("model", [FIG_6A, FIG_6A.replace(G=jc.env.Beta(2, 2, autocorrelation=0.5))])
def test_the_length_of_the_calls_changes_no_bit(model, monkeypatch):
    whole = jc.sweep(model, PLANE, burn_in=1050, steps=5030)
    monkeypatch.setattr(driver, "_SECONDS_A_CALL", 0)
    xr.testing.assert_equal(jc.sweep(model, PLANE, burn_in=1050, steps=5030), whole)


def test_stopping_early_gives_the_answer_of_the_full_run(monkeypatch):
    early = jc.sweep(FIG_6A, PLANE, burn_in=1000, steps=10_000)
    monkeypatch.setattr(Run, "_can_recur", False)
    full = jc.sweep(FIG_6A, PLANE, burn_in=1000, steps=10_000)
    assert (early.rate_se < 1e-11).mean() > (full.rate_se < 1e-11).mean() + 0.2
    assert (abs(early.rate - full.rate) <= 4 * np.hypot(early.rate_se, full.rate_se)).all()
    assert (early.status != full.status).mean() < 0.01


def test_equilibria_and_forced_cycles_need_only_one_period():
    # A billion years each, which would take an hour.
    seasons = jc.models.BevertonHolt(G=1, Y=jc.env.Series([[2, 9], [8, 3], [4, 1]]), s=0, alpha=1)
    found = jc.sweep(seasons, {"alpha": np.linspace(0.5, 2, 64)}, steps=10**9)
    np.testing.assert_allclose(found.rate.sel(invader=1), np.log(4 / 3), atol=1e-12)


def test_progress_rises_evenly_through_a_single_cell():
    seen = []
    with progress.task(runs=1, meter=seen.append), pytest.MonkeyPatch.context() as patch:
        patch.setattr(bars, "following", lambda bar, amount: progress.task(runs=1))
        patch.setattr(driver, "_SECONDS_A_CALL", 0)
        jc.sweep(LOTTERY)
    assert seen == sorted(seen)
    assert seen[-1] == 1
    assert np.diff([0, *seen]).max() < 0.1


def test_ctrl_c_ends_a_run_and_leaves_no_work_going_on(monkeypatch):
    calls, running, real = [], [], kernel.Generated.advance

    def advance(*arguments):
        calls.append(running.append(None))
        if len(calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        try:
            return real(*arguments)
        finally:
            running.pop()

    monkeypatch.setattr(kernel.Generated, "advance", advance)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jc.sweep(LOTTERY, {"death": np.linspace(0.1, 0.9, 500)}, steps=10**9)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) == 5
    assert jc.sweep(LOTTERY).status.values.tolist() == [0, 0]


def test_a_wait_says_what_is_happening(monkeypatch):
    monkeypatch.setattr(bars, "_REFRESH", 0.01)
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    with bars.bar("sweep", 1, "cells", True), progress.doing("compiling"):
        for _ in range(1000):
            if "compiling" not in screen.getvalue():
                time.sleep(0.01)
    assert "compiling" in screen.getvalue()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_is_told_to_spawn():
    jc.sweep(LOTTERY)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for analysis in (jc.sweep, jc.invasion_rates):
            with pytest.raises(RuntimeError, match="spawn"):
                pool.apply_async(analysis, (LOTTERY,)).get(60)


def test_a_model_too_large_for_the_memory_is_refused_by_name():
    sizes = jc.models.IntegralProjection(s=[-0.5, 0], f=1, alpha=0.01, stages=jc.Mesh(-3, 6, 400_000))
    with pytest.raises(MemoryError, match="IntegralProjection, with 400,000 stages or points of its mesh"):
        jc.sweep(sizes)


def test_ctrl_c_that_python_ignores_is_raised_again():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def work():
        with whole_imports():
            Interrupted()
            for _ in range(3000):
                time.sleep(0.01)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        signal.signal(signal.SIGINT, previous)
