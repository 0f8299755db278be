"""Flag the results that a run cannot see to be wrong, but the equations can."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from jaxcoexist.engine import tails
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.fold import Results, Values, overriding
from jaxcoexist.engine.hidden import hidden_part
from jaxcoexist.engine.plan import START
from jaxcoexist.engine.settings import Settings, unseen_kinds
from jaxcoexist.status import Status

# A conserved total is tried again with the residents starting this many times as dense.
_OTHER_TOTAL = 4
# Two rates are apart by more than this many of their errors, plus this margin.
_ERRORS, _MARGIN = 4, 1e-7


def with_doubts(
    results: Results, community: Community, values: Values, settings: Settings, again: Callable[[Values], Results]
) -> Results:
    """``again`` gives the same results for other values."""
    if doubt := hidden_part(community):
        warnings.warn(doubt, stacklevel=2)
        blank = {name: np.full_like(results[name], np.nan) for name in results.keys() & {"rate", "rate_se"}}
        return results | blank | {"status": np.full_like(results["status"], Status.NOT_DEFINED)}
    if "rate_se" not in results:
        return results
    if unseen_kinds(community.leaves, settings.steps):
        results = _flagged(results, np.ones((), bool), Status.TOO_SHORT)
    if (unseen := tails.unseen_years(community, values, settings.steps)).any():
        results = _flagged(results, unseen > tails.MATTERS * results["rate_se"] + _MARGIN, Status.TOO_SHORT)
    if settings.conserved and (apart := _depends_on_total(results, again(_denser(community, values)))).any():
        warnings.warn(settings.conserved, stacklevel=2)
        results = _flagged(results, apart, Status.ALTERNATIVE_ATTRACTORS)
    return results


def _flagged(results: Results, cells: np.ndarray, status: Status) -> Results:
    trusted = np.isin(results["status"], (Status.OK, Status.RESIDENT_DIED_OUT))
    return results | {"status": np.where(cells & trusted, np.int8(status), results["status"])}


def _denser(community: Community, values: Values) -> Values:
    starts = {(START, (j,)): np.asarray(x) for j, x in enumerate(community.model.leaves[START])}
    return overriding(values, {key: _OTHER_TOTAL * values.get(key, x) for key, x in starts.items()})


def _depends_on_total(one: Results, other: Results) -> np.ndarray:
    apart = abs(one["rate"] - other["rate"]) > _ERRORS * (one["rate_se"] + other["rate_se"]) + _MARGIN
    return apart.reshape(*one["status"].shape, -1).any(axis=-1) & (one["status"] != Status.NOT_SETTLED)
