"""Communities of identical residents, as their number grows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jaxcoexist as jc
from sweeps._figure import Run

BETA = jc.env.Beta(0.5, 0.5)
CK2010 = jc.models.SeedPredation(G=BETA, Y=30, s=0.8, a=0.2, sp=0.8, B=1)
CK2010_PANELS = {
    "constant": ("(a) constant environment", {"G": 0.5}),
    "gradual": ("(b) gradual FDP", {"fdp": "gradual"}),
    "instantaneous": ("(c) instantaneous FDP", {"fdp": "instantaneous"}),
    "density_dependent": ("(d) density-dependent FDP", {"fdp": "density_dependent"}),
}


def scenarios(model: Any, shares: Iterable[float]) -> pd.DataFrame:
    """No predation (a = 0), and each share of frequency dependence."""
    rows = {"no predator": (0, 0)} | {f"{w:.0%} FDP": (float(np.mean(model.a)), w) for w in shares}
    return pd.DataFrame(rows.values(), pd.Index(rows, name="scenario"), ["a", "w"])


def _by_residents(model: Any, counts: Iterable[int], analysis: Callable[[Any], xr.Dataset]) -> xr.Dataset:
    counts = list(counts)
    # Each number of species compiles its own kernel, and compiling uses one core.
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda count: analysis(model.replace(species=count + 1)), counts))
    return xr.concat(results, pd.Index(counts, name="residents"), combine_attrs="drop_conflicts")


def minimum_eta(run: Run, model: Any, counts: Iterable[int], over: Any) -> xr.Dataset:
    """The least productivity with which species 1 can invade."""
    options: dict[str, Any] = run.options | {"progress": False}
    found = _by_residents(
        model, counts, lambda m: jc.boundary(m, "Y1", over, within=(0.01, 300), invaders=1, **options)
    )
    found = found.squeeze("invader")
    return found.assign(
        eta=jc.theory.eta(model.replace(Y=1))[0] + np.log(found.threshold), eta_se=found.threshold_se / found.threshold
    )


def means(run: Run, model: Any, counts: Iterable[int], over: Any, of: list[str]) -> xr.Dataset:
    options: dict[str, Any] = run.options | {"progress": False}
    return _by_residents(model, counts, lambda m: jc.statistics(m, over, of=of, absent=1, **options))


def draw_eta(ax: Any, result: xr.Dataset, resident_eta: float, title: str) -> None:
    styles = [("grey", "-"), ("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", "-.")]
    for label, (colour, dashes) in zip(result.scenario.values, styles, strict=False):
        one = result.sel(scenario=label)
        ax.errorbar(one.residents, one.eta, 2 * one.eta_se, color=colour, linestyle=dashes, marker=".", label=label)
    flagged = result.eta.where(result.status != 0).transpose("residents", ...)
    if flagged.notnull().any():
        ax.plot(flagged.residents, flagged, "kx", label="flagged")
    ax.axhline(resident_eta, color="black", linewidth=0.8, linestyle=":", label="residents' η")
    ax.set(xlabel="number of residents", ylabel="least η that invades", title=title)
    ax.legend()
