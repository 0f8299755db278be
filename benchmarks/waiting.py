"""How long a user waits: with an empty kernel cache, in a new process with a full one, and warm.

`python -m benchmarks.waiting` prints this table alone. Each measurement has a process of its own.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

_REPEATS = 3
_POOL = 19


class Timing(NamedTuple):
    # Seconds to import JAX and xarray, and then for the first call and the fastest later one.
    importing: float
    first: float
    warm: float


def _jobs() -> dict[str, Callable[[], Any]]:
    import numpy as np

    import jaxcoexist as jc
    from benchmarks.workloads import FIG_6A

    def pool(count: int) -> Any:
        rng = np.random.default_rng(0)
        G, Y, s = (rng.uniform(low, high, count) for low, high in ((0.2, 0.8), (100, 2000), (0.1, 0.6)))
        return jc.models.BevertonHolt(G, Y, s, rng.uniform(0.02, 0.1, (count, count)) + 0.2 * np.eye(count))

    seeds, nine, many, yields = jc.models.SeedPredation(**FIG_6A), pool(9), pool(_POOL), np.linspace(5, 100, 256)
    grasses = jc.models.SeedPredation(species=["grass", "forb"], G=0.5, Y=[4, 5], s=0.8, a=[0.5, 0.75], sp=0.2)
    forbs = {"Y[forb]": np.linspace(3, 7, 256), "a[forb]": np.linspace(0.3, 1.1, 256)}
    web = jc.models.ThreeTrophic(c=[[2, 1], [1, 2]], a=[[0.1], [0.2]], mu=jc.env.Periodic(2, 0.1, 5))
    return {
        "the README's plane": lambda: jc.sweep(grasses, forbs),
        "sweep, (Y1, Y2)": lambda: jc.sweep(seeds, {"Y1": yields, "Y2": yields}),
        "boundary at 256 values": lambda: jc.boundary(seeds, "Y1", {"Y2": yields}),
        "sensitivity": lambda: jc.sensitivity(seeds),
        "partition": lambda: jc.partition(seeds.replace(G=jc.env.Beta(0.5, 0.5))),
        "sweep of a seasonal food web": lambda: jc.sweep(web),
        "sweep of 9 species": lambda: jc.sweep(nine),
        f"sweep_pairs of {_POOL} species": lambda: jc.sweep_pairs(many),
    }


def _seconds(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def _measure(name: str) -> Timing:
    importing = _seconds(lambda: [__import__(module) for module in ("jax", "xarray")])
    job = _jobs()[name]
    return Timing(importing, _seconds(job), min(_seconds(job) for _ in range(_REPEATS)))


def _in_new_process(name: str, cache: str) -> Timing:
    command = [sys.executable, "-Wignore", "-m", "benchmarks.waiting", name]
    done = subprocess.run(command, env=os.environ | {"JAXCOEXIST_CACHE": cache}, check=True, stdout=subprocess.PIPE)
    return Timing(*json.loads(done.stdout))


def measure() -> list[dict[str, Any]]:
    rows = []
    for name in _jobs():
        with tempfile.TemporaryDirectory() as cache:
            empty, full = (_in_new_process(name, cache) for _ in range(2))
        rows.append(
            {
                "call": name,
                "empty cache, s": empty.first,
                "new process, s": full.first,
                "that / importing": full.first / full.importing,
                "warm, s": min(empty.warm, full.warm),
            }
        )
    return rows


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_measure(sys.argv[1])))
    else:
        from benchmarks.report import records

        print(records(measure()))
