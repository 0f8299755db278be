"""``make gpu-compile`` runs this. It compiles the plain path for GPUs, and writes results/gpu_compile.json."""

from __future__ import annotations

import argparse
import functools
import json
import math
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks.gpu_compile import counting
from benchmarks.gpu_compile.targets import TARGETS, Target
from benchmarks.gpu_compile.works import CELLS, WORKS, Work
from jaxcoexist.engine import Plan, Settings, compiling, devices
from jaxcoexist.engine.backends import plain
from jaxcoexist.numerics.arrays import Tree


class _Pretence:
    """Stands in for the device. Each call is compiled for the target and counted, and its results are zeros."""

    def __init__(self, target: Target) -> None:
        self.total, self._target, self._really_start = counting.Count(), target, compiling.start
        self._known: dict[Hashable, tuple[counting.Count, Tree]] = {}

    def start(
        self,
        function: Callable[[Tree, Tree], Tree],
        static: Tree,
        arrays: Tree,
        device: jax.Device,
        **options: bool,
    ) -> Tree:
        if function not in (plain._start, plain._advance_one_block):
            return self._really_start(function, static, arrays, device, **options)
        key = function, static, tuple(map(np.shape, jax.tree.leaves(arrays)))
        if key not in self._known:
            compiled = self._target.compile(functools.partial(function, static), arrays)
            zeros = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), compiled.out_info)
            self._known[key] = counting.count(compiled.as_text() or ""), zeros
        count, zeros = self._known[key]
        self.total += count
        return zeros


def _count(work: Work, target: Target) -> counting.Count:
    device = _Pretence(target)
    with (
        mock.patch.object(compiling, "start", device.start),
        mock.patch.multiple(devices, is_accelerator=lambda _: True, cells_at_once=lambda _: 2**30),
        # The counts must not depend on how fast this machine is.
        mock.patch("jaxcoexist.engine.driver._SECONDS_A_CALL", math.inf),
        # Cells that are run again are no part of the work.
        mock.patch.object(Plan, "robust", lambda plan, **_: plan),
        mock.patch.object(Settings, "longer", lambda _: []),
        mock.patch("jaxcoexist.analyses.derivatives.slopes._Windows.where", lambda *_, **__: ()),
    ):
        work.analysis(work.model, over=work.over, invaders=work.model.species[0], tile=CELLS, **work.options)
    return device.total


class _Row(NamedTuple):
    work: str
    gpu: str
    jax: str
    cells: int
    launches: int
    most_launches: int
    host_syncs: int
    exact: bool

    def line(self) -> str:
        bound = "" if self.exact else "≥ "
        return f"| {self.work} | {self.gpu} | {bound}{self.launches:,} | {bound}{self.host_syncs:,} |"

    def faults(self) -> list[str]:
        broken = {
            "the host waits inside the time loop": self.host_syncs > 0 and "continuous" not in self.work,
            f"there are more than {self.most_launches:,} launches": self.launches > self.most_launches,
        }
        return [f"{self.work} ({self.gpu}): {fault}" for fault, found in broken.items() if found]


def _row(work: Work, target: Target) -> _Row:
    count = _count(work, target)
    return _Row(
        work.name,
        target.name,
        jax.__version__,
        CELLS,
        count.launches,
        work.most_launches,
        count.host_syncs,
        count.exact,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpu", choices=TARGETS, help="one GPU instead of all")
    parser.add_argument("--only", default="", help="the works whose name holds this text")
    parser.add_argument("--output", type=Path, default=Path("results/gpu_compile.json"))
    options, rows = parser.parse_args(), []
    options.output.parent.mkdir(parents=True, exist_ok=True)
    print("| work | GPU | launches | waits |\n|---|---|--:|--:|")
    for name in [options.gpu] if options.gpu else TARGETS:
        for work in (work for work in WORKS if options.only in work.name):
            rows.append(_row(work, TARGETS[name]))
            print(rows[-1].line(), flush=True)
            options.output.write_text(json.dumps([row._asdict() for row in rows], indent=1) + "\n")
    if faults := [fault for row in rows for fault in row.faults()]:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
