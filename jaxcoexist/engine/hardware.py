"""Devices, and how much work each is given at a time."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax


@dataclass(frozen=True)
class Tuning:
    """Sizes of one kernel call, for a model and an analysis of unit weight."""

    # Rows when nothing is shared; rows and columns when something is.
    lone_rows: int
    rows: int
    columns: int
    fuse: int
    tile: int
    compiler_options: tuple[tuple[str, Any], ...]

    def options_for(self, cells: int) -> tuple[tuple[str, Any], ...]:
        # XLA's older CPU emitters compile faster and vectorise worse, which suits a handful of cells.
        few = bool(self.compiler_options) and cells <= 32
        return self.compiler_options + (("xla_cpu_use_fusion_emitters", False),) * few


# On a CPU the arrays of a year should stay in the first two caches. A GPU needs enough cells to fill it,
# and several years in one launch.
# Each core runs its own calls, so XLA is told not to split an operation between threads as well.
_CPU_OPTIONS = (("xla_cpu_prefer_vector_width", 512), ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"))
_CPU = Tuning(1024, 128, 256, 1, 2**18, _CPU_OPTIONS)
_ACCELERATOR = Tuning(2**20, 2**12, 2**10, 10, 2**22, ())
# Batch sums, a block of variables and working space, generously.
_BYTES_A_CELL = 4096


def tuning(platform: str, memory: int | None = None) -> Tuning:
    if platform == "cpu":
        return _CPU
    shrink = 1
    while memory and _ACCELERATOR.tile // shrink * _BYTES_A_CELL > memory // 2 and shrink < 2**10:
        shrink *= 2
    full = _ACCELERATOR
    return Tuning(full.lone_rows // shrink, full.rows // shrink, full.columns, full.fuse, full.tile, ())


def tuning_for(device: Any) -> Tuning:
    return tuning(device.platform, (device.memory_stats() or {}).get("bytes_limit"))


def device_name(device: Any) -> str:
    """A device argument as text that means the same in another process: "cpu", "gpu" or "gpu:0,1"."""
    if device is None:
        return jax.default_backend()
    if isinstance(device, str):
        return device.lower()
    chosen = list(device) if isinstance(device, list | tuple) else [device]
    if not chosen or not all(isinstance(one, jax.Device) for one in chosen):
        raise TypeError(f"device must be 'cpu', 'gpu', a JAX device or a list of them, but got {device!r}.")
    local = jax.local_devices(backend=chosen[0].platform)
    return f"{chosen[0].platform}:{','.join(str(local.index(one)) for one in chosen)}"


def devices(name: str) -> list[Any]:
    platform, _, numbers = name.partition(":")
    try:
        found = jax.local_devices(backend=platform)
    except RuntimeError:
        cure = 'Install the CUDA build with pip install ".[cuda]", or use' if platform in ("gpu", "cuda") else "Use"
        raise ValueError(
            f"device={name!r} was asked for, but JAX finds no {platform.upper()} here. {cure} device='cpu'."
        ) from None
    try:
        return [found[int(number)] for number in numbers.split(",")] if numbers else found
    except (IndexError, ValueError):
        raise ValueError(f"device={name!r} does not exist; there are {len(found)}, numbered from 0.") from None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes(name: str) -> int:
    """How many kernel calls run at once."""
    found = devices(name)
    return max(cores(), len(found)) if found[0].platform == "cpu" else len(found)


@functools.cache
def _threads(purpose: str, count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix=f"jaxcoexist {purpose}")


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any], purpose: str, count: int) -> Iterator[Any]:
    """``map`` on threads, because JAX may already have started with one CPU device, and it releases the GIL.

    Work for one ``purpose`` may wait on work for another, but not on its own.
    """
    try:
        yield from _threads(purpose, count).map(function, items)
    except KeyboardInterrupt:
        # Drop the queued kernel calls too, so that the threads that wait on them stop.
        _threads("kernels", count).shutdown(wait=False, cancel_futures=True)
        _threads.cache_clear()
        raise


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
