"""A short account of any result, for people."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from jaxcoexist.reports import _datasets
from jaxcoexist.reports._layout import Report

if TYPE_CHECKING:
    from jaxcoexist.analyses.communities.invasion_graph import InvasionGraph
    from jaxcoexist.analyses.derivatives.optimize import Design
    from jaxcoexist.fitting import Fit


def report(result: xr.Dataset | InvasionGraph | Design | Fit) -> Report:
    """What was run, the outcome in words, the numbers with their errors, and what is flagged, why, and the cure.

    It takes the result of any analysis, a part of one, a summary, a design or a fit. ``print`` it for text that
    fits 80 columns; a notebook shows it as tables. A large result gets ranges in place of single numbers. The
    wording is for people and may change, so give programs ``jc.tidy(result)`` instead.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1, species=["oat", "rye"])
    >>> print(jc.report(jc.sweep(model)))  # doctest: +ELLIPSIS
    sweep of BevertonHolt, with oat and rye
    ...
    Outcome: exclusion_by_oat (oat excludes the other).
    ...
    Nothing is flagged.
    """
    if isinstance(result, xr.Dataset) and "jaxcoexist_format" in result.attrs:
        return _datasets.describe(result)
    # These need JAX, which a saved result does not.
    from jaxcoexist.reports import _objects

    return _objects.describe(result)
