"""Hold a GPU's new kernel to the plain back end on the CPU, for a few cells and years."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxcoexist.engine import cache, devices
from jaxcoexist.engine.backends.interface import Compiled, Request, Span
from jaxcoexist.engine.backends.plain import Plain
from jaxcoexist.numerics.arrays import Tree, of_rows

_ROWS, _COLUMNS = 4, 3
# More than one pass over the columns, and too few for chaos to magnify rounding.
_STEPS = 12
_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}


@dataclass(frozen=True)
class _Trial:
    compiled: Compiled
    request: Request
    fixed: Tree = field(compare=False)
    span: Span = field(compare=False)

    def results(self, compiled: Compiled) -> list[np.ndarray]:
        columns = max(x.shape[-2] for x in jax.tree.leaves(self.fixed))
        first = compiled.start(self.fixed, columns=columns, rows=_ROWS)
        # A solver's pace, in the later carry, hangs on rounding.
        _, records, summaries = compiled.advance(first, self.fixed, self.span)
        return jax.tree.leaves(jax.device_get((first, records, summaries)))

    def agrees(self) -> bool:
        plain, tolerance = Plain(self.request, devices.host(), rows_a_call=_ROWS), _TOLERANCE[self.request.precision]
        pairs = zip(self.results(self.compiled), self.results(plain), strict=True)
        return all(np.allclose(x, y, rtol=tolerance, atol=tolerance, equal_nan=True) for x, y in pairs)


def fault(compiled: Compiled, request: Request, fixed: Tree, span: Span, card: jax.Device) -> str | None:
    """What is wrong with it, if anything. ``span`` is one block."""
    rows, steps = max(x.shape[-1] for x in jax.tree.leaves(fixed)), min(_STEPS, span.edges[-1])
    few = of_rows(fixed, np.linspace(0, rows - 1, _ROWS).astype(int))
    few = jax.tree.map(lambda x: x[..., :_COLUMNS, :], few)
    span = span._replace(years=jax.tree.map(lambda x: x[:steps], span.years), edges=np.array([0, steps]))
    return _fault(_Trial(compiled, request, few, span), card)


@functools.lru_cache(maxsize=64)
def _fault(trial: _Trial, card: jax.Device) -> str | None:
    try:
        agrees = cache.kept(("trial", trial.request), card, trial.agrees)
    except (RuntimeError, ValueError) as error:
        return f"it failed on this GPU ({str(error).partition(chr(10))[0][:200]})"
    return None if agrees else "it gave other numbers on this GPU than the plain path does"
