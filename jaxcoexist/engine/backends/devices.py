"""Devices, and how each kind wants its work cut and looped over."""

from __future__ import annotations

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
# XLA's older CPU emitters compile faster and vectorise worse, which suits this many cells.
_FEW_CELLS = 32


@dataclass(frozen=True)
class Loops:
    """How a kernel's loops over years are compiled."""

    # Years in one turn of the loop. The compiler fuses what it can of them.
    fuse: int = 1
    # Ask for a block's whole loop as one function, rather than one for each operation.
    as_one_function: bool = False
    # Leave the loop once every resident repeats itself.
    stop_early: bool = False
    # Compile the run's length in. A GPU's host must otherwise ask after every turn whether the loop goes on.
    counted: bool = False
    # The whole loop is one GPU launch, in which a year's variables never leave the registers.
    in_registers: bool = False
    # Avoid masked stores, which some processors take many times as long over.
    whole_stores: bool = False


@dataclass(frozen=True)
class Tuning:
    """The sizes that a kernel call may have. There are few, so that most grids reuse a compiled kernel."""

    # Rows when nothing is shared; rows and columns when something is.
    lone_rows: tuple[int, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    tile: int
    loops: Loops
    compiler_options: tuple[tuple[str, Any], ...]
    # Rows go in up to this many calls of one size before the next size is used.
    calls_a_size: int = 1
    # The bytes that one call may take. Without it, calls are sized for a CPU's caches by the kernel's weight.
    memory: int | None = None

    def options_for(self, cells: int) -> tuple[tuple[str, Any], ...]:
        few = bool(self.compiler_options) and cells <= _FEW_CELLS
        return self.compiler_options + (("xla_cpu_use_fusion_emitters", False),) * few


# On a CPU the arrays of a year should stay in the first two caches. Each core runs its own calls, so XLA is told
# not to split an operation between threads as well.
_CPU = Tuning(
    lone_rows=(1, 8, 32, 128, 512),
    rows=(1, 4, 32),
    columns=(16, 64, 256),
    tile=2**18,
    # The request for one function is undocumented, and has been seen to help only in this release.
    loops=Loops(as_one_function=jax.__version_info__[:2] == (0, 10), stop_early=True, whole_stores=True),
    compiler_options=(
        ("xla_backend_optimization_level", 1),
        ("xla_cpu_prefer_vector_width", 512),
        ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ),
    calls_a_size=4,
)
_ACCELERATOR_TILE = 2**22
# Spare cells are free until they fill the device, so small sizes lie far apart.
_ACCELERATOR_SIZES = (1, 16, 256, *(2**k for k in range(10, 23)))
# While the host takes one call's results, the device runs the next.
_CALLS_IN_FLIGHT = 2
# For a device that does not say how much memory it has.
_ASSUMED_MEMORY = 2**32


def tuning(platform: str, memory: int | None = None) -> Tuning:
    if platform == "cpu":
        return _CPU
    # Half of the memory is left to the user's own arrays and to the allocator's gaps.
    a_call = (memory or _ASSUMED_MEMORY) // 2 // _CALLS_IN_FLIGHT
    sizes, loops = _ACCELERATOR_SIZES, Loops(fuse=10, counted=True)
    return Tuning(sizes, sizes, sizes[1:], _ACCELERATOR_TILE, loops, (), memory=a_call)


def tuning_for(device: jax.Device) -> Tuning:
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


def named(name: str) -> list[jax.Device]:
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
    found = named(name)
    # With a thread to spare, a core is not idle while another thread holds the GIL.
    return max(cores(), len(found)) + 1 if found[0].platform == "cpu" else _CALLS_IN_FLIGHT * len(found)


@functools.cache
def _threads(purpose: str, count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix=f"jaxcoexist {purpose}")


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], purpose: str, count: int
) -> Iterator[Result]:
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


def one_ahead(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map``, which starts on the next item before it hands over a result, so that a GPU is never left idle."""
    running: collections.deque[Future[Result]] = collections.deque()
    for item in items:
        running.append(_threads("tiles", _CALLS_IN_FLIGHT).submit(function, item))
        if len(running) == _CALLS_IN_FLIGHT:
            yield running.popleft().result()
    yield from (future.result() for future in running)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
