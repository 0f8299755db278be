"""Time one contender on one workload, in a process of its own so that first calls and memory are its alone."""

from __future__ import annotations

import functools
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

TOLERANCE = 1e-3
OURS, OURS_TO_TOLERANCE = "jaxcoexist", f"jaxcoexist, tolerance {TOLERANCE:g}"
# The rates that a slow contender computes, drawn at random from the grid. None is all of them.
SAMPLES = {
    OURS: None,
    OURS_TO_TOLERANCE: None,
    "SIMD C": None,
    "scalar C": 4096,
    "Numba": 4096,
    "flat vmap(scan)": 4096,
    "NumPy": 4096,
    "R": 96,
}


def timed(function: Callable[[], Any], repeats: int) -> tuple[Any, float, float]:
    """The result, the first call's seconds, and the least of the later calls'."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, seconds[0], min(seconds[1:])


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    # Linux carries getrusage's peak over from the parent process, so its own record is used.
    status = Path("/proc/self/status")
    if who == resource.RUSAGE_SELF and status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def _function(name: str, cells: Cells, job: dict[str, Any]) -> Callable[[], Any]:
    if name.startswith(OURS):
        import jaxcoexist as jc
        from benchmarks.workloads import workloads

        work, tolerance = workloads(job["side"])[job["workload"]], None if name == OURS else TOLERANCE
        options: dict[str, Any] = {
            "burn_in": cells.burn_in,
            "steps": cells.steps,
            "device": job["device"],
            "progress": False,
        }
        return lambda: jc.sweep(work.model, work.over, tolerance=tolerance, **options).rate.values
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


def main(job: dict[str, Any]) -> None:
    name, saved = job["contender"], dict(np.load(job["file"]))
    reference, error = saved.pop("reference"), saved.pop("error")
    cells = Cells(**{"weather": None, **saved})._replace(burn_in=int(saved["burn_in"]), steps=int(saved["steps"]))
    total, sample = cells.sp.size, SAMPLES[name]
    chosen = (
        np.arange(total)
        if sample is None
        else np.random.default_rng(0).permutation(total)[: sample // len(cells.start)]
    )
    function = _function(name, cells if sample is None else cells.take(chosen), job)
    rates, first, warm = timed(function, job["repeats"] if sample is None else max(1, job["repeats"] // 3))
    memory = peak_megabytes()
    if name == "R":
        rates, warm, memory = *rates, peak_megabytes(resource.RUSAGE_CHILDREN)

    # A plain mean keeps an end effect of order 1/steps that jaxcoexist removes, and chaos parts any two runs.
    allowed = 5 * error[chosen] + 20 / cells.steps + (2 * TOLERANCE if name == OURS_TO_TOLERANCE else 0)
    difference = np.abs(np.reshape(rates, (len(chosen), -1)) - reference[chosen])
    scaled = warm * total / len(chosen)
    row = {
        "cells_run": len(chosen),
        "first_seconds": scaled + max(first - warm, 0),
        "warm_seconds": scaled,
        "peak_megabytes": memory,
    }
    print(
        json.dumps(
            row | {"agreeing": float((difference <= allowed).mean()), "median_difference": float(np.median(difference))}
        )
    )


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
