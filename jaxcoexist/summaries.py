"""Results condensed over draws, or flattened to a table."""

from __future__ import annotations

import json
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxcoexist.status import Status, flag_names


def _check_is_result(function: str, result: object) -> None:
    if isinstance(result, xr.Dataset):
        return
    if isinstance(result, pd.DataFrame):
        cure = "This is a table already. To run a table of draws, pass it to an analysis: jc.sweep(model, draws)."
    elif hasattr(result, "__array__") or isinstance(result, list | tuple):
        cure = "Pass a whole result. In place of jc.invasion_rates(model), jc.sweep(model) gives labelled rates."
    else:
        cure = "Pass the result of an analysis such as jc.sweep(model). For a graph, design or fit, use jc.report."
    kind = "a plain array" if type(result).__module__.startswith(("jax.", "jaxlib", "numpy")) else type(result).__name__
    raise TypeError(f"{function} needs an xarray Dataset, but got {kind}. {cure}")


def _dimensions_of_draws(result: xr.Dataset, dims: str | Sequence[str] | None) -> list[str]:
    known = ", ".join(map(str, result.dims))
    if dims is None:
        if found := [dim for dim in ("chain", "draw") if dim in result.dims]:
            return found
        raise ValueError(
            "This result has no draws to summarise. Pass a table of draws to the analysis, as in jc.sweep(model, "
            f"draws), or name the dimension that holds them with dims= (it has {known or 'none'}). For an account "
            "of any result, use jc.report(result)."
        )
    names = [dims] if isinstance(dims, str) else list(dims)
    if not names or not set(names) <= set(result.dims):
        raise ValueError(f"dims must name the dimensions of the draws, among {known}.")
    return names


def _anywhere(result: xr.Dataset, flagged: xr.DataArray, draws: list[str]) -> xr.DataArray:
    """Over the analysis' own dimensions, but not over those that came from ``over``."""
    if {"invader", "resident"} <= set(result.coords):
        flagged = flagged & (result.invader != result.resident)
    lines = json.loads(result.attrs.get("over", "{}")).values()
    return flagged.any([x for x in flagged.dims if x not in draws and not any(f" {x} (" in line for line in lines)])


def repeats_a_pair(variable: xr.DataArray) -> xr.DataArray:
    """True for the second of a pair's two entries in a summary, if it would only say the same again."""
    if not {"invader", "resident"} <= set(variable.dims):
        return xr.DataArray(False)
    invaders, residents = (variable[dim].values.tolist() for dim in ("invader", "resident"))
    both = [label for label in invaders if label in residents]
    square = variable.sel(invader=both, resident=both).transpose(..., "invader", "resident").values
    same = "outcome" in variable.dims or np.allclose(square, square.mT, equal_nan=True, rtol=1e-9, atol=0)
    second = [[same and i in both and r in both and both.index(i) > both.index(r) for r in residents] for i in invaders]
    return xr.DataArray(second, {"invader": variable.invader, "resident": variable.resident})


def _rows_of(variable: xr.DataArray) -> pd.DataFrame:
    needless = repeats_a_pair(variable)
    if needless.ndim:
        needless = needless | (variable.invader == variable.resident)
    table = tidy(xr.Dataset({"value": variable, "needless": needless}))
    return table[~table.pop("needless")]


def summary_table(summary: xr.Dataset) -> pd.DataFrame:
    """One row a number: what it is, where in the grid, and its value. No pair is repeated or of one species."""
    tables = [_rows_of(x).assign(variable=name) for name, x in summary.data_vars.items()]
    table = pd.concat([part.astype({c: object for c in part if c != "value"}) for part in tables], ignore_index=True)
    return table[["variable", *(c for c in table if c not in ("variable", "value")), "value"]]


def summarize(result: xr.Dataset, dims: str | Sequence[str] | None = None, *, level: float = 0.95) -> xr.Dataset:
    """Summarise a result over its draws: the ``probability`` of each outcome or kind, and intervals for numbers.

    ``dims`` are the dimensions of the draws, by default "chain" and "draw". Numbers get the dimension
    ``statistic``: lower, median, upper and mean. Every draw counts towards the probabilities, flagged ones
    under "flagged". Intervals leave out draws with no number, and ``flagged`` is the share with a bad status.
    ``any_flagged`` is the share with a bad status for any species. For ``feasibility``, ``feasible`` is the share of
    the draws that are.
    """
    _check_is_result("summarize", result)
    names = _dimensions_of_draws(result, dims)
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, but got {level}.")
    flagged = result.status != Status.OK
    summary: dict[Hashable, xr.DataArray] = {"flagged": flagged.mean(names)}
    for answer in (result[name] for name in ("outcome", "kind") if name in result):
        shares = {word: (answer == code).mean(names) for code, word in flag_names(answer).items()}
        summary["probability"] = xr.concat(
            list(shares.values()), xr.DataArray(list(shares), dims="outcome", name="outcome")
        )
    if "feasible" in result:
        summary["feasible"] = (result.feasible == 1).mean(names)
    for name, variable in result.data_vars.items():
        if variable.dtype.kind == "f" and not str(name).endswith("_se"):
            known = variable.load()
            with warnings.catch_warnings():
                # A species paired with itself has no number in any draw.
                warnings.filterwarnings("ignore", "All-NaN slice")
                quantiles = known.quantile([(1 - level) / 2, 0.5, (1 + level) / 2], names).rename(quantile="statistic")
            parts = [
                quantiles.assign_coords(statistic=["lower", "median", "upper"]),
                known.mean(names).expand_dims(statistic=["mean"]),
            ]
            summary[name] = xr.concat(parts, "statistic").transpose(..., "statistic").assign_attrs(variable.attrs)
    summary["any_flagged"] = _anywhere(result, flagged, names).mean(names)
    for name in summary.keys() & {"flagged", "any_flagged", "probability", "feasible"}:
        summary[name].attrs = {}
    draws = int(np.prod([result.sizes[name] for name in names]))
    return xr.Dataset(summary, attrs={**result.attrs, "level": level, "draws": draws})


def tidy(result: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """A long table with one row for each combination of the dimensions, and words in place of codes.

    It takes a result, or one variable of a result.
    """
    result = result.to_dataset(name=result.name or "value") if isinstance(result, xr.DataArray) else result
    _check_is_result("tidy", result)
    order = list(dict.fromkeys(dim for x in sorted(result.data_vars.values(), key=lambda x: -x.ndim) for dim in x.dims))
    if order:
        table = result.to_dataframe([*order, *(dim for dim in result.dims if dim not in order)]).reset_index()
    else:
        table = pd.DataFrame({name: [x.values.item()] for name, x in result.variables.items()})
    for name, variable in result.data_vars.items():
        if "flag_meanings" in variable.attrs:
            table[name] = table[name].map(flag_names(variable))
    return table[[*(c for c in table.columns if c not in result.data_vars), *result.data_vars]]
