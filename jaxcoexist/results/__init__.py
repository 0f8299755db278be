"""Open a saved result."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

# Importing this gives every Dataset its ``.jc``. Analyses and ``load`` both come through here.
from jaxcoexist.results._accessor import Words as Words

FORMAT_VERSION = 1
#: A store's attribute that gives, as JSON, the true name of each array that has another on disk.
TRUE_NAMES = "true_names"


def check_format(attributes: Mapping[str, Any], path: Path) -> None:
    version = attributes.get("jaxcoexist_format")
    if version is None:
        raise ValueError(f"{path} is not a jaxcoexist result: it has no jaxcoexist_format attribute.")
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, and this release reads {FORMAT_VERSION}. Upgrade jaxcoexist.")


def _open_store(path: Path) -> xr.Dataset:
    from jaxcoexist.results._folder import Folder

    # Dask arrays would be read by a cluster's workers, which may not see the folder.
    store: Any = Folder(path.resolve(), read_only=True)
    result = xr.open_zarr(store, consolidated=False, chunks=None)
    return result.rename(json.loads(result.attrs.pop(TRUE_NAMES, "{}")))


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result saved as NetCDF, or a Zarr store, whole or partial. This process reads a store, lazily."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        result = _open_store(path) if path.is_dir() else xr.load_dataset(path, engine="netcdf4")
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{path} is not a NetCDF file or a Zarr store written by jaxcoexist.") from error
    check_format(result.attrs, path)
    return result
