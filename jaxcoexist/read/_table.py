"""Rows of text as a table: the header, the numbers, and errors that name the file, row and column."""

from __future__ import annotations

import functools
import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from jaxcoexist.contract.species import plain_name
from jaxcoexist.declared import Option, Parameter, suggest
from jaxcoexist.read._cells import KNOWN_HEADER, Row, read_rows
from jaxcoexist.read._renames import Renames
from jaxcoexist.read._stan import without_warm_up

Source = str | os.PathLike[str]
_MISSING = frozenset({"", "na", "n/a", "nan", "#n/a", "null", "none", "-", ".", "?"})
_NUMERIC = re.compile(r"[-+−]?(?=[.,]?\d)[\d.,' \u00a0\u202f]*([eE][-+−]?\d+)?")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# With one mark and three digits after it, 1,234 could be a thousand or a fraction.
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
# What readr, pandas and base R call a column that had no name, each time that a file is read again.
_MADE_UP_NAME = re.compile(r"|X?\.\.\.\d+|Unnamed: [\d.]+|X(\.[\dxy]+)+")
_ROW_NUMBER = re.compile(r"\d+(\.0+)?")


class FileOptions(TypedDict, total=False):
    columns: Mapping[str, str | None] | None
    where: Mapping[str, Any] | None
    sheet: str | None
    encoding: str | None
    decimal: str | None


def is_number(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _is_value(cell: str) -> bool:
    """Whether a cell is data, good or bad, rather than a column's name."""
    return (
        is_number(cell)
        or cell[:1].isdigit()
        or cell.startswith("#")
        or cell.lower() in {*_MISSING, "inf", "-inf"} - {""}
    )


def _find_header(path: Path, rows: list[Row]) -> int:
    """The header is the last of the full rows that come before any data. What lies above it is notes."""
    widths = Counter(len(row.cells) for row in rows if any(map(is_number, row.cells)))
    if not widths:
        raise ValueError(f"{path} has no rows of numbers." if rows else f"{path} is empty.")
    # Notes come first, so a tie goes to the width of the last row.
    width = max(widths, key=lambda w: (widths[w], w == len(rows[-1].cells), w))
    indent = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows if len(row.cells) == width)

    def is_full(row: Row) -> bool:
        filled = sum(map(bool, row.cells))
        # R leaves out, or leaves blank, the name of the column of row names.
        return filled >= width - indent or (filled == width - indent - 1 and (filled > 1 or len(row.cells) == width))

    first = next((k for k, row in enumerate(rows) if is_full(row)), 0)
    while (
        first + 2 < len(rows)
        and not any(map(_is_value, rows[first + 1].cells))
        and not any(map(is_number, rows[first].cells))
    ):
        following = next(
            (k for k in range(first + 1, len(rows)) if is_full(rows[k]) or any(map(_is_value, rows[k].cells))), first
        )
        if following == first or not is_full(rows[following]) or any(map(_is_value, rows[following].cells)):
            break
        if width == 1 and rows[following].line == rows[first].line + 1:
            warnings.warn(
                f"{path}: took row {rows[following].line} as the header, and the rows above as notes.", stacklevel=2
            )
        first = following
    if first and any(sum(map(is_number, row.cells)) > max(1, width // 2) for row in rows[:first]):
        raise ValueError(f"{path}, row {rows[0].line}: the header must have a name for every column of numbers.")
    return first


def _from_the_header(path: Path, rows: list[Row]) -> list[Row]:
    """The header and the data, without notes and comments."""
    if rows and rows[0].line == KNOWN_HEADER:
        return rows
    rows = without_warm_up(path, rows)
    widest = max((len(row.cells) for row in rows), default=0)
    rows = [
        row
        for row in rows
        if not row.cells[0].startswith("#") or (len(row.cells) == widest > 1 and not row.cells[0].startswith("# "))
    ]
    return rows[_find_header(path, rows) :]


class Table:
    def __init__(self, source: Source, options: FileOptions, rows: list[Row] | None = None) -> None:
        """``rows`` stand in for a file, and ``source`` then only names them."""
        for name in options.keys() - FileOptions.__annotations__.keys():
            raise TypeError(f"Unknown keyword {name!r}.{suggest(name, FileOptions.__annotations__)}")
        Option(choices=(None, ".", ",")).check("decimal", options.get("decimal"))
        self.path, self._decimal = Path(source).expanduser(), options.get("decimal")
        rows, self._delimiter = (
            (rows, "") if rows else read_rows(self.path, options.get("encoding"), options.get("sheet"))
        )
        self.header, *self.rows = _from_the_header(self.path, rows)
        self.header_line, header, written = self.header
        if not self.rows:
            raise ValueError(f"{self.path} has a header in row {self.header_line} and no rows under it.")
        header = header + [""] * (min(written, max(len(row.cells) for row in self.rows)) - len(header))
        if all(len(row.cells) == len(header) + 1 for row in self.rows) and len(
            {row.cells[0] for row in self.rows}
        ) == len(self.rows):
            header = ["", *header]
        for row in self.rows:
            if len(row.cells) > len(header):
                raise ValueError(
                    f"{self.path}, row {row.line}: it has {len(row.cells)} cells, but the header in row "
                    f"{self.header_line} "
                    f"has {len(header)}. Look for a stray delimiter or an unquoted decimal comma."
                )
            row.cells.extend([""] * (len(header) - len(row.cells)))
        self.original, self.names = header, list(header)
        self.columns = [k for k, name in enumerate(header) if name or any(self.text(k))]
        #: The columns that ``where`` has used.
        self.selected: list[int] = []
        numbering = [k for k in self.columns if len(self.columns) > 1 and self._is_row_numbers(k)]
        for name, value in (options.get("where") or {}).items():
            self._select(name, value)
        self._rename(options.get("columns"))
        #: Columns of whole numbers that R or pandas added, which are left out of ``columns``.
        self.row_numbers = [k for k in numbering if k in self.columns and self.names[k] == self.original[k]]
        self.columns = [k for k in self.columns if k not in self.row_numbers]

    def holds_row_names(self, column: int) -> bool:
        """Whether a column's name and place are those of row names, perhaps in a file that was saved twice."""
        name = self.original[column]
        if _MADE_UP_NAME.fullmatch(name) or (column == 0 and name == "x"):
            return True
        # X1 and V1 are also the first of a matrix's columns, and X could be a species.
        if name not in ("X", "X1", "V1") or (name != "X" and f"{name[0]}2" in self.original):
            return False
        cells = self.text(column)
        numbers = sorted(int(cell) for cell in cells if cell.isdecimal())
        first = numbers[0] if numbers and numbers == list(range(numbers[0], numbers[0] + len(cells))) else None
        if first == 1 or name != "X":
            return first == 1
        leading = all(map(self.holds_row_names, range(column))) and (column == 0 or len(set(cells)) == len(cells))
        return leading or (first in range(1000, 3000) and len(cells) > 1)

    def _is_row_numbers(self, column: int) -> bool:
        if not self.holds_row_names(column):
            return False
        cells = self.text(column)
        # In a matrix of species numbered 1, 2, ..., these are the species.
        species = set(cells) <= {name.lstrip("X") for name in self.original}
        return all(map(_ROW_NUMBER.fullmatch, cells)) and not species

    def _select(self, name: str, value: Any) -> None:
        column = self.require(name)
        cells = self.text(column)
        self.selected.append(column)
        self.rows = [row for row in self.rows if _same_value(row.cells[column], str(value))]
        if not self.rows:
            raise ValueError(
                f"{self.path}: no row has {name} = {value}. The values are "
                f"{', '.join(list(dict.fromkeys(cells))[:12])}."
            )

    def _rename(self, mapping: Mapping[str, str | None] | None) -> None:
        renames = mapping if isinstance(mapping, Renames) else Renames(mapping)
        changes = dict(zip(self.columns, renames.apply([self.names[k] for k in self.columns]), strict=True))
        if renames is not mapping and renames.keys() - renames.used:
            # A name that stands twice is the likelier reason why another is not there.
            for name in self.listed:
                self.find(name)
            renames.check(f"{self.path}, row {self.header_line}")
        self.columns = [k for k, new in changes.items() if new is not None]
        self.names = [changes.get(k) or name for k, name in enumerate(self.names)]

    def find(self, name: str, *, exactly: bool = False) -> int | None:
        """The column with this name, whatever its case. Two that both fit are an error."""
        found = [
            k
            for k in self.columns
            if (self.names[k] == name if exactly else plain_name(self.names[k]) == plain_name(name))
        ]
        if len(found) > 1:
            raise self.both_fit(found, name)
        return found[0] if found else None

    def both_fit(self, columns: list[int], name: str) -> ValueError:
        which = " and ".join(f"{self.original[k]!r} (column {k + 1})" for k in columns)
        return ValueError(f"{self.path}, row {self.header_line}: {which} could each be {name}. Rename or remove one.")

    def first(self, *names: str) -> int | None:
        """The first of these columns that exists, if any does."""
        return next((column for name in names if (column := self.find(name)) is not None), None)

    def require(self, *names: str) -> int:
        """The first of these columns that exists."""
        if (column := self.first(*names)) is not None:
            return column
        raise ValueError(
            f"{self.path}, row {self.header_line}: there is no column {names[0]!r}.{suggest(names[0], self.listed)} "
            f"The columns are {', '.join(self.listed)}; map one to {names[0]}."
        )

    @property
    def listed(self) -> list[str]:
        return [self.names[k] for k in self.columns if self.names[k]]

    def text(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def fail(self, row: Row, column: int, problem: str) -> ValueError:
        return ValueError(f"{self.path}, row {row.line}, column {self.original[column] or column + 1!r}: {problem}")

    def how_to_choose(self, row: Row, other: Row, besides: Collection[int] = ()) -> str:
        """The cure for two rows that are about the same thing."""
        differing = [k for k in self.columns if k not in besides and row.cells[k] != other.cells[k]]
        fewest = min(differing, key=lambda k: len(set(self.text(k))), default=None)
        return "Remove one" if fewest is None else f"Select rows with where, perhaps by {self.original[fewest]}"

    def labels(self, column: int, *, unique: bool = False) -> list[str]:
        """A column of names, each spelt as it first was."""
        first: dict[str, tuple[str, int]] = {}
        for row in self.rows:
            cell = " ".join(row.cells[column].split())
            if not cell:
                raise self.fail(row, column, "the name is missing.")
            if first.setdefault(plain_name(cell), (cell, row.line))[1] != row.line and unique:
                raise self.fail(
                    row,
                    column,
                    f"{cell} is also in row {first[plain_name(cell)][1]}. Remove one, or select rows with where.",
                )
        return [first[plain_name(cell)][0] for cell in self.text(column)]

    @functools.cached_property
    def _marks(self) -> set[str]:
        """The decimal marks of which the file gives clear evidence."""
        marks = set()
        for cell in (cell for row in self.rows for cell in row.cells):
            last = max(cell.rfind("."), cell.rfind(","))
            if (
                last >= 0
                and cell[last] not in marks
                and cell.count(cell[last]) == 1
                and is_number(cell)
                and not _EITHER.fullmatch(cell)
            ):
                marks.add(cell[last])
        return marks

    def _number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        if self._decimal != "," and _PLAIN.fullmatch(cell) and not _EITHER.fullmatch(cell):
            return float(cell)
        if is_missing(cell):
            raise self.fail(row, column, "the value is missing. Fill it in, or remove the row.")
        if not is_number(cell):
            raise self.fail(row, column, f"{cell[:40]!r} is not a number.")
        mark = self._decimal or next((c for c in reversed(cell) if c in ".,"), ".")
        if self._decimal is None and _EITHER.fullmatch(cell):
            expected = self._marks or ({"."} if mark == "." else {","} if self._delimiter == ";" else set())
            if expected != {mark}:
                raise self.fail(
                    row,
                    column,
                    f"the mark in {cell} could be a decimal mark or separate thousands. Set decimal to '.' or ','.",
                )
        whole, _, fraction = cell.replace("−", "-").partition(mark)
        if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,' \u00a0\u202f]\d{3})+", whole):
            whole = re.sub(r"[^-+\d]", "", whole)
        plain = f"{whole}.{fraction}" if mark in cell else whole
        if not _PLAIN.fullmatch(plain) or "." in whole:
            raise self.fail(row, column, f"{cell!r} is not a number with {mark!r} as its decimal mark.")
        return float(plain)

    def numbers(
        self, column: int, name: str = "", parameter: Parameter | None = None, rows: Iterable[Row] | None = None
    ) -> np.ndarray:
        rows, parameter = list(self.rows if rows is None else rows), parameter or Parameter(0)
        values = np.array([self._number(row, column) for row in rows])
        for k in np.flatnonzero(~parameter.admits(values)):
            raise self.fail(
                rows[k],
                column,
                f"{name or 'the value'} must be {parameter.range_text}, but is {rows[k].cells[column]}.",
            )
        return values


def _same_value(cell: str, wanted: str) -> bool:
    cell, wanted = cell.strip(), wanted.strip()
    if _PLAIN.fullmatch(cell.replace(",", ".")) and _PLAIN.fullmatch(wanted):
        return float(cell.replace(",", ".")) == float(wanted)
    return plain_name(cell) == plain_name(wanted)
