"""What an analysis asks the engine to compute."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax

from jaxcoexist.engine.backends import one_function
from jaxcoexist.engine.loop.run import Run
from jaxcoexist.engine.plan import Array, Inputs, Plan
from jaxcoexist.engine.schedule import Schedule

Finish = Callable[[Any, Plan, Schedule], dict[str, Array]]


@dataclass(frozen=True)
class Kernel:
    """``function(run, *arguments)`` is compiled. ``finish(raw, plan, schedule)`` then turns what it returned
    into named arrays that end in (column, row). On a CPU it does so with NumPy, since bookkeeping is slow to compile.

    Cells for which the result has a true ``"redo"`` are computed again: a map in log space, and a differential
    equation by an implicit method.
    """

    function: Callable[..., Any]
    finish: Finish = lambda raw, plan, schedule: raw
    arguments: tuple[Hashable, ...] = ()
    # Roughly the arrays that it holds for a cell, where the plain rate holds one.
    weight: int = 1
    log_space: bool = False
    differentiated: bool = False
    clamped: bool = False
    nudged: bool = True
    regular: bool = False
    # For kernels with too many terms to unroll.
    whole: bool = False
    # For kernels that need the distributions themselves, and not only the years drawn from them.
    own_draws: bool = False
    # For kernels that also need years that are independent of the real ones.
    unrelated: bool = False
    # For kernels that are one call of ``totals``, and pass on its ``"unfinished"`` rows.
    light: bool = False

    @property
    def finishes_on_device(self) -> bool:
        return getattr(self.finish, "takes_tracers", False)


class Program(NamedTuple):
    """All that is compiled in."""

    function: Callable[..., Any]
    arguments: tuple[Hashable, ...]
    plan: Plan
    # Whether to try all of it as one function, which compiles in half the time, and not only its inner loops.
    light: bool = False
    # The run's length and the kernel's ``finish``, unless they are left to the host.
    schedule: Schedule | None = None
    finish: Finish | None = None

    @classmethod
    def of(cls, kernel: Kernel, plan: Plan, schedule: Schedule) -> Program:
        program = cls(kernel.function, kernel.arguments, plan, kernel.light)
        if not plan.loops.counted:
            return program
        return program._replace(schedule=schedule, finish=kernel.finish if kernel.finishes_on_device else None)


def full_precision() -> AbstractContextManager[Any]:
    """A GPU would otherwise multiply float32 matrices in TF32, which keeps three digits."""
    return jax.default_matmul_precision("highest")


def execute(program: Program, inputs: Inputs) -> Any:
    inputs = inputs._replace(schedule=program.schedule or inputs.schedule)
    with full_precision():
        raw = _raw(program, inputs)
        return raw if program.finish is None else program.finish(raw, program.plan, inputs.schedule)


def _raw(program: Program, inputs: Inputs) -> Any:
    def work(plan: Plan) -> Any:
        return program.function(Run(plan, inputs), *program.arguments)

    plan = program.plan
    if not (program.light and plan.unrolled and plan.loops.as_one_function):
        return work(plan)
    within = replace(plan, loops=replace(plan.loops, as_one_function=False))
    return one_function.call(lambda: work(within), otherwise=lambda: work(plan))
