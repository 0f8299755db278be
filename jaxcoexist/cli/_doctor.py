"""``jaxcoexist doctor``: check each path on each kind of device, and print a report in Markdown."""

from __future__ import annotations

import platform
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

import jaxcoexist as jc
from jaxcoexist.contract.model import Model
from jaxcoexist.engine import approval, devices, threads

# Fixed, so that no cell is run on and every device does the same work.
_RUN: dict[str, Any] = {"burn_in": 1000, "steps": 10_000, "invaders": 1, "progress": False}
# The side of the grid that is compared with the CPU.
_SMALL_SIDE = 16
_REFERENCE_CELLS = 4
# Chaos sends two paths different ways, so this share of the statuses may differ, and rates by so many errors.
_BY_CHANCE, _ERRORS = 0.25, 5


class _Case(NamedTuple):
    name: str
    model: Model
    ranges: dict[str, tuple[float, float]]
    # Sides of planes that keep each kind of device busy for a moment.
    cpu_side: int
    gpu_side: int

    def over(self, side: int) -> dict[str, np.ndarray]:
        return {name: np.linspace(*ends, side) for name, ends in self.ranges.items()}


class _Row(NamedTuple):
    device: str
    path: str
    plane: str
    against_reference: str = ""
    against_cpu: str = ""
    first_call: str = ""
    cells_a_second: str = ""

    @property
    def failed(self) -> bool:
        return any(text.startswith("FAILED") for text in self)


def _cases() -> list[_Case]:
    plants = jc.models.SeedPredation(G=0.5, Y=[30, 50], s=[0.8, 0.4], a=1, sp=0.5)
    annuals = jc.models.BevertonHolt(G=jc.env.Beta(2, 2), Y=[5, 6], s=0.8, alpha=1)
    seasonal = jc.models.LotkaVolterra(r=jc.env.Periodic([1, 1], 0.5, period=10), alpha=[[1, 0.5], [0.8, 1]])
    return [
        _Case("shared", plants, {"Y1": (5, 100), "Y2": (5, 100)}, 256, 2048),
        _Case("unshared, random", annuals, {"Y2": (4, 8), "s2": (0.5, 0.9)}, 64, 512),
        _Case("differential equation", seasonal, {"alpha[1,2]": (0.2, 2), "alpha[2,2]": (0.5, 2)}, 16, 256),
    ]


def _setting() -> Iterator[str]:
    yield f"- jaxcoexist {jc.__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield f"- {approval.versions()}"
    yield f"- cpu: {platform.machine()}, {threads.cores()} cores"
    for number, device in enumerate(_gpus()):
        memory = (device.memory_stats() or {}).get("bytes_limit", 0) / 1e9
        runtime = " ".join(device.client.platform_version.split())
        yield f"- gpu:{number}: {device.device_kind}, {memory:.0f} GB for JAX, {runtime}"
    if not _gpus():
        yield "- JAX finds no GPU."


def _gpus() -> list[jax.Device]:
    try:
        return devices.named("gpu")
    except ValueError:
        return []


def _timed(case: _Case, side: int, options: dict[str, Any]) -> tuple[xr.Dataset, float]:
    start = time.perf_counter()
    return jc.sweep(case.model, case.over(side), **options), time.perf_counter() - start


def _against_reference(case: _Case, side: int, options: dict[str, Any]) -> str:
    check = jc.verify(case.model, case.over(side), cells=_REFERENCE_CELLS, **options)
    agreeing = int((check.verdict == check.verdict.attrs["flag_meanings"].split().index("agrees")).sum())
    if check.attrs["disagreements"] or not agreeing:
        return f"FAILED: {agreeing} of {check.verdict.size} rates agree"
    return f"{agreeing} rates agree"


def _against_cpu(case: _Case, result: xr.Dataset) -> str:
    part = result.isel({name: slice(None, None, result.sizes[name] // _SMALL_SIDE) for name in case.ranges})
    on_cpu = jc.sweep(case.model, {name: part[name].values for name in case.ranges}, device="cpu", path="xla", **_RUN)
    changed = part.status != on_cpu.status
    if changed.mean() > _BY_CHANCE:
        return f"FAILED: {changed.sum().item()} of {changed.size} statuses differ from the plain path's"
    gap = abs(part.rate - on_cpu.rate)
    if not (changed | (on_cpu.status != 0) | (gap <= _ERRORS * np.hypot(part.rate_se, on_cpu.rate_se))).all():
        return f"FAILED: rates differ from the plain path's by up to {gap.max().item():.2g}"
    return f"{part.rate.size} rates agree"


def _examine(device: str, path: str, case: _Case) -> _Row:
    side = case.cpu_side if device == "cpu" else case.gpu_side
    row = _Row(device, path, f"{case.name}, {side} x {side}")
    options = _RUN | {"device": device, "path": path}
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result, first = _timed(case, side, options)
            if refusals := {str(one.message) for one in caught if "fused path" in str(one.message)}:
                return row._replace(against_reference=f"FAILED: {' '.join(sorted(refusals))}")
            return row._replace(
                first_call=f"{first:.1f} s",
                cells_a_second=f"{side**2 / _timed(case, side, options)[1]:,.0f}",
                against_reference=_against_reference(case, side, options),
                against_cpu="" if (device, path) == ("cpu", "xla") else _against_cpu(case, result),
            )
    except Exception as error:
        return row._replace(against_reference=f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:200]}")


def _printed(device: str, path: str) -> list[_Row]:
    rows = []
    for case in _cases():
        rows.append(_examine(device, path, case))
        print(f"| {' | '.join(rows[-1])} |", flush=True)
    return rows


def _approve(name: str, card: jax.Device) -> tuple[list[_Row], str]:
    """The rows of a card's fused path, and what follows from them."""
    # First, since a fault may end this process.
    approval.forget(card)
    rows = _printed(name, "fused")
    if any(row.failed for row in rows):
        return rows, f"On the {card.device_kind}, path='auto' will not use the fused path."
    if approval.record(card):
        return rows, f"On the {card.device_kind}, path='auto' will use the fused path until a version changes."
    return rows, f"The {card.device_kind} passed, but the cache is off or read-only. Ask for path='fused' yourself."


def doctor() -> None:
    print(*_setting(), sep="\n", end="\n\n")
    print("| device | path | plane | against the reference | against the CPU | first call | cells a second |")
    print("|---" * len(_Row._fields) + "|", flush=True)
    # One GPU of each kind speaks for the others.
    cards = {devices.device_name(card): card for card in {one.device_kind: one for one in _gpus()[::-1]}.values()}
    routes = [("cpu", "xla"), ("cpu", "fused"), *((name, "xla") for name in cards)]
    rows, verdicts = [row for route in routes for row in _printed(*route)], []
    for name, card in cards.items():
        if devices.is_nvidia(card):
            own, verdict = _approve(name, card)
            rows += own
            verdicts.append(verdict)
    print(f"\nA cell is one invader for {_RUN['burn_in'] + _RUN['steps']:,} units of time, in float64.", *verdicts)
    if failed := sum(row.failed for row in rows):
        raise RuntimeError(f"{failed} of {len(rows)} checks failed. Please report the table, and avoid those paths.")
    print("No check failed.")
