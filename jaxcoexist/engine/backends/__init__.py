"""The two back ends, and the choice between them. ``interface`` says what both do."""

from __future__ import annotations

import functools
import threading
import warnings

import jax
from jax.extend.core import ClosedJaxpr

from jaxcoexist.engine import cache, devices, progress
from jaxcoexist.engine.backends import approval, plain, trial
from jaxcoexist.engine.backends.interface import Compiled, Process, Request, Span, UnsupportedError
from jaxcoexist.engine.settings import Settings
from jaxcoexist.numerics import jaxprs
from jaxcoexist.numerics.arrays import Tree
from jaxcoexist.numerics.interpreter import operations

# Beyond so many operations a step, generated code takes longer to compile than it saves, on few cells and on many.
_MOST_FOR_FEW, _MOST_FOR_MANY, _MOST_OF_ALL = 5000, 30_000, 100_000
# But XLA takes as long over one operation on arrays as LLVM does over this many on scalars.
_SCALARS_AN_ARRAY = 15
# Each GPU has a thread, and they would all compile the same code.
_LOCK = threading.RLock()


def prepare(process: Process, fixed: Tree, span: Span, settings: Settings, *, bulk: int, is_audited: bool) -> Compiled:
    """The process, compiled for arrays like these.

    ``bulk`` is the size of the largest array in one cell. Only a model whose graph ``is_audited`` is taken apart.
    """
    request, device = Request.of(process, fixed, span), devices.named(settings.device)[0]
    on_card = devices.is_accelerator(device)
    if settings.path == "fused" or (settings.path == "auto" and (not on_card or approval.has_passed(device))):
        with _LOCK:
            found = _refusal(device, is_audited=is_audited) or _generated(
                request, _most_operations(settings), device if on_card else None
            )
            fault = on_card and not isinstance(found, str) and trial.fault(found, request, fixed, span, device)
        if not (fault or isinstance(found, str)):
            settings.paths_taken.add("fused")
            return found
        if fault or settings.path == "fused":
            reason = fault or found
            warnings.warn(f"The fused path cannot be used, because {reason}. The plain path is used.", stacklevel=2)
    settings.paths_taken.add("xla")
    return plain.Plain(request, device, rows_a_call=plain.rows_a_call(fixed, bulk, device), may_take_apart=is_audited)


def _refusal(device: jax.Device, *, is_audited: bool) -> str | None:
    if devices.is_accelerator(device) and not devices.is_nvidia(device):
        return "it serves only a CPU or an NVIDIA card"
    return None if is_audited else "the equations gave other numbers when they were taken apart"


def _most_operations(settings: Settings) -> int:
    return _MOST_OF_ALL if settings.path == "fused" else _MOST_FOR_MANY if settings.many_cells else _MOST_FOR_FEW


def _is_too_large(function: ClosedJaxpr, most_operations: int) -> bool:
    on_arrays = sum(1 for equation in function.eqns for _ in jaxprs.nested(equation))
    return operations(function) > min(max(most_operations, _SCALARS_AN_ARRAY * on_arrays), _MOST_OF_ALL)


@functools.lru_cache(maxsize=64)
def _generated(request: Request, most_operations: int, card: jax.Device | None) -> Compiled | str:
    """Or the reason why there is none."""
    try:
        # LLVM is loaded only when it is needed, and a machine may refuse to load it, or to run what it makes.
        from jaxcoexist.engine.backends.generated import cpu, gpu

        def build() -> cpu.Code | gpu.Code | str:
            with progress.doing("compiling"):
                traced = request.traced()
                if any(_is_too_large(x, most_operations) for x in (traced.start, traced.step, traced.close)):
                    return "a year has so many operations that it would be slow to compile"
                try:
                    return gpu.build(request) if card else cpu.build(request)
                except UnsupportedError as reason:
                    return str(reason)

        code = cache.kept(("generated", request, most_operations, bool(card)), devices.host(), build)
        if isinstance(code, str):
            return code
        return cpu.OnCpu(code) if isinstance(code, cpu.Code) else gpu.OnGpu(code, card)
    except (ImportError, OSError, UnsupportedError) as error:
        return f"this machine cannot run generated code ({error})"
