"""Time 1,000 bootstraps of six species' competition fits beside a loop in R, and check that the fits agree."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcoexist as jc

#: Each form's noise, and the R function that fits it.
CASES = {"BevertonHolt": ("lognormal", "nls"), "Ricker": ("negative_binomial", "glm.nb")}
_SPECIES, _PLANTS_A_SPECIES = list("ABCDEF"), 280
_MOST_DIFFERENCE = 0.01


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float
    failed: int
    log_likelihood: float


def made_up_sheet(form: str) -> pd.DataFrame:
    """Shaped like a field experiment: each plant grows alone, or among up to 200 neighbours of one species."""
    random, count = np.random.default_rng(0), len(_SPECIES)
    focal = np.repeat(np.arange(count), _PLANTS_A_SPECIES)
    neighbor = np.where(random.random(len(focal)) < 0.2, focal, random.integers(count, size=len(focal)))
    crowd = np.minimum(np.ceil(random.exponential(50, len(focal))), 200) * (random.random(len(focal)) > 0.08)
    Y, alpha = np.geomspace(60, 2000, count)[focal], random.lognormal(-3, 0.8, (count, count))[focal, neighbor]
    if form == "Ricker":
        seeds = random.poisson(random.gamma(2, Y * np.exp(-alpha * crowd / 5) / 2))
    else:
        seeds = Y / (1 + alpha * crowd) * random.lognormal(0, 0.8, len(focal))
    names = np.array(_SPECIES)
    neighbors = np.where(crowd > 0, names[neighbor], "NA")
    return pd.DataFrame({"focal": names[focal], "neighbor": neighbors, "count": crowd, "seeds": seeds})


def ours(form: str, sheet: Path, draws: int) -> Timing:
    """From the file to the draws. In a new process, that includes compiling and importing the optimiser."""
    read, fit, model = jc.read.plants, jc.fit, getattr(jc.models, form)
    began, cpu_began = time.perf_counter(), time.process_time()
    plants = read(sheet, response="seeds", neighbor="neighbor", count="count")
    fitted = fit(model, plants, noise=CASES[form][0])
    failed = sum(fitted.draws(draws).attrs["failed"].values())
    return Timing(time.perf_counter() - began, time.process_time() - cpu_began, failed, fitted.log_likelihood)


def r_loop(form: str, sheet: Path, draws: int, sample: int) -> Timing:
    """The time of ``sample`` refits a species, scaled to ``draws``. Starting R and the first fits are left out."""
    script, out = Path(__file__).parent / "baselines/bootstrap.R", sheet.with_suffix(".txt")
    subprocess.run(["Rscript", script, sheet, form, str(sample), out], check=True)
    seconds, cpu_seconds, failed, *likelihoods = map(float, out.read_text().split())
    return Timing(seconds * draws / sample, cpu_seconds * draws / sample, int(failed), sum(likelihoods))


def _compare(form: str, draws: int, sample: int, repeats: int) -> dict[str, Timing]:
    """The fastest turn of each. They take turns, so that a busy spell affects both."""
    turns: dict[str, list[Timing]] = {"jaxcoexist": [], "R": []}
    with tempfile.TemporaryDirectory() as folder:
        sheet = Path(folder) / "plants.csv"
        made_up_sheet(form).to_csv(sheet, index=False)
        for _ in range(repeats):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                turns["jaxcoexist"].append(process.submit(ours, form, sheet, draws).result())
            turns["R"].append(r_loop(form, sheet, draws, sample))
    return {name: min(timings, key=lambda timing: timing.cpu_seconds) for name, timings in turns.items()}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fitting", description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="bootstraps of each species")
    parser.add_argument("--sample", type=int, default=50, help="how many of them R runs; its time is scaled up")
    parser.add_argument("--repeats", type=int, default=3, help="turns, of which the fastest counts")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for fitting.json")
    arguments = parser.parse_args()
    if min(arguments.draws, arguments.sample, arguments.repeats) < 1:
        parser.error("--draws, --sample and --repeats must be at least 1.")
    if not shutil.which("Rscript"):
        parser.error("Rscript is not installed (Debian: r-base-core and r-cran-mass).")
    arguments.out.mkdir(parents=True, exist_ok=True)

    cases, apart = {}, []
    for form, (noise, function) in CASES.items():
        found = _compare(form, arguments.draws, arguments.sample, arguments.repeats)
        here, there = found["jaxcoexist"], found["R"]
        cases[form] = {"noise": noise, "r_function": function, **{name: x._asdict() for name, x in found.items()}}
        print(
            f"{form}, {noise}: {here.seconds:.1f} s ({here.cpu_seconds:.1f} CPU), {function} {there.seconds:.1f} s "
            f"({there.cpu_seconds:.1f} CPU): {there.seconds / here.seconds:.1f} times as fast "
            f"({there.cpu_seconds / here.cpu_seconds:.1f} by CPU time)",
            flush=True,
        )
        apart += [form] * (not abs(here.log_likelihood - there.log_likelihood) < _MOST_DIFFERENCE)
    results = {"draws": arguments.draws, "r_refits_timed": arguments.sample, "cases": cases}
    (arguments.out / "fitting.json").write_text(json.dumps(results, indent=1))
    print(f"Wrote {arguments.out / 'fitting.json'}")
    if apart:
        sys.exit(f"R does not reach the same likelihood for {apart[0]}.")


if __name__ == "__main__":
    main()
