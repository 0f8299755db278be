"""Field sheets with one row a plant: its species, its seeds and its neighbours."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Unpack

import numpy as np
import pandas as pd

from jaxcoexist.contract.species import FOCAL_NAMES, plain_name
from jaxcoexist.declared import Parameter
from jaxcoexist.read._table import FileOptions, Source, Table, is_missing, is_number

_NOT_NEGATIVE = Parameter(0, 0)
_POOLED = ("other", "others")


def count_column(neighbor: str) -> str:
    return f"N[{neighbor}]"


def some(items: Iterable[object], most: int = 10) -> str:
    """The first few items, and how many more there are."""
    words = list(map(str, items))
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def plants(
    path: Source,
    *,
    response: str,
    focal: str | None = None,
    neighbors: Iterable[str] | Mapping[str, str] = (),
    neighbor: str | None = None,
    count: str | None = None,
    **options: Unpack[FileOptions],
) -> pd.DataFrame:
    """A field sheet with one row a plant, ready for ``jc.fit``.

    ``response`` is the column of seeds, and ``focal`` that of the plant's species, if not "focal" or "species".

    In the wide layout, each column named after a focal species, or "other", counts those neighbours.
    ``neighbors`` lists any further columns of counts, or maps such columns to their species. In the long layout,
    the column ``neighbor`` names each plant's one kind of neighbour and ``count`` counts it; a plant with no
    neighbour named grew alone.

    The result has the columns ``focal``, ``response`` and ``N[name]`` for each neighbour, then the file's others.
    Its index is the row of the file. Rows with no response are left out, with a warning.
    """
    extra = {neighbors: neighbors} if isinstance(neighbors, str) else neighbors
    extra = dict(extra) if isinstance(extra, Mapping) else {name: name for name in extra}
    if (neighbor is None) != (count is None) or (neighbor is not None and extra):
        raise ValueError("Give both neighbor and count for the long layout, and neighbors only for the wide one.")
    table = Table(path, options)
    focal_column = table.require(*([focal] if focal else ["focal", "focal species", *FOCAL_NAMES]))
    response_column = table.require(response)
    # A species is a neighbour even if `where` leaves out the rows in which it is focal.
    whole = Table(path, options | {"where": None}) if options.get("where") else table
    species = _spellings(whole.text(focal_column))
    _drop_unmeasured(table, response_column)
    for row in table.rows:
        if is_missing(row.cells[focal_column]):
            raise table.fail(row, focal_column, "the focal species is missing. Fill it in, or remove the row.")

    used = {focal_column, response_column}
    if neighbor is not None and count is not None:
        columns = table.require(neighbor), table.require(count)
        counts, used = _long_counts(table, *columns, species), used | set(columns)
    else:
        places = _count_columns(table, species, extra, used)
        counts = {name: table.numbers(k, "a count of neighbours", _NOT_NEGATIVE) for name, k in places.items()}
        used |= set(places.values())
    data = {
        "focal": [species[plain_name(cell)] for cell in table.text(focal_column)],
        "response": table.numbers(response_column, "the response", _NOT_NEGATIVE),
        **{count_column(name): values for name, values in counts.items()},
    }
    for column in table.columns:
        if column not in used and table.names[column]:
            name = table.names[column]
            data[f"{name} (column {column + 1})" if name in data else name] = _other_column(table, column)
    result = pd.DataFrame(data, pd.Index([row.line for row in table.rows], name="row"))
    result.attrs["response"] = table.names[response_column]
    return result


def _spellings(cells: Iterable[str]) -> dict[str, str]:
    """Each name as it was first spelt, under its plain form."""
    found: dict[str, str] = {}
    for cell in cells:
        if not is_missing(cell):
            found.setdefault(plain_name(cell), " ".join(cell.split()))
    return found


def _drop_unmeasured(table: Table, column: int) -> None:
    lines = [row.line for row in table.rows if is_missing(row.cells[column])]
    if len(lines) == len(table.rows):
        raise ValueError(f"{table.path}: the column {table.original[column]!r} has no values.")
    if lines:
        rows = "1 row" if len(lines) == 1 else f"{len(lines)} rows"
        warnings.warn(f"{table.path}: left out {rows} with no {table.original[column]}: {some(lines)}.", stacklevel=3)
        table.rows = [row for row in table.rows if not is_missing(row.cells[column])]


def _long_counts(table: Table, neighbor: int, count: int, species: dict[str, str]) -> dict[str, np.ndarray]:
    names = _spellings([*species.values(), *table.text(neighbor)])
    counts = {name: np.zeros(len(table.rows)) for name in names.values()}
    for k, row in enumerate(table.rows):
        alone = is_missing(row.cells[neighbor])
        if alone and is_missing(row.cells[count]):
            continue
        (number,) = table.numbers(count, "a count of neighbours", _NOT_NEGATIVE, [row])
        if alone and number:
            raise table.fail(row, neighbor, f"{number:g} neighbours are counted but not named. Name them, or count 0.")
        if not alone:
            counts[names[plain_name(row.cells[neighbor])]][k] = number
    return {name: values for name, values in counts.items() if values.any() or name in species.values()}


def _count_columns(table: Table, species: dict[str, str], extra: dict[str, str], used: set[int]) -> dict[str, int]:
    places: dict[str, int] = {}
    for written, name in extra.items():
        column, name = table.require(written), species.get(plain_name(name), name)
        if places.setdefault(name, column) != column or column in used:
            raise table.fail(table.header, column, f"it cannot count {name}, because one of the two is already taken.")
    for name in [*species.values(), *_POOLED]:
        # R puts an X before a column name that starts with a digit.
        found = table.first(name, *[f"X{name}"] * name[0].isdigit())
        if found is not None and found not in {*used, *places.values()}:
            places.setdefault(name, found)
    if not places:
        raise ValueError(
            f"{table.path}, row {table.header_line}: no column is named after a focal species "
            f"({some(species.values())}). Say which columns count which species, as in neighbors={{'column': "
            f"'{next(iter(species.values()))}'}}, or give neighbor and count for the long layout. The columns are "
            f"{', '.join(table.listed)}."
        )
    doubtful = [k for k in table.columns if k not in {*used, *places.values()} and _looks_like_counts(table.text(k))]
    if doubtful and not extra:
        warnings.warn(
            f"{table.path}: did not count {some(table.original[k] for k in doubtful)} as neighbours, because no focal "
            "species has such a name. List any that are neighbours in neighbors.",
            stacklevel=3,
        )
    return {name: places[name] for name in [*species.values(), *places] if name in places}


def _looks_like_counts(cells: list[str]) -> bool:
    """Plots, years and labels are whole numbers too, but are seldom zero."""
    return all(map(str.isdecimal, cells)) and "0" in cells


def _other_column(table: Table, column: int) -> np.ndarray | list[str | None]:
    """Numbers if every value is one, and otherwise text. Only a fit that uses the column can find fault with it."""
    cells = table.text(column)
    known = np.array([not is_missing(cell) for cell in cells])
    if all(is_number(cell) or is_missing(cell) for cell in cells):
        values = np.full(len(cells), np.nan)
        try:
            values[known] = table.numbers(column, rows=[table.rows[k] for k in np.flatnonzero(known)])
        except ValueError:
            pass
        else:
            whole = known.all() and (values % 1 == 0).all() and abs(values).max() < 2**53
            return values.astype(int) if whole else values
    # "none" and "-" may well be treatments, and "-N" is not "N".
    first: dict[str, str] = {}
    return [None if cell.lower() in ("", "na", "#n/a") else first.setdefault(cell.casefold(), cell) for cell in cells]
