"""Compile a function with XLA once for its static argument and shapes, and keep it in memory and on disk."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcoexist import _compat
from jaxcoexist.engine import cache, devices, progress
from jaxcoexist.numerics.arrays import Tree

Static = TypeVar("Static", bound=Hashable)
# One thread compiles at a time, so that the threads of a call do not each compile the same code.
_LOCK = threading.RLock()


class _Job(NamedTuple):
    function: Callable[..., object]
    static: Hashable
    tree: PyTreeDef
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]
    x64: bool
    # For a function that runs so briefly that compiling it is all the cost.
    hasty: bool


def start(
    function: Callable[[Static, Tree], Tree],
    static: Static,
    arrays: Tree,
    device: jax.Device,
    *,
    hasty: bool = False,
) -> Tree:
    """``function(static, arrays)``, whose results stay on the device and may not be ready yet."""
    leaves, tree = jax.tree.flatten(arrays)
    leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
    types = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
    job = _Job(function, static, tree, types, jax.dtypes.canonicalize_dtype(float) == np.float64, hasty)
    with _LOCK:
        compiled = _compiled(job, device)
    with jax.default_device(device):
        return compiled(*leaves)


def run(function: Callable[[Static, Tree], Tree], static: Static, arrays: Tree, device: jax.Device) -> Tree:
    """The same, with the results in NumPy."""
    return jax.device_get(start(function, static, arrays, device))


def run_once(function: Callable[[Static, Tree], Tree], static: Static, arrays: Tree) -> Tree:
    """``run`` for a small piece of work, which may be wanted while something else is being traced."""
    with jax.core.eval_context():
        return jax.device_get(start(function, static, arrays, devices.host(), hasty=True))


@functools.lru_cache(maxsize=64)
def _compiled(job: _Job, device: jax.Device) -> jax.stages.Compiled:
    name = cache.key(job, device)
    if (kept := cache.load(name)) and (compiled := _compat.executable_from(kept, device)):
        return compiled
    with progress.doing("compiling"), jax.default_device(device), jax.disable_jit(False):
        flat = jax.jit(lambda *leaves: job.function(job.static, job.tree.unflatten(leaves)))
        lowered = flat.lower(*(jax.ShapeDtypeStruct(*kind) for kind in job.types))
        compiled = _compat.compile_for(lowered, device, hasty=job.hasty)
    # A call into LAPACK or Python needs set-up that happens only while lowering.
    if name and "custom_call" not in lowered.as_text():
        cache.save(name, _compat.serialized(compiled))
    return compiled
