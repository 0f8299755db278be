"""Generated code on an NVIDIA card: the CPU's function with one lane, called by a thread for each row.

A thread works out its row's residents once, and then goes through the columns. The threads of a block share their
scratch memory as a vector's lanes do, so that neighbours read neighbouring addresses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxcoexist import _compat
from jaxcoexist.engine import compiling
from jaxcoexist.engine.backends.generated import kernel, printer, ptx
from jaxcoexist.engine.backends.generated.program import Program
from jaxcoexist.engine.backends.interface import Request, UnsupportedError
from jaxcoexist.numerics.arrays import Array, Tree

_THREADS = 64
# The columns lie in the card's main memory, so each pass over them takes more years than on a CPU.
_YEARS_A_PASS = 10
# A kernel's arguments may take 4 kB, and two are its own.
_MOST_BUFFERS = 510
_NAME = "cells"
_ENTRY = """
define ptx_kernel void @{name}(ptr noalias %sizes, {arguments}ptr noalias %all_scratch) nounwind {{
  %buffers = alloca [{count} x ptr]
  %columns = load i64, ptr %sizes
  %place_of_rows = getelementptr i64, ptr %sizes, i64 1
  %rows = load i64, ptr %place_of_rows
  %short_block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %short_thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = zext i32 %short_block to i64
  %thread = zext i32 %short_thread to i64
  %rows_before = mul i64 %block, {threads}
  %first_row = add i64 %rows_before, %thread
  %is_a_row = icmp slt i64 %first_row, %rows
  br i1 %is_a_row, label %work, label %done
work:
  {table}
  %columns_before = mul i64 %block, %columns
  %bytes_before = mul i64 %columns_before, {scratch}
  %scratch_of_block = getelementptr i8, ptr %all_scratch, i64 %bytes_before
  %scratch = getelementptr i64, ptr %scratch_of_block, i64 %thread
  %last_row = add i64 %first_row, 1
  call void @row({parameters})
  br label %done
done:
  ret void
}}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
"""


class Kernel(NamedTuple):
    ptx: str
    #: The bytes of scratch memory that a column needs in a block.
    scratch: int


class Code(NamedTuple):
    kernels: dict[str, Kernel]
    outputs: kernel.Outputs


def build(request: Request) -> Code:
    programs = kernel.programs(request, years_a_pass=_YEARS_A_PASS)
    return Code({name: _kernel(program) for name, program in programs.items()}, kernel.Outputs.of(request))


def _kernel(program: Program) -> Kernel:
    # An empty array has no address.
    used = [buffer.number for buffer in program.buffers if math.prod(buffer.shape)]
    if len(used) > _MOST_BUFFERS:
        raise UnsupportedError("it has more arrays than a GPU's kernel can be given")
    printed = printer.print_function(program, lanes=1, rows_a_slot=_THREADS)
    table = (f"%at{k} = getelementptr ptr, ptr %buffers, i64 {k}\n  store ptr %buffer{k}, ptr %at{k}" for k in used)
    entry = _ENTRY.format(
        name=_NAME,
        arguments="".join(f"ptr noalias %buffer{k}, " for k in used),
        count=len(program.buffers),
        threads=_THREADS,
        table="\n  ".join(table),
        scratch=printed.scratch,
        parameters=printer.ARGUMENTS,
    )
    row = f"define internal void @row({printer.ARGUMENTS}) alwaysinline nounwind {{\n{printed.body}\n}}"
    text = "\n".join([*sorted(printed.declarations), row, entry])
    return Kernel(ptx.assemble(text, printed.imports), printed.scratch)


class _Launch(NamedTuple):
    kernel: Kernel
    outputs: tuple[jax.ShapeDtypeStruct, ...]
    columns: int
    blocks: int


def launch(call: _Launch, inputs: list[jax.Array]) -> list[jax.Array]:
    scratch = jax.ShapeDtypeStruct((call.blocks, call.columns, call.kernel.scratch), np.uint8)
    outputs = [*(x for x in call.outputs if x.size), scratch]
    found = iter(_compat.launch_ptx(call.kernel.ptx, _NAME, inputs, outputs, blocks=call.blocks, threads=_THREADS))
    return [next(found) if x.size else jax.numpy.zeros(x.shape, x.dtype) for x in call.outputs]


class OnGpu(kernel.Generated):
    granule = 1

    def __init__(self, built: Code, card: jax.Device) -> None:
        super().__init__(built.outputs)
        self._kernels, self.home = built.kernels, card

    def _blank(self, shape: tuple[int, ...], dtype: np.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    def _call(self, name: str, inputs: list[Array], blanks: Tree, *, columns: int, rows: int) -> Tree:
        outputs, tree = jax.tree.flatten(blanks)
        call = _Launch(self._kernels[name], tuple(outputs), columns, blocks=math.ceil(rows / _THREADS))
        inputs = [kernel.whole_numbers([columns, rows]), *(x for x in inputs if x.size)]
        # Waiting keeps the progress bar true, and lets Ctrl-C end the work.
        return jax.tree.unflatten(tree, jax.block_until_ready(compiling.start(launch, call, inputs, self.home)))
