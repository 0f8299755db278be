"""Every use of JAX that is private, experimental or differs between its releases."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


def _warn(consequence: str) -> None:
    warnings.warn(f"With JAX {jax.__version__}, {consequence}", RuntimeWarning, stacklevel=3)


def closed(traced: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """Before JAX 0.11 a jaxpr and its constants were two types, and primitives held either."""
    return traced if isinstance(traced, ClosedJaxpr) else ClosedJaxpr(traced, ())


def has_started() -> bool:
    """Whether JAX has a back end, with its threads."""
    try:
        from jax._src.xla_bridge import _backends
    except ImportError:
        _warn("an analysis in a forked process may hang. Start workers by spawn.")
        return False
    return bool(_backends)


def scan_sizes(scan: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many of the next are carried."""
    if "num_carry" in scan.params:
        return scan.params["num_consts"], scan.params["num_carry"]
    constants, carried, _ = scan.params["ft_in"].unpack()
    return len(constants), len(carried)


@functools.cache
def copy_arrays_when(wanted: Callable[[], bool]) -> None:
    """While ``wanted()``, have JAX convert a copy of each NumPy array, so that it finds no earlier conversion."""
    try:
        from jax._src import dtypes

        convert = dtypes.canonicalize_value
    except (ImportError, AttributeError):
        _warn("an array that a model's equations capture may be read as it was before you changed it in place.")
        return

    def convert_a_copy(x: object) -> object:
        return convert(x.copy() if type(x) is np.ndarray and wanted() else x)

    dtypes.canonicalize_value = convert_a_copy  # type: ignore[assignment]


# Each core runs its own calls, so XLA is told not to split an operation between threads as well.
_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_HASTY_OPTIONS = {"xla_backend_optimization_level": 0}


def compile_for(lowered: jax.stages.Lowered, device: jax.Device, *, hasty: bool) -> jax.stages.Compiled:
    """XLA's options only add speed, and come and go between releases."""
    options: dict[str, Any] = {} if device.platform != "cpu" else _HASTY_OPTIONS if hasty else _CPU_OPTIONS
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        if not any(name in str(error) for name in options):
            raise
    _warn("some options of the compiler are gone, so the plain path may be slower.")
    return lowered.compile()


@functools.cache
def quick_compiling() -> dict[str, bool] | None:
    """For a CPU. Compiling outlasts a thousand refits, and XLA's older emitters halve it where they exist."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jax.numpy.negative, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def serialized(compiled: jax.stages.Compiled) -> object | None:
    """Something that can be pickled, or None."""
    try:
        from jax.experimental.serialize_executable import serialize

        return serialize(compiled)
    except ImportError:
        _warn("XLA's compiled code cannot be kept on disk, so each process compiles it anew.")
    except (ValueError, TypeError, NotImplementedError, jax.errors.JaxRuntimeError):
        pass
    return None


def executable_from(kept: object, device: jax.Device) -> jax.stages.Compiled | None:
    """The inverse of ``serialized``. Any failure costs only a compilation."""
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        return deserialize_and_load(*kept, backend=device.client, execution_devices=[device])  # type: ignore[misc]
    return None


def launch_ptx(
    ptx: str,
    name: str,
    inputs: Sequence[jax.Array],
    outputs: Sequence[jax.ShapeDtypeStruct],
    *,
    blocks: int,
    threads: int,
) -> Sequence[jax.Array]:
    """The kernel gets a pointer to each input and output. If XLA drops this call, a kernel's trial fails and warns."""
    sizes = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "block_x": threads, "block_y": 1, "block_z": 1}
    numbers = {key: np.int32(size) for key, size in (sizes | {"shared_mem_bytes": 0}).items()}
    call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", outputs)
    return call(*inputs, name=name, kernel_type="ptx", kernel_data=ptx, **numbers)
