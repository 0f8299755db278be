"""Time planes of ``persistence`` beside parallel Numba, and check that the mean times agree."""

from __future__ import annotations

import functools
from math import exp

import numba
import numpy as np

import jaxcoexist as jc
from benchmarks.structure import timed

REPLICATES, STEPS, SIDE, SIGMA = 1000, 10_000, 16, 0.8
# Of the differences between the two, in their own errors. Our cells share their luck, so it need not average to 1.
_MOST_SCATTER = 2


@numba.njit(fastmath=True)
def _annuals(first: float, second: float, size: int) -> int:
    a = b = size
    for year in range(1, STEPS + 1):
        a, b = (
            np.random.poisson(a * first / (1 + (a + 0.5 * b) / size)),
            np.random.poisson(b * second / (1 + (0.5 * a + b) / size)),
        )
        if a == 0 or b == 0:
            return year
    return STEPS


@numba.njit(fastmath=True)
def _lottery(first: float, second: float, size: int) -> int:
    a = b = size // 2
    for year in range(1, STEPS + 1):
        young_a, young_b = a * exp(np.random.normal(first, SIGMA)), b * exp(np.random.normal(second, SIGMA))
        chance = max(size - 0.5 * (a + b), 0) / (young_a + young_b)
        a = np.random.binomial(a, 0.5) + np.random.poisson(young_a * chance)
        b = np.random.binomial(b, 0.5) + np.random.poisson(young_b * chance)
        if a == 0 or b == 0:
            return year
    return STEPS


@numba.njit(parallel=True)
def _in_parallel(lifetime: numba.core.dispatcher.Dispatcher, values: np.ndarray, size: int) -> np.ndarray:
    """The replicates are shared out, and not the cells, so that every core has as much to do."""
    years = np.empty((REPLICATES, len(values), len(values)))
    for replicate in numba.prange(REPLICATES):  # type: ignore[attr-defined]
        for i, first in enumerate(values):
            for j, second in enumerate(values):
                years[replicate, i, j] = lifetime(first, second, size)
    return years


def main() -> None:
    annuals = jc.models.BevertonHolt(G=1, Y=3, s=0, alpha=[[1, 0.5], [0.5, 1]])
    whole = jc.from_growth(lambda N, Y, alpha: Y / (1 + alpha @ N), Y=[3, 3], alpha=annuals.alpha)
    lottery = jc.models.Lottery(birth=jc.env.LogNormal([0, 0], SIGMA), death=0.5)
    planes = {
        "Poisson annuals, size 10": (whole, "Y{}", np.linspace(2.5, 3.5, SIDE), 10, 1, _annuals),
        "the same as `BevertonHolt`": (annuals, "Y{}", np.linspace(2.5, 3.5, SIDE), 10, 1, _annuals),
        "random lottery, 100 sites": (lottery, "birth.mu[{}]", np.linspace(0, 0.2, SIDE), 100, 0.5, _lottery),
    }
    print("| plane | mean time | first call, s | warm, s | Numba, s | times as fast | in CPU time |")
    print("|---|---|---|---|---|---|---|")
    for name, (model, axis, values, size, initial, lifetime) in planes.items():
        over = {axis.format(j): values for j in (1, 2)}
        work = functools.partial(jc.persistence, model, over, size=size, initial=initial, progress=False)
        _in_parallel(lifetime, values[:1], size)
        first, ours, theirs = timed(work), timed(work), timed(functools.partial(_in_parallel, lifetime, values, size))
        error = np.hypot(ours.result.time_se.values, theirs.result.std(axis=0) / REPLICATES**0.5)
        differences = (ours.result.time.values - theirs.result.mean(axis=0)) / error
        if not (scatter := np.sqrt(np.mean(differences**2))) < _MOST_SCATTER:
            raise SystemExit(f"{name}: the times differ by {scatter:.2f} errors on average.")
        numbers = [first.seconds, ours.seconds, theirs.seconds, theirs.seconds / ours.seconds]
        columns = " | ".join(f"{x:.1f}" for x in (*numbers, theirs.cpu_seconds / ours.cpu_seconds))
        print(f"| {name} | {theirs.result.mean():.0f} | {columns} |", flush=True)


if __name__ == "__main__":
    main()
