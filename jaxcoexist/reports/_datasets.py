"""The report of an analysis' Dataset, or of a summary. A store is read a piece at a time."""

from __future__ import annotations

import functools
import json
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from jaxcoexist.export import pieces
from jaxcoexist.reports import _phrases as phrases
from jaxcoexist.reports._layout import MOST_ROWS, Block, Report, Table
from jaxcoexist.results._accessor import coded
from jaxcoexist.status import Status, flag_names
from jaxcoexist.summaries import repeats_a_pair

_VALUES_AT_ONCE = 2**22
# A parameter that takes more room than this is a table, which the result's attributes hold in full.
_LONGEST_VALUE = 40


def describe(result: xr.Dataset) -> Report:
    attributes, labels = result.attrs, json.loads(result.attrs["species"])
    named = not all(isinstance(label, int) for label in labels)
    who = phrases.listed(list(map(str, labels))) if named else f"{len(labels)} species"
    title = f"{attributes['analysis']} of {attributes['model']}, with {who}"
    if attributes["analysis"] == "singular_strategies" and "trait" in result and "point" in result.dims:
        result = _without_spare_points(result)
    if "statistic" in result.coords or "flagged" in result:
        return Report(f"Summary of {attributes['draws']:,} draws: {title}", [_setting(result), *_summary(result)])
    return Report(title, [_setting(result), *findings(result)])


def _without_spare_points(result: xr.Dataset) -> xr.Dataset:
    used = result.trait.notnull().any([dim for dim in result.trait.dims if dim != "point"])
    return result.isel(point=slice(max(int(used.sum()), 1)))


def findings(result: xr.Dataset) -> list[Block]:
    return [*_answer(result, json.loads(result.attrs["species"])), *_numbers(result), *_flags(result)]


def _grid(result: xr.Dataset) -> list[Hashable]:
    """The dimensions that came from ``over``, or from verify's sample of it."""
    lines = json.loads(result.attrs["over"]).values()
    return [dim for dim in result.dims if dim == "cell" or any(f" {dim} (" in line for line in lines)]


def _pieces(result: xr.Dataset) -> Iterator[xr.Dataset]:
    return pieces(result, _grid(result), _VALUES_AT_ONCE)


def _is_real(result: xr.Dataset) -> xr.DataArray:
    """False for a species paired with itself, which is no part of the question."""
    return result.invader != result.resident if "resident" in result.coords else xr.DataArray(True)


def _value(value: object) -> str:
    if isinstance(value, dict):
        fields = ", ".join(f"{name}={_value(x)}" for name, x in value.items() if name != "environment")
        return f"{value.get('environment', '')}({fields})"
    if isinstance(value, list):
        written = f"[{', '.join(map(_value, value))}]"
        return written if len(written) <= _LONGEST_VALUE else "[...]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _setting(result: xr.Dataset) -> str:
    """What was run."""
    attributes = result.attrs
    parameters = ", ".join(f"{name}={_value(x)}" for name, x in json.loads(attributes["parameters"]).items())
    sentences = [f"The model has {parameters}."] if parameters else []
    if varied := [_varied(result, name) for name in json.loads(attributes["over"])]:
        sentences.append(f"The run varies {phrases.listed(varied, 4)}.")
    chosen = json.loads(attributes["arguments"])
    options = [
        f"{name}={_value(x)}" for name, x in chosen.items() if x and name not in ("invaders", "survivors") and x != 1
    ]
    options += [f"{name}={attributes[name]}" for name in ("burn_in", "steps", "seed")]
    options += [] if attributes["dtype"] == "float64" else [f"dtype={attributes['dtype']}"]
    sentences.append(f"Its settings are {phrases.listed(options)}.")
    if "survivors" in chosen and not chosen["survivors"]:
        sentences.append("The model has no survivors, so all of its growth counts as offspring.")
    return " ".join(sentences)


def _varied(result: xr.Dataset, name: str) -> str:
    if name not in result.coords:
        return name
    low, high = float(result[name].min()), float(result[name].max())
    return f"{name} (here {low:g})" if low == high else f"{name} from {low:g} to {high:g}"


def _answer(result: xr.Dataset, labels: Sequence[object]) -> list[Block]:
    """How often each word of the outcome, or its like, occurs."""
    name = next((name for name in coded(result) if name != "status"), None)
    if name is None:
        return []
    counts: Counter[str] = Counter()
    for piece in _pieces(result[[name]]):
        real = _is_real(piece).broadcast_like(piece[name]).transpose(*piece[name].dims).values
        codes = piece[name].values[real]
        counts.update({word: int((codes == code).sum()) for code, word in flag_names(piece[name]).items()})
    counts, total = +counts, counts.total()
    meanings = {word: phrases.outcome(word, labels) if name == "outcome" else "" for word in counts}
    if total <= 1:
        return [f"{name.capitalize()}: {word}{f' ({meaning})' * bool(meaning)}." for word, meaning in meanings.items()]
    own = set(result[name].dims) - set(_grid(result))
    unit = "invasions" if "resident" in own else "values" if own else "cells"
    header = [name, unit, "share", *(["meaning"] if name == "outcome" else [])]
    rows = [[word, f"{n:,}", f"{n / total:.1%}", meanings[word]][: len(header)] for word, n in counts.most_common()]
    return [Table(header, rows)]


def _numbers(result: xr.Dataset) -> list[Block]:
    """A table for the variables of each shape: their values if they are few, and otherwise their ranges."""
    shapes: dict[tuple[Hashable, ...], list[str]] = {}
    for name, variable in result.data_vars.items():
        if "flag_meanings" not in variable.attrs and not str(name).endswith("_se"):
            shapes.setdefault(variable.dims, []).append(str(name))
    tables: list[Table] = []
    notes = [f"{name} is {meaning}." for name, meaning in phrases.MEANINGS.items() if name in result.data_vars]
    ranges: list[Sequence[str]] = []
    for dims, names in shapes.items():
        along = [dim for dim in dims if dim == "time" or dim in _grid(result)]
        if along and result[names[0]].size > MOST_ROWS:
            ranges += [row for name in names for row in _ranges(result, name, along)]
        else:
            tables.append(_values(result, names))
    if any("±" in cell for table in tables for row in table.rows for cell in row):
        notes.insert(0, "The figure after ± is one standard error.")
    header = ["where the status is ok" if "status" in result else "", "lowest", "highest", "largest error"]
    header = header if any(row[-1] for row in ranges) else header[:-1]
    return [*tables, *([Table(header, [row[: len(header)] for row in ranges])] if ranges else []), *notes]


def _places(array: xr.DataArray) -> Iterator[tuple[tuple[int, ...], list[str]]]:
    """The index and the labels of each entry, but for a species paired with itself."""
    labels = [[_value(label) for label in array[dim].values.tolist()] for dim in array.dims]
    real = _is_real(array.to_dataset(name="entry")) if {"invader", "resident"} & set(array.dims) else xr.DataArray(True)
    for index in np.argwhere(real.broadcast_like(array).transpose(*array.dims).values).tolist():
        yield tuple(index), [names[k] for names, k in zip(labels, index, strict=True)]


def _is_ok(result: xr.Dataset, like: xr.DataArray) -> xr.DataArray:
    ok = (result.status == Status.OK) | ~_is_real(result)
    return ok.all([dim for dim in ok.dims if dim not in like.dims]).broadcast_like(like).transpose(*like.dims)


def _values(result: xr.Dataset, names: list[str]) -> Table:
    first = result[names[0]]
    columns = {}
    for name in names:
        errors = result[f"{name}_se"].values if f"{name}_se" in result else np.nan
        columns[name] = np.vectorize(phrases.number, [object])(result[name].values, errors)
    for name in coded(result):
        if result[name].dims == first.dims and (first.dims or name != coded(result)[0] or name == "status"):
            columns[name] = result.jc.words(name).values
    if "status" in result and "status" not in columns:
        columns["status"] = np.where(_is_ok(result, first), "ok", "flagged")
    rows = [[*labels, *(str(column[index]) for column in columns.values())] for index, labels in _places(first)]
    return Table([*map(str, first.dims), *columns], rows, first.ndim)


def _ranges(result: xr.Dataset, name: str, along: list[Hashable]) -> list[Sequence[str]]:
    wanted = [x for x in (name, f"{name}_se", "status") if x in result]
    lows, highs = [], []
    for piece in _pieces(result[wanted]):
        trusted = piece.drop_vars("status").where(_is_ok(piece, piece[name])) if "status" in piece else piece
        # xarray names no axis when it means them all.
        lows.append(trusted.reduce(functools.partial(np.fmin.reduce, axis=None), along))
        highs.append(trusted.reduce(functools.partial(np.fmax.reduce, axis=None), along))
    low, high = lows[0], highs[0]
    for other_low, other_high in zip(lows[1:], highs[1:], strict=True):
        low, high = xr.apply_ufunc(np.fmin, low, other_low), xr.apply_ufunc(np.fmax, high, other_high)
    rows: list[Sequence[str]] = []
    for index, labels in _places(low[name]):
        place = "".join(f", {dim} {label}" for dim, label in zip(low[name].dims, labels, strict=True))
        error = phrases.spread(high[f"{name}_se"].values[index]) if f"{name}_se" in high else ""
        rows.append([name + place, *(phrases.number(x[name].values[index]) for x in (low, high)), error])
    return rows


def _flags(result: xr.Dataset) -> list[Block]:
    """How many cells are flagged, why, and the cure."""
    if "status" not in result:
        return ["This part of the result has no status, so it does not show which numbers can be trusted."]
    grid = _grid(result[["status"]])
    counts: Counter[int] = Counter()
    flagged = 0
    for piece in _pieces(result[["status"]]):
        status = piece.status.fillna(Status.OK).where(_is_real(piece), Status.OK)
        own = [dim for dim in status.dims if dim not in grid]
        flagged += int((status != Status.OK).any(own).sum())
        counts.update({int(code): int((status == code).any(own).sum()) for code in np.unique(status) if code})
    if not flagged:
        return ["Nothing is flagged."]
    cells = math.prod(result.sizes[dim] for dim in grid)
    lines: list[Block] = [f"Flagged: {flagged:,} of {phrases.counted(cells, 'cell')}."]
    for code, count in counts.most_common():
        advice = phrases.ADVICE.get(code, "Upgrade jaxcoexist to learn what this status means.")
        lines.append(f"{flag_names(result.status)[code]} ({phrases.counted(count, 'cell')}): {advice}")
    return lines


def _places_of_pairs(array: xr.DataArray) -> Iterator[tuple[tuple[int, ...], list[str]]]:
    repeats = repeats_a_pair(array).broadcast_like(array).transpose(*array.dims).values
    return ((index, labels) for index, labels in _places(array) if not repeats[index])


def _taken_as_known(summary: xr.Dataset) -> list[Block]:
    """The parameters of which no entry is varied."""
    varied = list(json.loads(summary.attrs["over"]))
    known = [
        name
        for name, value in json.loads(summary.attrs["parameters"]).items()
        if isinstance(value, list | float | dict)
        and not any(re.fullmatch(rf"{re.escape(name)}\d*([\[.].*)?", other) for other in varied)
    ]
    return [f"Taken as known, and so the same in every draw: {phrases.listed(known, 20)}."] * bool(known)


def _summary(summary: xr.Dataset) -> list[Block]:
    blocks: list[Block] = []
    for name, variable in summary.data_vars.items():
        if "statistic" in variable.dims:
            low, middle, high = (variable.sel(statistic=x, drop=True) for x in ("lower", "median", "upper"))
            header = [f"median {name}", f"{summary.attrs['level']:.0%} interval"]
            rows = [
                [
                    *labels,
                    phrases.number(middle.values[k]),
                    " to ".join(phrases.number(x.values[k]) for x in (low, high)),
                ]
                for k, labels in _places_of_pairs(middle)
            ]
            blocks.append(Table([*map(str, middle.dims), *header], rows, middle.ndim))
        elif name not in ("flagged", "any_flagged"):
            shares = variable.transpose(..., "outcome", missing_dims="ignore")
            every = "outcome" not in shares.dims
            rows = [[*x, f"{shares.values[k]:.3f}"] for k, x in _places_of_pairs(shares) if shares.values[k] or every]
            blocks.append(Table([*map(str, shares.dims), str(name)], rows, shares.ndim))
    # Summaries of earlier releases have only the share for each species.
    flagged = summary.get("any_flagged", summary.get("flagged", xr.DataArray(0)).where(_is_real(summary)))
    worst, blocks = float(flagged.max()), [*blocks, *_taken_as_known(summary)]
    share = f"{'Up to ' * (flagged.size > 1)}{worst:.1%}"
    cure = f"{share} of the draws are flagged. jc.report of the result itself gives the reasons and cures."
    return [*blocks, cure if worst > 0 else "No draw is flagged."]
