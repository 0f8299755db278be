"""One contender on one workload, in a process of its own so that its first call and its memory are its alone.

It runs once, and again for each line on its input, so that the contenders can take turns.
"""

from __future__ import annotations

import functools
import itertools
import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.baselines import arrays, native
from benchmarks.baselines.cells import Cells

OURS = "jaxcoexist"
_BRIEF = 0.2
# The rates that a slow contender computes, drawn at random from the grid. None is all of them.
SAMPLES = {
    OURS: None,
    "SIMD C": None,
    "scalar C": 2048,
    "Numba": 2048,
    "flat vmap(scan)": 2048,
    "NumPy": 2048,
    "R": 48,
}


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    # Linux carries getrusage's peak over from the parent process, so its own record is used.
    status = Path("/proc/self/status")
    if who == resource.RUSAGE_SELF and status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def _function(name: str, cells: Cells, job: dict[str, Any]) -> Callable[[], Any]:
    if name == OURS:
        import jaxcoexist as jc
        from benchmarks.workloads import workloads

        work = workloads(job["side"])[job["workload"]]
        options: dict[str, Any] = {
            "burn_in": cells.burn_in,
            "steps": cells.steps,
            "device": job["device"],
            "progress": False,
        }
        return lambda: jc.sweep(work.model, work.over, **options).rate.values
    if name == "Numba":
        from benchmarks.baselines.jitted import parallel_numba

        return functools.partial(parallel_numba, cells)
    others: dict[str, Callable[[Cells], Any]] = {
        "SIMD C": native.simd_c,
        "scalar C": native.scalar_c,
        "NumPy": arrays.vectorised_numpy,
        "flat vmap(scan)": functools.partial(arrays.flat_jax, device=job["device"]),
        "R": native.r_loop,
    }
    return functools.partial(others[name], cells)


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def main(job: dict[str, Any]) -> None:
    name, saved = job["contender"], dict(np.load(job["file"]))
    reference, error = saved.pop("reference"), saved.pop("error")
    saved |= {"weather": saved.get("weather"), "burn_in": int(saved["burn_in"]), "steps": int(saved["steps"])}
    cells = Cells(**saved)
    total, sample = cells.sp.size, SAMPLES[name]
    chosen = (
        np.arange(total)
        if sample is None
        else np.random.default_rng(0).permutation(total)[: sample // len(cells.start)]
    )
    function = _function(name, cells if sample is None else cells.take(chosen), job)
    # A plain mean keeps an end effect of order 1/steps that jaxcoexist removes, and chaos parts any two runs.
    allowed = 5 * error[chosen] + 20 / cells.steps
    for _ in itertools.chain([""], sys.stdin):
        rates, call = _timed(function)
        # A brief call would otherwise be timed on memory and caches that the other contenders' turns left cold.
        seconds = min(_timed(function)[1] for _ in range(3)) if call < _BRIEF else call
        if name == "R":
            rates, seconds = rates
        difference = np.abs(np.reshape(rates, (len(chosen), -1)) - reference[chosen])
        turn = {
            "cells_run": len(chosen),
            "call": call,
            "seconds": seconds,
            "peak_megabytes": peak_megabytes(resource.RUSAGE_CHILDREN if name == "R" else resource.RUSAGE_SELF),
            "agreeing": float((difference <= allowed).mean()),
            "median_difference": float(np.median(difference)),
        }
        print(json.dumps(turn), flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
