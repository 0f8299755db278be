"""Run every contender side by side, check that they agree, and write a table, a chart and JSON."""

from __future__ import annotations

import argparse
import contextlib
import importlib.metadata
import importlib.util
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import PIPE
from typing import Any

import jax
import numpy as np

import jaxcoexist as jc
from benchmarks import analyses, report, waiting
from benchmarks.baselines import native
from benchmarks.contender import SAMPLES
from benchmarks.workloads import workloads

# Alternative attractors and rare chaotic episodes part a few runs that differ only by rounding.
_LEAST_AGREEMENT = 0.97


def _missing(name: str) -> str | None:
    if name == "R" and not shutil.which("Rscript"):
        return "Rscript is not installed (Debian: r-base-core)"
    if name == "Numba" and not importlib.util.find_spec("numba"):
        return 'Numba is not installed (pip install ".[bench]")'
    return (
        f"there is no C compiler called {native.COMPILER}"
        if name.endswith(" C") and not shutil.which(native.COMPILER)
        else None
    )


def _machine(device: str) -> dict[str, Any]:
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    tools = [tool for tool in (native.COMPILER, "Rscript") if shutil.which(tool)]
    packages = [name for name in ("jaxcoexist", "jax", "jaxlib", "numpy", "numba") if importlib.util.find_spec(name)]
    return {
        "processor": next(
            (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor()
        ),
        "avx512": any("avx512f" in line for line in lines),
        "cores": os.cpu_count(),
        "devices": [one.device_kind for one in jax.devices(device.partition(":")[0])],
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
        **{
            tool: subprocess.run([tool, "--version"], capture_output=True, text=True).stdout.partition("\n")[0]
            for tool in tools
        },
    }


def _take_turns(names: list[str], job: dict[str, Any], repeats: int) -> dict[str, list[dict[str, Any]]]:
    """Each contender's first call and its warm ones. Only one runs at a time, and a busy spell affects them all."""
    turns: dict[str, list[dict[str, Any]]] = {name: [] for name in names}
    with contextlib.ExitStack() as stack:
        processes: dict[str, Any] = {}
        for name in names * (1 + max(repeats, 1)):
            if name in processes:
                print(file=processes[name].stdin, flush=True)
            else:
                command = [sys.executable, "-m", "benchmarks.contender", json.dumps(job | {"contender": name})]
                processes[name] = stack.enter_context(subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True))
            turns[name].append(json.loads(processes[name].stdout.readline() or sys.exit(f"{name} failed.")))
            # Lets OpenMP's threads stop spinning.
            time.sleep(0.05)
    return turns


def _contenders(arguments: argparse.Namespace, options: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for name in filter(_missing, SAMPLES):
        print(f"Skipping {name}: {_missing(name)}.")
    for key, work in workloads(arguments.side).items():
        if arguments.only and key not in arguments.only:
            continue
        cells, found = work.cells(options["burn_in"], options["steps"]), jc.sweep(work.model, work.over, **options)
        reference, error = (x.values.reshape(cells.sp.size, -1) for x in (found.rate, found.rate_se))
        with tempfile.TemporaryDirectory() as folder:
            job = {
                "workload": key,
                "file": str(Path(folder) / "cells.npz"),
                **{k: getattr(arguments, k) for k in ("side", "device")},
            }
            np.savez(
                job["file"],
                reference=reference,
                error=error,
                **{k: x for k, x in cells._asdict().items() if x is not None},
            )
            names = [name for name in SAMPLES if not _missing(name) and (name != "SIMD C" or len(cells.start) == 2)]
            for name, turns in _take_turns(names, job, arguments.repeats).items():
                warm, last = min(turn["seconds"] for turn in turns[1:]), turns[-1]
                scaled = warm * cells.sp.size / last["cells_run"]
                times = {"first_seconds": scaled + max(turns[0]["call"] - warm, 0), "warm_seconds": scaled}
                del last["call"], last["seconds"]
                rows.append({"workload": key, "title": work.title, "contender": name, **times, **last})
        print(f"Timed {work.title}.", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or gpu, for the JAX contenders")
    parser.add_argument("--side", type=int, default=256, choices=[64, 128, 256, 512], help="points along each axis")
    parser.add_argument("--repeats", type=int, default=6, help="warm calls, of which the fastest counts")
    parser.add_argument("--only", nargs="+", choices=list(workloads(64)), help="these workloads, and nothing else")
    parser.add_argument(
        "--scale", action="store_true", help="also memory, and a store of 100 million cells (4 GB of disk)"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the table, chart and JSON")
    arguments = parser.parse_args()
    # A first call must include compiling. The table of waits sets up a cache of its own.
    os.environ["JAXCOEXIST_CACHE"] = "off"
    options: dict[str, Any] = {"burn_in": 1000, "steps": 10_000, "device": arguments.device, "progress": False}
    try:
        jc.sweep(analyses.MODEL, {}, **options)
        arguments.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    side, repeats = arguments.side, max(arguments.repeats, 1)
    results: dict[str, Any] = {"machine": _machine(arguments.device), "side": side, "accuracy": [], "measures": {}}
    results["contenders"] = _contenders(arguments, options)
    results["waiting"] = [] if arguments.only else waiting.measure()
    if not arguments.only:
        results["accuracy"] = analyses.time_against_accuracy(side, repeats, options)
        results["measures"] = analyses.relative_costs(side, repeats, options)
    if arguments.scale:
        results["measures"] |= analyses.scale(arguments.device)
    (arguments.out / "benchmark.json").write_text(json.dumps(results, indent=1))
    (arguments.out / "benchmark.md").write_text(report.markdown(results))
    report.chart(results, arguments.out / "benchmark.png")
    print(f"\n{report.markdown(results)}\nWrote benchmark.md, .png and .json in {arguments.out}")
    if apart := [row for row in results["contenders"] if row["agreeing"] < _LEAST_AGREEMENT]:
        sys.exit(f"{apart[0]['contender']} does not give the same rates on {apart[0]['title']}.")


if __name__ == "__main__":
    main()
