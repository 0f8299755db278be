"""Time a seasonal chemostat's invasion rates beside other solvers, and check that the rates agree.

The plane is 32 dilution rates by 32 amplitudes of temperature, for both invaders, with 600 + 1,500 units of time.
Run it as ``python -m benchmarks.flows``.
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import jaxcoexist as jc
from benchmarks.baselines import native

BURN_IN, STEPS, BEST, PERIOD = 600, 1500, (14.0, 21.0), 60
PLANE = {"D": np.linspace(0.05, 0.3, 32), "T.amplitude": np.linspace(0, 8, 32)}
_TOLERANCE, _MOST_DIFFERENCE = 1e-9, 1e-5
#: Columns: the dilution rate, the amplitude, and the resident's and the invader's best temperature.
Cells = Float[np.ndarray, "cell 4"]
Solver = Callable[[Cells], np.ndarray]


class Chemostat(jc.ContinuousModel):
    """The manual's."""

    best = jc.per_species()
    T = jc.shared()
    D = jc.shared(0, default=0.1)

    def initial(self) -> dict[str, Any]:
        return {"S": 1.0}

    def factors(self, N: jax.Array, state: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return {"S": state["S"]}

    def growth(self, factors: dict[str, jax.Array]) -> jax.Array:
        return jnp.exp(-(((self.T - self.best) / 8) ** 2)) * factors["S"] / (1 + factors["S"]) - self.D

    def change(self, N: jax.Array, state: dict[str, jax.Array], factors: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return {"S": self.D * (5 - state["S"]) - jnp.sum(N * (self.growth(factors) + self.D))}


class Timing(NamedTuple):
    # Both for the whole plane, after any compiling.
    seconds: float
    cpu_seconds: float
    cells_run: int
    difference: float


class MissingError(Exception):
    """A contender is not installed."""


def all_cells() -> Cells:
    """In the order of a sweep's rates."""
    D, amplitude, invader = (x.ravel() for x in np.meshgrid(*PLANE.values(), [0, 1], indexing="ij"))
    return np.stack([D, amplitude, np.where(invader, *BEST), np.where(invader, *BEST[::-1])], axis=1)


def ours() -> np.ndarray:
    model = Chemostat(best=BEST, T=jc.env.Periodic(18, 6, PERIOD))
    return jc.sweep(model, PLANE, burn_in=BURN_IN, steps=STEPS, device="cpu", progress=False).rate.values.ravel()


def _slopes(library: Any, t: Any, S: Any, log_N: Any, cell: Any, supply: Any = 5) -> list[Any]:
    """Of the nutrient, the resident's log density and the integral of the invader's growth."""
    T = 18 + cell[1] * library.sin(2 * np.pi / PERIOD * t)
    births = [library.exp(-(((T - cell[k]) / 8) ** 2)) * S / (1 + S) for k in (2, 3)]
    return [cell[0] * (supply - S) - library.exp(log_N) * births[0], births[0] - cell[0], births[1] - cell[0]]


def scalar_c() -> Solver:
    if not shutil.which(native.COMPILER):
        raise MissingError("there is no C compiler")
    return lambda cells: native.chemostat_c(cells, BURN_IN, STEPS)


def diffrax_vmap() -> Solver:
    import diffrax

    @jax.jit
    @jax.vmap
    def rates(cell: jax.Array) -> jax.Array:
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack(_slopes(jnp, t, y[0], y[1], cell)))
        path = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            BURN_IN + STEPS,
            0.1,
            jnp.array([1.0, 0, 0]),
            saveat=diffrax.SaveAt(ts=[BURN_IN, BURN_IN + STEPS]),
            stepsize_controller=diffrax.PIDController(_TOLERANCE, _TOLERANCE),
            max_steps=10**6,
        ).ys
        return (path[1, 2] - path[0, 2]) / STEPS

    def solve(cells: Cells) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(rates(cells))

    return solve


def heyoka_batches(tolerance: float = _TOLERANCE, supply: Callable[[Any, Any], Any] = lambda *_: 5) -> Solver:
    """``supply`` takes the library and the time."""
    if importlib.util.find_spec("heyoka") is None:
        raise MissingError("it is not installed (pip install --only-binary :all: heyoka)")
    import heyoka

    width, variables = heyoka.recommended_simd_size(), heyoka.make_vars("S", "log_N", "integral")
    cell = [heyoka.par[k] for k in range(4)]
    slopes = _slopes(heyoka, heyoka.time, variables[0], variables[1], cell, supply(heyoka, heyoka.time))
    start = np.repeat([[1.0], [0], [0]], width, axis=1)
    solver = heyoka.taylor_adaptive_batch(list(zip(variables, slopes, strict=True)), start, tol=tolerance)

    def batch(cells: Cells) -> np.ndarray:
        solver.state[:], solver.pars[:] = start, cells.T
        solver.set_time(0.0)
        solver.propagate_until(float(BURN_IN))
        solver.state[2] = 0
        solver.propagate_until(float(BURN_IN + STEPS))
        return solver.state[2] / STEPS

    return lambda cells: np.concatenate([batch(part) for part in cells.reshape(-1, width, 4)])


def desolve(cells: Cells) -> tuple[np.ndarray, float]:
    """The rates, and the CPU seconds by R's own clock."""
    if not shutil.which("Rscript"):
        raise MissingError("R is not installed")
    if subprocess.run(["Rscript", "-e", "library(deSolve)"], capture_output=True).returncode:
        raise MissingError("R has no deSolve (install.packages('deSolve'))")
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder) / "cells.csv", cells, delimiter=",")
        command = ["Rscript", Path(__file__).parent / "baselines/chemostat.R", table, BURN_IN, STEPS]
        printed = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout
    numbers = np.array(printed.split(), float)
    return numbers[1:], numbers[0]


def _timed(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float, float]:
    began, cpu_began = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - began, time.process_time() - cpu_began


def best_of(repeats: int, work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float, float]:
    """The result, seconds and CPU seconds of the run that took the fewest of those."""
    return min((_timed(work) for _ in range(repeats)), key=lambda x: x[2])


def _contender(make: Callable[[], Solver] | None, count: int, repeats: int, expected: np.ndarray) -> Timing:
    """The best of some runs on an even sample of the cells, scaled to the whole plane."""
    chosen = np.linspace(0, len(expected) - 1, count).round().astype(int)
    cells, scale = all_cells()[chosen], len(expected) / count
    if make is None:
        rates, cpu_seconds = desolve(cells)
        seconds = cpu_seconds
    else:
        solve = make()
        rates, seconds, cpu_seconds = best_of(repeats, lambda: solve(cells))
    return Timing(seconds * scale, cpu_seconds * scale, count, float(np.abs(rates - expected[chosen]).max()))


# Each with the number of cells that it is run on, and how often. The first run includes compiling.
CONTENDERS = {
    "scalar C, OpenMP, Dormand-Prince": (scalar_c, 2048, 1),
    "heyoka, batch mode, one core": (heyoka_batches, 2048, 3),
    "Diffrax under vmap, Tsit5": (diffrax_vmap, 128, 2),
    "R, deSolve's lsoda, one core": (None, 16, 1),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    output = parser.parse_args().json
    first = _timed(ours)[1]
    expected, seconds, cpu_seconds = best_of(5, ours)
    timings = {"jaxcoexist": Timing(seconds, cpu_seconds, len(expected), 0)}
    for name, (make, count, repeats) in CONTENDERS.items():
        try:
            timings[name] = _contender(make, count, repeats, expected)
        except MissingError as reason:
            print(f"Skipped {name}: {reason}.", file=sys.stderr)
    print("| solver | seconds | CPU seconds | CPU time against ours | rates computed | largest difference |")
    print("|---|---|---|---|---|---|")
    for name, one in timings.items():
        times = " | ".join(f"{x:.3g}" for x in (one.seconds, one.cpu_seconds, one.cpu_seconds / cpu_seconds))
        print(f"| {name} | {times} | {one.cells_run} | {one.difference:.1e} |")
    print(f"\nThe first call of jaxcoexist took {first:.1f} s, with compiling or loading the kernel.")
    if output:
        output.write_text(json.dumps({name: one._asdict() for name, one in timings.items()}, indent=1))
    return int(not all(one.difference <= _MOST_DIFFERENCE for one in timings.values()))


if __name__ == "__main__":
    sys.exit(main())
