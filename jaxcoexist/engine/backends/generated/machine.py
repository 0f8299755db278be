"""From LLVM's text to code that this processor runs."""

from __future__ import annotations

import ctypes
import functools
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import llvmlite.binding as llvm

from jaxcoexist.engine.backends.generated.printer import ARGUMENTS, Printed
from jaxcoexist.engine.backends.interface import UnsupportedError

Function = Callable[[int, int, int, int, int, int], None]
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, *[ctypes.c_int64] * 4)
# Subnormal numbers take a hundred times as long, so each call has them count as zero, as XLA does.
_FLUSHING = {
    "x86_64": """
        %mode = alloca i32
        call void @llvm.x86.sse.stmxcsr(ptr %mode)
        %usual = load i32, ptr %mode
        %flushing = or i32 %usual, 32832
        store i32 %flushing, ptr %mode
        call void @llvm.x86.sse.ldmxcsr(ptr %mode)
        {call}
        store i32 %usual, ptr %mode
        call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
    "aarch64": """
        %usual = call i64 @llvm.aarch64.get.fpcr()
        %flushing = or i64 %usual, 16777216
        call void @llvm.aarch64.set.fpcr(i64 %flushing)
        {call}
        call void @llvm.aarch64.set.fpcr(i64 %usual)""",
}
# LLVM's global context is not safe between threads.
LOCK = threading.RLock()


class Target(NamedTuple):
    triple: str
    cpu: str = ""
    features: str = ""

    @property
    def architecture(self) -> str:
        return self.triple.partition("-")[0].replace("arm64", "aarch64")

    @property
    def register_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(self.cpu, self.features, opt=2, jit=True)


@functools.cache
def host() -> Target:
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def object_code(functions: Mapping[str, Printed], target: Target) -> bytes:
    """An object file in which each function has the name of its key."""
    if target.architecture not in _FLUSHING:
        raise UnsupportedError(f"there is no generated code for {target.architecture} processors")
    parts = sorted(set().union(*(printed.declarations for printed in functions.values())))
    for name, printed in functions.items():
        body = _FLUSHING[target.architecture].format(call=f"call void @{name}_cells({ARGUMENTS})")
        parts.append(f"define void @{name}_cells({ARGUMENTS}) noinline nounwind {{\n{printed.body}\n}}")
        parts.append(f"define void @{name}({ARGUMENTS}) nounwind {{ {body}\n ret void }}")
    with LOCK:
        module = llvm.parse_assembly("\n".join(parts), context=llvm.create_context())
        module.verify()
        return target.machine().emit_object(module)


class Library:
    """Object code in memory. It is freed with this object."""

    def __init__(self, code: bytes, imports: frozenset[str]) -> None:
        with LOCK:
            llvm.check_jit_execution()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
            # LLVM would end the process at a name that it cannot find.
            if missing := sorted(name for name in imports if not llvm.address_of_symbol(name)):
                raise UnsupportedError(f"the C library here lacks {', '.join(missing)}")
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def function(self, name: str) -> Function:
        """It runs without Python's lock, so threads use all the cores."""
        with LOCK:
            return _SIGNATURE(self._engine.get_function_address(name))
