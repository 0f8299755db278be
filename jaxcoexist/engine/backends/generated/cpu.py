"""Generated code on a CPU: rows in vector lanes, on all the cores."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxcoexist.engine.backends import threads
from jaxcoexist.engine.backends.generated import kernel, machine, printer
from jaxcoexist.engine.backends.interface import Request
from jaxcoexist.numerics.arrays import Tree

# A small step is a chain of operations that wait for each other, so the processor is given several chains at once.
# These are the most nodes for two chains, and for four.
_SMALL_PROGRAMS = (1500, 750)
_CACHE_LINE = 64
_YEARS_A_PASS = 4


class Code(NamedTuple):
    """All that is needed to run a process, in a form that can be kept on disk."""

    code: bytes
    imports: frozenset[str]
    lanes: int
    #: The bytes of scratch memory that a column needs.
    scratch: int
    outputs: kernel.Outputs


def build(request: Request, target: machine.Target | None = None) -> Code:
    target, programs = target or machine.host(), kernel.programs(request, years_a_pass=_YEARS_A_PASS)
    registers = 2 ** sum(len(programs["advance"].nodes) <= most for most in _SMALL_PROGRAMS)
    lanes = registers * target.register_bytes // np.dtype(request.precision).itemsize
    printed = {name: printer.print_function(x, lanes=lanes, rows_a_slot=lanes) for name, x in programs.items()}
    return Code(
        code=machine.object_code(printed, target),
        imports=frozenset().union(*(function.imports for function in printed.values())),
        lanes=lanes,
        scratch=max(function.scratch for function in printed.values()),
        outputs=kernel.Outputs.of(request),
    )


class OnCpu(kernel.Generated):
    home = None

    def __init__(self, built: Code) -> None:
        super().__init__(built.outputs)
        self._scratch, self.granule = built.scratch, built.lanes
        self._library = machine.Library(built.code, built.imports)
        self._functions = {name: self._library.function(name) for name in ("start", "advance")}

    def _blank(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return np.empty(shape, dtype)

    def _call(self, name: str, inputs: list[np.ndarray], blanks: Tree, *, columns: int, rows: int) -> Tree:
        if rows % self.granule:
            raise ValueError(f"The rows must be a multiple of {self.granule}, but there are {rows}.")
        buffers = [*map(np.ascontiguousarray, inputs), *jax.tree.leaves(blanks)]
        addresses = np.array([x.ctypes.data for x in buffers], np.uintp)

        # A thread that outlives a second Ctrl-C must keep the arrays that it writes to alive.
        def run(part: range, alive: list[np.ndarray] = buffers) -> None:
            scratch = np.empty(columns * self._scratch + _CACHE_LINE, np.uint8)
            aligned = scratch.ctypes.data + -scratch.ctypes.data % _CACHE_LINE
            self._functions[name](addresses.ctypes.data, aligned, columns, rows, part.start, part.stop)

        threads.each(run, threads.shares(rows, self.granule) if name == "advance" else [range(rows)])
        return blanks
