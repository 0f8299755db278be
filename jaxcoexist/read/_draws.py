"""Files whose rows are posterior or bootstrap draws."""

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
from jaxcoexist.grid.axes import is_bookkeeping
from jaxcoexist.read._table import FileOptions, Source, Table


def _key(name: str) -> str:
    """The same for alpha[1,2], R's alpha.1.2. and alpha_1_2."""
    return plain_name(re.sub(r"[\[\],]", " ", name))


def _spellings(model: Model, renames: Mapping[str, str | None], numbered: bool) -> dict[str, set[str]]:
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
                forms = [" ".join([stem, *labels])]
                if numbered or not target.species_axes:
                    forms.append(" ".join([stem, *numbers]))
                    forms += [stem + "".join(numbers)] * (max(target.shape, default=10) < 10 or len(index) == 1)
                for form in forms:
                    spellings.setdefault(_key(form), set()).add(name)
    return spellings


def _refuse_misread(table: Table, column: int, model: Model, stems: set[str], numbered: bool, whole: bool) -> None:
    """A column that is left over may show that the others do not mean what they seem to."""
    count = len(model.species)
    if any(re.fullmatch(rf"{re.escape(stem)}( ?\d+)+", _key(table.names[column])) for stem in stems):
        meaning = (
            f"numbers count the model's species from 1 to {count} ({', '.join(map(str, model.species))})"
            if numbered
            else "a number is ambiguous when --species picks or reorders the species of the other files"
        )
        raise table.fail(table.header, column, f"{meaning}. Name the columns after the species, or drop this one.")
    cells = set(map(plain_name, table.text(column)))
    is_numbers = cells in ({str(k) for k in range(1, count + 1)}, {str(k) for k in range(count)})
    if whole and count > 1 and (is_numbers or cells >= {plain_name(str(label)) for label in model.species}):
        raise table.fail(
            table.header,
            column,
            "it seems to give each row a species, but a row must hold a whole draw. Give each species "
            "its own columns (in R, with pivot_wider), or drop this one.",
        )


def draws(path: Source, model: Model, **options: Unpack[FileOptions]) -> pd.DataFrame:
    """Posterior or bootstrap draws, one a row, ready to pass as ``over``.

    A column may be named ``Y[avena]``, ``Y[1]``, ``Y1``, ``Y_avena`` or ``alpha.1.2``, and mapping ``lambda``
    to ``Y`` renames all of ``lambda[...]``. Numbers count the model's species from 1. Columns that are not
    parameters are left out with a warning.
    """
    return read_draws(path, model, options, numbered=True)


def read_draws(path: Source, model: Model, options: FileOptions, *, numbered: bool) -> pd.DataFrame:
    if not isinstance(model, Model):
        raise TypeError("draws needs a model, not its class, because the columns refer to its species.")
    table, renames = Table(path, options), options.get("columns") or {}
    spellings, dropped = (
        _spellings(model, renames, numbered),
        [_key(old) for old, new in renames.items() if new is None],
    )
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
            unused.append(column)
    by_species = {leaf for leaf, target in names.leaves(model).items() if target.species_axes}
    stems = {_key(stem) for stem in [*by_species, *renames] if renames.get(stem, stem) in by_species}
    for column in unused:
        _refuse_misread(table, column, model, stems, numbered, whole=bool(by_species & found.keys()))
    if not found:
        raise ValueError(
            f"{table.path}, row {table.header_line}: none of the columns ({', '.join(table.listed[:12])}) is a "
            "parameter of "
            f"{type(model).__name__} with the species {', '.join(map(str, model.species))}. Map a column to one, "
            "as lambda to Y. A parameter that the model gives as a series cannot be drawn."
        )
    if unused:
        shown = ", ".join(table.original[k] or f"column {k + 1}" for k in unused[:12]) + (
            ", ..." if len(unused) > 12 else ""
        )
        warnings.warn(f"{table.path}: left out columns that are not parameters of the model: {shown}.", stacklevel=3)
    return pd.DataFrame(data, pd.RangeIndex(1, len(table.rows) + 1, name="draw"))
