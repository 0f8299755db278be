"""Compiled kernels on disk. Any failure here costs only a compilation."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.tree_util import PyTreeDef

Entry = TypeVar("Entry")
_OFF = ("", "0", "off", "false", "no", "none")
_MOST_BYTES = 2**29
_SUFFIX = ".kernel"
# JAX's settings that change what a given function compiles to.
_JAX_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable", "jax_debug_nans")


def _is_private(path: Path, status: os.stat_result) -> bool:
    """An entry is code, so it is trusted only where nobody else can write. On Windows that is the user's own folder."""
    if not hasattr(os, "getuid"):
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def folder(name: str = "kernels") -> Path | None:
    """Where such things are kept, or None if they are not."""
    chosen = os.environ.get("JAXCOEXIST_CACHE")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    try:
        home = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxcoexist", appauthor=False)
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = home / name
        path.mkdir(mode=0o700, exist_ok=True)
        return path if _is_private(path, path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _processor() -> str:
    from llvmlite import binding

    return f"{binding.llvm_version_info} {binding.get_host_cpu_name()} {binding.get_host_cpu_features().flatten()}"


def _source() -> str:
    package = Path(__file__).parents[1]
    parts = ("analyses", "contract", "engine", "env", "models", "numerics")
    files = [*package.glob("*.py"), *(file for part in parts for file in (package / part).rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


# As it was imported. An upgrade under a running notebook must not have the old code kept under the new name.
_SOURCE = _source()


@functools.cache
def _installation() -> str:
    """The versions, the processor and this package's own source."""
    versions = (platform.python_version(), jax.__version__, jaxlib.__version__)
    return repr((_SOURCE, versions, platform.machine(), _processor()))


class _NotPortableError(Exception):
    """Something has no name that would mean the same in another process."""


def _spell(thing: object) -> str:
    """Text that differs whenever something would compile differently."""
    if hasattr(thing, "spelling"):
        return _spell(thing.spelling() or object())
    if thing is None or isinstance(thing, str | int | float | np.generic | np.dtype | PyTreeDef):
        return repr(thing)
    if isinstance(thing, tuple):
        return f"({', '.join(map(_spell, thing))})"
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return _spell((type(thing), *(getattr(thing, field.name) for field in dataclasses.fields(thing))))
    name = f"{getattr(thing, '__module__', '')}.{getattr(thing, '__qualname__', '<unnamed>')}"
    # The key covers this package's source, and nobody else's.
    if not name.startswith("jaxcoexist.") or "<" in name or inspect.ismethod(thing):
        raise _NotPortableError
    return name


def key(static: object, device: jax.Device) -> str | None:
    """The name of an entry, or None if the thing would not mean the same in another process."""
    try:
        description = _spell(static)
        installation = _installation()
    except (_NotPortableError, ImportError, OSError):
        return None
    settings = [getattr(jax.config, name, None) for name in _JAX_SETTINGS]
    target = (device.platform, device.device_kind, device.id, device.client.platform_version)
    text = repr((description, installation, settings, os.environ.get("XLA_FLAGS", ""), target))
    return hashlib.sha256(text.encode()).hexdigest()


def kept(static: object, device: jax.Device, make: Callable[[], Entry]) -> Entry:
    name = key(static, device)
    if (found := load(name)) is None:
        found = make()
        save(name, found)
    return cast(Entry, found)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def load(name: str | None) -> object | None:
    if name is None or (place := folder()) is None:
        return None
    path = place / (name + _SUFFIX)
    try:
        with path.open("rb") as file:
            private, checksum, content = _is_private(path, os.fstat(file.fileno())), file.read(32), file.read()
        found = pickle.loads(content) if private and checksum == _checksum(name, content) else None
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return found


def save(name: str | None, entry: object | None) -> None:
    if name is None or entry is None or (place := folder()) is None:
        return
    with contextlib.suppress(Exception):
        content = pickle.dumps(entry)
        # Written beside its place and renamed, so that another process never reads half an entry.
        with tempfile.NamedTemporaryFile(dir=place, suffix=_SUFFIX, delete=False) as file:
            file.write(_checksum(name, content) + content)
        os.replace(file.name, place / (name + _SUFFIX))
    with contextlib.suppress(OSError):
        _trim(place)


def _trim(place: Path) -> None:
    """Keep the most recently used entries that fit."""
    entries = sorted(((path.stat(), path) for path in place.glob("*" + _SUFFIX)), key=lambda x: -x[0].st_mtime)
    total = 0
    for status, path in entries:
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
