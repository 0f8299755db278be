"""Costs of the other analyses and of scale, each beside the plain sweep that it is measured against."""

from __future__ import annotations

import functools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcoexist as jc
from benchmarks.workloads import FIG_6A, workloads

MODEL = jc.models.SeedPredation(**FIG_6A)
_PRELUDE = f"import numpy as np, jaxcoexist as jc; model = jc.models.SeedPredation(**{FIG_6A}); axis = np.linspace\n"
_REPORT = "\nfrom benchmarks.contender import peak_megabytes; print(peak_megabytes())"


def in_turns(functions: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Each function's least warm seconds. They take turns, so that a busy spell affects them all."""

    def seconds(function: Callable[[], Any]) -> float:
        began = time.perf_counter()
        function()
        return time.perf_counter() - began

    return np.min([[seconds(function) for function in functions] for _ in range(1 + repeats)][1:], axis=0).tolist()


def in_new_process(code: str) -> tuple[float, float]:
    """Seconds from start to exit, and peak megabytes."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _PRELUDE + code + _REPORT], check=True, stdout=subprocess.PIPE, text=True
    )
    return time.perf_counter() - began, float(done.stdout)


def ratio(numerator: Callable[[], Any], denominator: Callable[[], Any], repeats: int) -> float:
    top, bottom = in_turns([numerator, denominator], repeats)
    return top / bottom


def relative_costs(side: int, repeats: int, options: dict[str, Any]) -> dict[str, float]:
    Y, calm = np.linspace(5, 100, side), dict.fromkeys(["Y1", "Y2"], np.linspace(5, 20, side // 2))
    large, unshared = dict.fromkeys(["Y1", "Y2"], np.linspace(5, 100, 4 * side)), workloads(side // 4)["unshared"].over
    random, rng = MODEL.replace(G=jc.env.Beta(0.5, 0.5)), np.random.default_rng(0)
    annuals = jc.models.BevertonHolt(0.7, jc.env.LogNormal(4, 0.5), 0.5, 0.1)
    names = ["Y.mu1", "Y.mu2", "alpha[1,1]", "alpha[1,2]", "alpha[2,1]", "alpha[2,2]"]
    draws = pd.DataFrame(rng.lognormal(0, 0.1, (4000, 6)) * [4, 4, 0.1, 0.05, 0.05, 0.1], columns=names)

    longer: dict[str, Any] = options | {"burn_in": 10 * options["burn_in"], "steps": 10 * options["steps"]}

    def sweep(model: jc.Model, over: Any) -> Callable[[], Any]:
        return lambda: jc.sweep(model, over, **options)

    return {
        f"a {4 * side} x {4 * side} plane over both boundaries of Fig. 6A at {side} values": ratio(
            sweep(MODEL, large), lambda: jc.boundary(MODEL, "Y1", {"Y2": Y}, **options), repeats
        ),
        f"sensitivity to all 11 parameters over a sweep, {side // 2} x {side // 2}, Y from 5 to 20": ratio(
            lambda: jc.sensitivity(MODEL, None, calm, **options), sweep(MODEL, calm), repeats
        ),
        "partition over a sweep, random G, nothing shared": ratio(
            lambda: jc.partition(random, unshared, **options), sweep(random, unshared), repeats
        ),
        "ten times the cells, random G, nothing shared": ratio(
            sweep(random, unshared | {"a": np.linspace(0.2, 2, 10 * len(unshared["a"]))}),
            sweep(random, unshared),
            repeats,
        ),
        "ten times the years, random G, (Y1, Y2)": ratio(
            lambda: jc.sweep(random, {"Y1": Y, "Y2": Y}, **longer),
            sweep(random, {"Y1": Y, "Y2": Y}),
            repeats,
        ),
        "seconds for 4,000 draws x 2 invaders x 1,200 years": in_turns(
            [lambda: jc.sweep(annuals, draws, **{**options, "burn_in": 200, "steps": 1000})], repeats
        )[0],
    }


def time_against_accuracy(side: int, repeats: int, options: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for name, work in (("Y", workloads(side)["Y"]), ("unshared", workloads(side // 4)["unshared"])):
        truth = jc.sweep(work.model, work.over, **{**options, "steps": 30 * options["steps"]}).rate
        tolerances = (1e-2, 1e-3, None)
        calls: list[Any] = [
            functools.partial(jc.sweep, work.model, work.over, tolerance=t, **options) for t in tolerances
        ]
        for tolerance, call, seconds in zip(tolerances, calls, in_turns(calls, repeats), strict=True):
            found = call()
            median, high = abs(found.rate - truth).quantile([0.5, 0.95]).values
            rows.append(
                {"workload": name, "tolerance": tolerance, "seconds": seconds, "median_error": median, "error_95": high}
            )
    return rows


def scale(device: str) -> dict[str, float]:
    found = {}
    jobs = {
        "a 2048 x 2048 plane": "jc.sweep(model, dict.fromkeys(['Y1', 'Y2'], axis(5, 100, 2048)), **options)",
        "sensitivity over a million years": "jc.sensitivity(model.replace(Y2=8), steps=10**6, **options)",
        "the invasion graph of 12 species": (
            "alpha = np.random.default_rng(0).uniform(0, 0.6, (12, 12)); np.fill_diagonal(alpha, 1)\n"
            "jc.invasion_graph(jc.models.LotkaVolterra(1, alpha), **options)"
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        for count in (10, 100):
            over = f"dict(a=axis(0.5, 1, {count}), s2=axis(0, 1, 100), Y1=axis(5, 100, 100), Y2=axis(5, 100, 100))"
            store = json.dumps(str(Path(folder) / f"{count}.zarr"))
            jobs[f"a store of {count} million cells, 10 + 10 years"] = (
                f"jc.sweep(model, {over}, burn_in=10, steps=10, store={store}, **options)"
            )
        for title, code in jobs.items():
            found[f"seconds for {title}"], found[f"megabytes for {title}"] = in_new_process(
                f"options = dict(device={device!r}, progress=False)\n{code}"
            )
        found["bytes a cell in that store"] = (
            sum(file.stat().st_size for file in Path(folder, "100.zarr").rglob("*")) / 1e8
        )
    return found
