"""Compile a function once for its static argument and shapes, and keep it in memory and on disk."""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoexist.engine import activity
from jaxcoexist.engine.backends import cache, moving

Options = tuple[tuple[str, Any], ...]
# For a function that runs so briefly that compiling it is all the cost.
HASTY: Options = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
_KEPT_IN_MEMORY = 512
_LOOKUP = threading.Lock()


class _Job(NamedTuple):
    function: Callable[[Any, Any], Any]
    static: Hashable
    tree: Any
    types: tuple[tuple[tuple[int, ...], str], ...]
    options: Options
    x64: bool


@dataclasses.dataclass
class _Slot:
    """A kernel on each device of one kind. Threads that want it wait for the one that compiles it."""

    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    kernels: dict[jax.Device, jax.stages.Compiled] = dataclasses.field(default_factory=dict)


@functools.lru_cache(maxsize=_KEPT_IN_MEMORY)
def _slot(job: _Job, device_kind: str) -> _Slot:
    return _Slot()


def _ready(
    function: Callable[[Any, Any], Any], static: Hashable, arrays: Any, options: Options, device: jax.Device
) -> tuple[jax.stages.Compiled, list[np.ndarray]]:
    """The compiled function, and its arguments."""
    leaves, tree = jax.tree.flatten(arrays)
    leaves = [np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype)) for x in leaves]
    types = tuple((x.shape, x.dtype.name) for x in leaves)
    job = _Job(function, static, tree, types, options, jax.dtypes.canonicalize_dtype(float) == np.float64)
    with _LOOKUP:
        slot = _slot(job, device.device_kind)
    with slot.lock:
        if device not in slot.kernels:
            elsewhere = next(iter(slot.kernels.values()), None)
            slot.kernels[device] = (elsewhere and moving.moved(elsewhere, device)) or _fetch(job, device)
        return slot.kernels[device], leaves


def run(
    function: Callable[[Any, Any], Any], static: Hashable, arrays: Any, options: Options, device: jax.Device
) -> Any:
    """``function(static, arrays)`` on a device, with its results in NumPy."""
    kernel, leaves = _ready(function, static, arrays, options, device)
    with jax.default_device(device):
        results = kernel(*leaves)
    # A GPU's copies are started together, so that the host waits once.
    return jax.tree.map(np.asarray, results) if device.platform == "cpu" else jax.device_get(results)


def memory(
    function: Callable[[Any, Any], Any], static: Hashable, arrays: Any, options: Options, device: jax.Device
) -> int:
    """The bytes that the same ``run`` needs on the device, by the compiler's own account; 0 if it gives none."""
    return bytes_needed(_ready(function, static, arrays, options, device)[0])


def bytes_needed(kernel: jax.stages.Compiled) -> int:
    found = kernel.memory_analysis()
    return found.argument_size_in_bytes + found.temp_size_in_bytes + found.output_size_in_bytes if found else 0


def run_once(function: Callable[[Any, Any], Any], static: Hashable, arrays: Any) -> Any:
    """``run`` for a small piece of work, which may be wanted while something else is being traced."""
    with jax.core.eval_context():
        return run(function, static, arrays, HASTY, _host())


def _host() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def _fetch(job: _Job, device: jax.Device) -> jax.stages.Compiled:
    try:
        name = cache.key(_spell((job.function, job.static, str(job.tree), job.types, job.options)), device)
    except _NotPortableError:
        name = None
    if name and (kernel := cache.load(name, device)) is not None:
        return kernel
    with activity.doing("compiling"), jax.default_device(device), jax.disable_jit(False):
        flat = jax.jit(lambda *leaves: job.function(job.static, job.tree.unflatten(leaves)))
        lowered = flat.lower(*(jax.ShapeDtypeStruct(*kind) for kind in job.types))
        kernel = _compile(lowered, job.options)
    # A call into LAPACK or Python needs set-up that happens only while lowering. A Triton kernel is compiled in.
    if name and (text := lowered.as_text()).count("custom_call") == text.count("xla.gpu.triton"):
        cache.save(name, kernel)
    return kernel


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        # The options only add speed, and XLA's come and go between releases.
        known = tuple(option for option in options if option[0] not in str(error))
        if known == options:
            raise
        return _compile(lowered, known)


class _NotPortableError(Exception):
    """Something has no name that would mean the same in another process."""


def _spell(thing: Any) -> str:
    """Text that differs whenever a static argument would compile differently."""
    if hasattr(thing, "spelling"):
        return _spell(thing.spelling() or object())
    if thing is None or isinstance(thing, str | int | float | np.generic):
        return repr(thing)
    if isinstance(thing, tuple):
        return f"({', '.join(map(_spell, thing))})"
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return _spell((type(thing), *(getattr(thing, field.name) for field in dataclasses.fields(thing))))
    name = f"{getattr(thing, '__module__', '')}.{getattr(thing, '__qualname__', '<unnamed>')}"
    # The cache's key covers this package's source, and nobody else's.
    if not name.startswith("jaxcoexist.") or "<" in name:
        raise _NotPortableError
    return name
