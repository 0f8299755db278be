"""Cards that are not there. A GPU's kernel is compiled for this machine, and run one thread at a time."""

import contextlib
import ctypes.util
import functools
import itertools
import re
from dataclasses import dataclass
from unittest import mock

import jax
import llvmlite.binding as llvm
import numpy as np

from jaxcoexist import _compat
from jaxcoexist.engine import compiling, devices
from jaxcoexist.engine.backends.generated import gpu, machine, ptx

CARD, TWO_CARDS = "cpu:1", "cpu:1,2"
GARBAGE, GUARD = 0xA5, 64
MATHS = ctypes.CDLL(ctypes.util.find_library("m"))


@functools.lru_cache(maxsize=64)
def for_this_machine(text, name):
    text = re.sub(r"declare i32 @llvm\.nvvm.*", "", text)
    text = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", text)
    text = text.replace(f"ptx_kernel void @{name}(", f"void @{name}(i32 %ctaid, i32 %tid, ")
    with machine.LOCK:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine.host().machine())
        engine.finalize_object()
        return engine, engine.get_function_address(name)


@contextlib.contextmanager
def keeping_subnormals():
    mode = ctypes.create_string_buffer(256)
    MATHS.fegetenv(mode)
    MATHS.fesetenv(ctypes.c_void_p(-1))
    yield
    MATHS.fesetenv(mode)


def launch(text, name, inputs, outputs, *, blocks, threads):
    """It fails if a thread writes past an array, or if two of a sample use the same scratch memory."""
    memory = [np.full(x.size * x.dtype.itemsize + GUARD, GARBAGE, np.uint8) for x in outputs]
    arrays, scratch = [*map(np.ascontiguousarray, inputs), *memory], memory[-1]
    engine, address = for_this_machine(text, name)
    kernel = ctypes.CFUNCTYPE(None, ctypes.c_int32, ctypes.c_int32, *[ctypes.c_void_p] * len(arrays))(address)
    addresses, users = [x.ctypes.data for x in arrays], np.zeros(len(scratch), int)
    with keeping_subnormals():
        for block, thread in itertools.product(range(blocks)[::-1], range(threads)):
            if is_watched := block < 2 and thread in (0, 1, threads - 1):
                scratch[:-GUARD] = GARBAGE
            kernel(block, thread, *addresses)
            users += is_watched and scratch != GARBAGE
    assert engine
    assert users.max() <= 1
    assert all((x[-GUARD:] == GARBAGE).all() for x in memory)
    return [x[:-GUARD].view(kind.dtype).reshape(kind.shape) for x, kind in zip(memory, outputs, strict=True)]


@dataclass
class Traffic:
    launches: int = 0
    bytes_back: int = 0
    cards: frozenset = frozenset()


@contextlib.contextmanager
def cards(*, least_work=0):
    """Every CPU device but the first is then an NVIDIA card, which takes work of this many numbers."""
    traffic, start, fetch = Traffic(), compiling.start, jax.device_get

    def started(function, static, arrays, device, **options):
        if function is not gpu.launch:
            return start(function, static, arrays, device, **options)
        traffic.launches += 1
        traffic.cards |= {device.id}
        return jax.device_put(function(static, arrays), device)

    def fetched(arrays):
        on_cards = (x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array) and x.device.id)
        traffic.bytes_back += sum(x.nbytes for x in on_cards)
        return fetch(arrays)

    with (
        mock.patch.multiple(devices, is_accelerator=lambda x: x.id > 0, is_nvidia=lambda x: True),
        mock.patch.object(devices, "_FILLS_A_CARD", least_work),
        mock.patch.object(ptx, "assemble", lambda text, imports: text),
        mock.patch.object(_compat, "launch_ptx", launch),
        mock.patch.object(compiling, "start", started),
        mock.patch.object(jax, "device_get", fetched),
    ):
        yield traffic
