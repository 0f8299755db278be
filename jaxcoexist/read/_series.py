"""Files whose rows are years."""

from __future__ import annotations

import re
import warnings
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcoexist.declared import Option
from jaxcoexist.read._species import declared_range, species_column
from jaxcoexist.read._table import FileOptions, Source, Table, is_number

_TIME = ("year", "years", "yr", "date", "time", "month")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = re.compile(r"[xX]?([12]\d{3})")
_DATE = re.compile(r"(\d{4})([-/])(\d{1,2})(?:\2(\d{1,2}))?(?:[ T]00:00.*)?")


def _whole(cell: str) -> str:
    """2001 for a spreadsheet's 2001.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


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


def _join_dates(table: Table) -> None:
    """Write a date that is spread over the columns year, month and perhaps day into the first of them."""
    year, month, day = (table.find(name) for name in ("year", "month", "day"))
    if year is None or month is None or len(set(table.text(year))) == len(table.rows):
        return
    for row in table.rows:
        name = _whole(row.cells[month]).lower()
        number = next((str(k) for k, start in enumerate(_MONTHS, 1) if name.startswith(start)), name)
        if not number.isdecimal() or not 1 <= int(number) <= 12:
            raise table.fail(row, month, f"{row.cells[month]!r} is not a month from 1 to 12, or its English name.")
        parts = [row.cells[year], number, *([] if day is None else [row.cells[day]])]
        row.cells[year] = "-".join(_whole(part).zfill(2) for part in parts)
    table.columns = [k for k in table.columns if k not in (month, day)]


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
    Months are in a column of dates (1995-10), or in the columns year and month.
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

    _join_dates(table)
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
    if values.empty:
        raise ValueError(f"{table.path}, row {table.header_line}: there is a column of times, but none of values.")
    if time is None:
        return values if per_year is None else _by_year(table, table.require("date"), values, per_year, first_month)
    labels = table.labels(time, unique=True)
    if per_year is not None:
        return _by_year(table, time, values, per_year, first_month)
    labels = list(map(_whole, labels))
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
