"""The back end as a kernel sees it: the cells of one call, their layout, and the way to loop over years."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxcoexist.engine.backends import one_function
from jaxcoexist.engine.backends.layout import Layout, Staged, Unrolled, Whole
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.symbolic.graph import ANY

Carry = TypeVar("Carry")
Result = TypeVar("Result")


class Cells:
    """A function of one cell takes its parameters first and its variables second."""

    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self._plan = plan
        self.layout: Layout = Unrolled() if plan.unrolled else Whole()
        self.columns, self.rows = np.broadcast_shapes((1, 1), *(value.shape for value in inputs.values))
        #: Whether every loop's number of turns must be known when it is compiled.
        self.counted = isinstance(inputs.schedule.blocks, int)
        #: Whether the caller may differentiate the run in reverse mode.
        self.reversible = self.counted and not plan.loops.counted

    def lift(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Run a function of one cell on every cell."""
        return self.layout.lift(function, self._bounds)

    def staged(self, function: Callable[..., Any], *arguments: Any) -> Staged:
        """The same in two stages: now what cells have in common, and later the rest."""
        return self.layout.staged(function, self._bounds, arguments)

    def _bounds(self, path: tuple[Any, ...]) -> tuple[float, float]:
        plan = self._plan
        if path[0].idx == 0:
            return (0, 0) if path[1].key in plan.zeros else plan.structure.form(path[1].key).bounds
        is_density = path[0].idx == 1 and path[1].key in ("N", *plan.structure.kind.populations)
        return (0, np.inf) if is_density and not plan.log_space else ANY

    def scan(
        self, year: Callable[[Carry, jax.Array], tuple[Carry, Any]], carry: Carry, count: int
    ) -> tuple[Carry, Any]:
        """``lax.scan`` over the years of a block."""
        fuse = self._plan.loops.fuse
        return self.as_one_function(lambda: lax.scan(year, carry, jax.numpy.arange(count), unroll=fuse))

    def stored_whole(self, carry: Carry, year: jax.Array) -> Carry:
        """The same numbers, plus a zero that the compiler cannot see.

        Without it, a ``where`` that may keep what a loop carries is compiled to a masked store.
        """
        if not self._plan.loops.whole_stores:
            return carry
        return jax.tree.map(lambda x: x + (year < 0).astype(x.dtype), carry)

    def as_one_function(self, work: Callable[[], Result]) -> Result:
        """Do some work with no return to XLA's runtime between its operations, where the back end can."""
        return one_function.call(work) if self._plan.loops.as_one_function and self._plan.unrolled else work()
