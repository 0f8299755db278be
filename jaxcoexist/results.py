"""Open a saved result."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

FORMAT_VERSION = 1


def check_format(attributes: Mapping[str, Any], path: Path) -> None:
    version = attributes.get("jaxcoexist_format")
    if version is None:
        raise ValueError(f"{path} is not a jaxcoexist result: it has no jaxcoexist_format attribute.")
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, and this release reads {FORMAT_VERSION}. Upgrade jaxcoexist.")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result saved as NetCDF, or a Zarr store, whole or partial. A store is read lazily."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        result = xr.open_zarr(path, consolidated=False) if path.is_dir() else xr.load_dataset(path, engine="netcdf4")
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{path} is not a NetCDF file or a Zarr store written by jaxcoexist.") from error
    check_format(result.attrs, path)
    return result
