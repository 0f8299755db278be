"""Write results: checked before the work, atomic, and never over a file unless asked."""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd
import xarray as xr

from jaxcoexist.summaries import tidy

PICTURES = (".png", ".pdf", ".svg")
_ROWS_AT_ONCE = 2**20


def check(name: str, suffixes: tuple[str, ...], force: bool) -> Path:
    path = Path(name).expanduser()
    if path.suffix.lower() not in suffixes:
        hint = " For Zarr, use --store." if path.suffix == ".zarr" else ""
        raise ValueError(f"{path} must end in {' or '.join(suffixes)}.{hint}")
    if path.is_dir() or (path.exists() and not force):
        raise FileExistsError(
            f"{path} is a folder." if path.is_dir() else f"{path} exists. Choose another name, or add --force."
        )
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(f"Cannot write {path}: {path.parent}: {error.strerror}. Choose another folder.") from None
    return path


def write(path: Path, force: bool, writer: Callable[[Path], Any]) -> None:
    with tempfile.TemporaryDirectory(prefix=".jaxcoexist-", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        writer(draft)
        # A file may have appeared during the run. Then both are kept.
        if path.exists() and not force:
            spare = path.with_name(f"{path.stem}-{os.getpid()}{path.suffix}")
            draft.replace(spare)
            raise FileExistsError(f"{path} appeared during the run, so the result is in {spare}.")
        draft.replace(path)


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def _pieces(result: xr.Dataset) -> Iterator[xr.Dataset]:
    rows = math.prod(result.sizes.values())
    dim = next(
        (dim for dim in max(result.data_vars.values(), key=lambda x: x.ndim).dims if result.sizes[dim] > 1), None
    )
    if rows <= _ROWS_AT_ONCE or dim is None:
        yield result.compute()
        return
    length = max(1, result.sizes[dim] * _ROWS_AT_ONCE // rows)
    for start in range(0, result.sizes[dim], length):
        yield from _pieces(result.isel({dim: slice(start, start + length)}))


def write_table(table: pd.DataFrame, stream: IO[str], header: bool = True) -> None:
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].map({value: _inert(value) for value in table[name].unique()})
    table.rename(columns=_inert).to_csv(stream, index=False, header=header, na_rep="NA", lineterminator="\n")


def write_csv(result: xr.Dataset, stream: IO[str]) -> None:
    for k, piece in enumerate(_pieces(result)):
        write_table(tidy(piece), stream, k == 0)


@contextlib.contextmanager
def text_file(path: Path) -> Iterator[IO[str]]:
    with path.open("w", encoding="utf-8", newline="") as stream:
        yield stream


def save(result: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".nc":
        result.drop_encoding().to_netcdf(path)
    else:
        with text_file(path) as stream:
            write_csv(result, stream)


def save_summary(summary: xr.Dataset, path: Path) -> None:
    """One row a number: what it is, where in the grid, and its value."""
    tables = [tidy(x.rename("value").to_dataset()).assign(variable=name) for name, x in summary.data_vars.items()]
    table = pd.concat([part.astype({c: object for c in part if c != "value"}) for part in tables], ignore_index=True)
    with text_file(path) as stream:
        write_table(table[["variable", *(c for c in table if c not in ("variable", "value")), "value"]].copy(), stream)
