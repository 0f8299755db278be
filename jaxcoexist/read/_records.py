"""Files whose rows are draws or years."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcoexist.contract import names
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.species import plain_name
from jaxcoexist.declared import Option
from jaxcoexist.grid.axes import is_bookkeeping
from jaxcoexist.read._species import declared_range, species_column
from jaxcoexist.read._table import FileOptions, Source, Table, is_number

_TIME = ("year", "years", "yr", "date", "time", "month")
_YEAR = re.compile(r"[xX]?([12]\d{3})")
_DATE = re.compile(r"(\d{4})([-/])(\d{1,2})(?:\2(\d{1,2}))?(?:[ T]00:00.*)?")


def _key(name: str) -> str:
    """The same for alpha[1,2], R's alpha.1.2. and alpha_1_2."""
    return plain_name(re.sub(r"[\[\],]", " ", name))


def _spellings(model: Model, renames: Mapping[str, str | None]) -> dict[str, set[str]]:
    """Every way a column may name a parameter, and the parameters that it could then mean."""
    spellings: dict[str, set[str]] = {}
    for leaf, target in names.leaves(model).items():
        proper = names.entry_names(target, model.species)
        for stem in [leaf, *(old for old, new in renames.items() if new == leaf)]:
            spellings.setdefault(_key(stem), set()).add(leaf)
            for name, index in zip(proper, np.ndindex(target.shape), strict=True):
                numbers = [str(i + 1) for i in index]
                labels = [
                    str(model.species[i]) if axis < target.species_axes else str(i + 1) for axis, i in enumerate(index)
                ]
                forms = [" ".join([stem, *labels]), " ".join([stem, *numbers])]
                for form in [
                    *forms,
                    *([stem + "".join(numbers)] if max(target.shape, default=10) < 10 or len(index) == 1 else []),
                ]:
                    spellings.setdefault(_key(form), set()).add(name)
    return spellings


def draws(path: Source, model: Model, **options: Unpack[FileOptions]) -> pd.DataFrame:
    """Posterior or bootstrap draws, one a row, ready to pass as ``over``.

    A column may be named ``Y[avena]``, ``Y[1]``, ``Y1``, ``Y_avena`` or ``alpha.1.2``, and mapping ``lambda``
    to ``Y`` renames all of ``lambda[...]``. Columns that are not parameters are left out with a warning.
    """
    if not isinstance(model, Model):
        raise TypeError("draws needs a model, not its class, because the columns refer to its species.")
    table, renames = Table(path, options), options.get("columns") or {}
    spellings, dropped = (_spellings(model, renames), [_key(old) for old, new in renames.items() if new is None])
    found: dict[str, int] = {}
    data: dict[str, Any] = {}
    unused = []
    for column in table.columns:
        written = table.names[column]
        meanings = spellings.get(_key(written), set())
        meanings = {name for name in meanings if written.startswith(name[0])} if len(meanings) > 1 else meanings
        if len(meanings) == 1:
            (name,) = meanings
            if found.setdefault(name, column) != column:
                raise ValueError(
                    f"{table.path}, row {table.header_line}: {table.original[found[name]]!r} (column "
                    f"{found[name] + 1}) and "
                    f"{table.original[column]!r} (column {column + 1}) could each be {name}. Rename or remove one."
                )
            data[name] = table.numbers(column, name, names.resolve(model, name).parameter)
        elif plain_name(written) in ("chain", "iteration"):
            data[plain_name(written)] = table.text(column)
        elif not is_bookkeeping(written) and not any(f"{_key(written)} ".startswith(f"{stem} ") for stem in dropped):
            unused.append(table.original[column] or f"column {column + 1}")
    if not found:
        raise ValueError(
            f"{table.path}, row {table.header_line}: none of the columns ({', '.join(table.listed[:12])}) is a "
            "parameter of "
            f"{type(model).__name__} with the species {', '.join(map(str, model.species))}. Map a column to one, "
            "as lambda to Y."
        )
    if unused:
        shown = ", ".join(unused[:12]) + (", ..." if len(unused) > 12 else "")
        warnings.warn(f"{table.path}: left out columns that are not parameters of the model: {shown}.", stacklevel=2)
    return pd.DataFrame(data, pd.RangeIndex(1, len(table.rows) + 1, name="draw"))


def _by_year(table: Table, column: int, values: pd.DataFrame, how: str, first_month: int) -> pd.DataFrame:
    dates = [_DATE.fullmatch(cell) for cell in table.text(column)]
    for row, date in zip(table.rows, dates, strict=True):
        if date is None or not 1 <= int(date[3]) <= 12:
            raise table.fail(row, column, f"{row.cells[column]!r} is not a date written as 1995-10 or 1995-10-31.")
    year, month = np.array([(int(date[1]), int(date[3])) for date in dates if date]).T
    year = year + ((month >= first_month) & (first_month > 1))
    whole = pd.Series(month).groupby(year).nunique() == 12
    if not whole.all():
        warnings.warn(
            f"{table.path}: left out years that lack some months: {', '.join(map(str, whole.index[~whole]))}.",
            stacklevel=3,
        )
    return values.groupby(year).agg(how)[whole].rename_axis("year")


def _leave_out_text(table: Table, time: int | None) -> None:
    texts = [k for k in table.columns if k != time and not any(map(is_number, table.text(k)))]
    if texts and len(texts) < len(table.columns) - (time is not None):
        names = ", ".join(table.names[k] for k in texts)
        warnings.warn(f"{table.path}: left out columns that hold no numbers: {names}.", stacklevel=3)
        table.columns = [k for k in table.columns if k not in texts]


def series(
    path: Source,
    model: Any = None,
    parameter: str | None = None,
    *,
    per_year: str | None = None,
    first_month: int = 1,
    **options: Unpack[FileOptions],
) -> pd.DataFrame:
    """A record with one row a year, in order of time, for ``jc.env.Series``.

    The file may have a row a year, or a row a species and a column a year. ``per_year="sum"`` or ``"mean"``
    turns monthly rows into years, which begin in ``first_month`` and are named after the year they end in.
    With ``model``, the values are checked against the range of ``parameter``.
    """
    Option(choices=(None, "sum", "mean")).check("per_year", per_year)
    Option(choices=tuple(range(1, 13))).check("first_month", first_month)
    table, rule = Table(path, options), declared_range(model, parameter)
    years = {k: int(year[1]) for k in table.columns if (year := _YEAR.fullmatch(table.names[k]))}
    if len(years) > 1:
        species = table.labels(species_column(table), unique=True)
        rows = {year: table.numbers(table.require(table.names[k]), parameter or "", rule) for k, year in years.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=species).sort_index().rename_axis("year")
    if all(is_number(table.names[k]) and not table.names[k].isdecimal() for k in table.columns[1:] or table.columns):
        raise ValueError(
            f"{table.path}, row {table.header_line}: the first row must name the columns, but it holds numbers."
        )

    time = next((k for name in _TIME if (k := table.find(name)) is not None), None)
    if (
        time is None
        and len(table.columns) > 1
        and all(_YEAR.fullmatch(c) or _DATE.fullmatch(c) for c in table.text(table.columns[0]))
    ):
        time = table.columns[0]
    _leave_out_text(table, time)
    values = pd.DataFrame(
        {
            table.names[k]: table.numbers(table.require(table.names[k]), parameter or "", rule)
            for k in table.columns
            if k != time
        }
    )
    if time is None:
        return values if per_year is None else _by_year(table, table.require("date"), values, per_year, first_month)
    labels = table.labels(time, unique=True)
    if per_year is not None:
        return _by_year(table, time, values, per_year, first_month)
    labels = [re.sub(r"^(\d+)[.,]0+$", r"\1", label) for label in labels]
    dated = [label[0].isdecimal() for label in labels]
    if any(dated) and not all(dated):
        raise table.fail(
            table.rows[dated.index(False)], time, f"{labels[dated.index(False)]!r} is not a year or a date."
        )
    if all(label.isdecimal() for label in labels):
        return values.set_axis(pd.Index(map(int, labels), name="year")).sort_index()
    dates = [_DATE.fullmatch(label) for label in labels]
    if all(dates):
        labels = ["-".join(part.zfill(2) for part in date.group(1, 3, 4) if part) for date in dates if date]
        return values.set_axis(pd.Index(labels, name="date")).sort_index()
    return values.set_axis(pd.Index(labels, name="time"))
