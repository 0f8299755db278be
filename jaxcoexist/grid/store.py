"""A Zarr store that is written a tile at a time and survives being killed at any moment.

A tile is one chunk of each variable. Each chunk is written atomically with a checksum, and ``status`` last.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from jaxcoexist.grid import metadata
from jaxcoexist.grid.axes import Grid
from jaxcoexist.grid.tiles import Analysis, Arrays, Tiling
from jaxcoexist.results import check_format


class Store:
    def __init__(self, path: Path, analysis: Analysis, grid: Grid) -> None:
        self._path = path
        group = zarr.open_group(path, mode="r+", use_consolidated=False)
        names = sorted(analysis.variables, key=lambda name: name == "status")
        # Zarr would otherwise skip a chunk that is all fill value, which then looks unwritten.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays: dict[str, Any] = {name: group[name] for name in names}
        self.tiling = Tiling(grid, self._arrays["status"].chunks[: len(grid.shape)])

    def is_done(self, tile: tuple[int, ...]) -> bool:
        """Whether every chunk of a tile is there and passes its checksum."""
        for name, array in reversed(self._arrays.items()):
            index = (*tile, *(0,) * (array.ndim - len(tile)))
            if not self._path.joinpath(name, "c", *map(str, index)).is_file():
                return False
            try:
                array[self.tiling.region(tile)]
            except (ValueError, RuntimeError, IndexError):
                return False
        return True

    def write(self, tile: tuple[int, ...], results: Arrays) -> None:
        try:
            for name, array in self._arrays.items():
                array[self.tiling.region(tile)] = results[name]
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the store {self._path}: {error.strerror}. The finished tiles are safe; "
                "make room and run the same call again",
            ) from error


def _check(path: Path, attributes: dict[str, Any]) -> bool:
    """Whether the store exists. Anything else at the path is refused."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return False
    try:
        stored = json.loads((path / "zarr.json").read_text(encoding="utf-8"))["attributes"]
        stored["jaxcoexist_format"]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path} exists and is not a jaxcoexist store. It was left alone; choose another path."
        ) from None
    check_format(stored, path)
    if found := metadata.differences(stored, attributes):
        raise ValueError(
            f"The store {path} holds a different run: {'; '.join(found)}. It was left alone; choose another path."
        )
    return True


def _create(path: Path, skeleton: xr.Dataset, analysis: Analysis, tiling: Tiling) -> None:
    # Built beside its place and then renamed, so that a store is never seen half made.
    draft = path.with_name(f".{path.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        skeleton.to_zarr(draft, zarr_format=3, consolidated=False)
        group = zarr.open_group(draft, mode="r+")
        for name, variable in analysis.variables.items():
            rest = analysis.shape_of(name)
            group.create_array(
                name,
                shape=tiling.grid.shape + rest,
                chunks=tiling.shape + rest,
                dtype=variable.dtype or skeleton.attrs["dtype"],
                fill_value=variable.fill,
                compressors=[ZstdCodec(level=1), Crc32cCodec()] if variable.dtype else [Crc32cCodec()],
                dimension_names=(*tiling.grid.sizes, *variable.dims),
                attributes={key: np.asarray(x).tolist() for key, x in variable.attributes().items()},
            )
        zarr.consolidate_metadata(draft)
    if path.exists():
        path.rmdir()
    draft.rename(path)


@contextlib.contextmanager
def opened(
    location: str | os.PathLike[str], skeleton: xr.Dataset, analysis: Analysis, tiling: Tiling
) -> Iterator[Store]:
    """The store for this run, made if need be. An existing one keeps its own tiles."""
    if "://" in str(location):
        raise ValueError(f"store must be a path on a local or shared file system, but got {location!r}.")
    path = Path(location).expanduser().resolve()
    _check(path, skeleton.attrs)
    path.parent.mkdir(parents=True, exist_ok=True)
    # The system drops this lock when its process dies, so the file never needs clearing.
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise RuntimeError(f"Another run is writing to {path}. Wait for it to finish, or stop it.") from None
    try:
        if not _check(path, skeleton.attrs):
            _create(path, skeleton, analysis, tiling)
        yield Store(path, analysis, tiling.grid)
    finally:
        lock.release()
