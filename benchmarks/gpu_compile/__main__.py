"""``make gpu-compile`` runs this. It compiles the kernels for GPUs, and writes results/gpu_compile.json."""

from __future__ import annotations

import argparse
import itertools
import json
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.gpu_compile.pretence import Pretence
from benchmarks.gpu_compile.targets import TARGETS, Target
from benchmarks.gpu_compile.works import CELLS, WORKS, Work

_MOST_FUSED_LAUNCHES = 100


class _Row(NamedTuple):
    work: str
    gpu: str
    path: str
    jax: str
    cells: int
    launches: int
    most_launches: int | None
    host_syncs: int
    exact: bool
    # The most of any generated kernel.
    registers: int | None
    spilt_bytes: int | None

    def line(self) -> str:
        counts = [f"{'' if self.exact else '≥ '}{count:,}" for count in (self.launches, self.host_syncs)]
        sizes = ["" if x is None else f"{x:,}" for x in (self.registers, self.spilt_bytes)]
        return f"| {' | '.join([self.work, self.gpu, self.path, *counts, *sizes])} |"

    def faults(self) -> list[str]:
        may_wait = self.path == "xla" and "continuous" in self.work
        broken = {
            "the host waits inside the time loop": self.host_syncs > 0 and not may_wait,
            f"there are more than {self.most_launches} launches": self.launches > (self.most_launches or self.launches),
        }
        return [f"{self.work} ({self.gpu}, {self.path}): {fault}" for fault, found in broken.items() if found]


def _most_launches(work: Work, target: Target, path: str) -> int | None:
    if path == "fused":
        return _MOST_FUSED_LAUNCHES
    return work.most_launches if jax.__version__.startswith("0.10.") and target.name in ("A100", "H100") else None


def _row(work: Work, target: Target, path: str) -> _Row:
    card = Pretence(target)
    taken = card.run(work, path)
    return _Row(
        work=work.name,
        gpu=target.name,
        path=taken,
        jax=jax.__version__,
        cells=CELLS,
        launches=card.total.launches,
        most_launches=_most_launches(work, target, path if work.unrolls else "xla"),
        host_syncs=card.total.host_syncs,
        exact=card.total.exact,
        registers=max((x.registers for x in card.assemblies.values()), default=None),
        spilt_bytes=max((x.spilt_bytes for x in card.assemblies.values()), default=None),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpu", choices=TARGETS, nargs="+", default=list(TARGETS), help="by default, all")
    parser.add_argument("--path", choices=["fused", "xla"], default="fused")
    parser.add_argument("--only", default="", help="the works whose name holds this text")
    parser.add_argument("--output", type=Path, default=Path("results/gpu_compile.json"))
    options, rows = parser.parse_args(), []
    options.output.parent.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "The fused path cannot")
    print("| work | GPU | path | launches | waits | registers | bytes spilt |\n|---|---|---|--:|--:|--:|--:|")
    for work, name in itertools.product((work for work in WORKS if options.only in work.name), options.gpu):
        rows.append(_row(work, TARGETS[name], options.path))
        print(rows[-1].line(), flush=True)
        options.output.write_text(json.dumps([row._asdict() for row in rows], indent=1) + "\n")
    if faults := [fault for row in rows for fault in row.faults()]:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
