"""The cards on which ``jaxcoexist doctor`` has passed generated code. A fault there can end the whole process."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from importlib import metadata
from pathlib import Path

import jax

from jaxcoexist._version import __version__
from jaxcoexist.engine import cache

_FORMAT = 1
PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "llvmlite", "numpy")


@functools.cache
def versions() -> str:
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in PACKAGES}
    return ", ".join(f"{name} {package.version}" for name, package in found.items() if package)


def _description(card: jax.Device) -> str:
    lines = (f"format {_FORMAT}", card.device_kind, card.client.platform_version, f"jaxcoexist {__version__}")
    return "\n".join([*lines, versions(), ""])


def _path(card: jax.Device) -> Path | None:
    folder = cache.folder("passed")
    return folder and folder / f"{hashlib.sha256(_description(card).encode()).hexdigest()[:32]}.txt"


def has_passed(card: jax.Device) -> bool:
    path = _path(card)
    return path is not None and path.exists()


def forget(card: jax.Device) -> None:
    if path := _path(card):
        path.unlink(missing_ok=True)


def record(card: jax.Device) -> bool:
    """And say whether that could be done."""
    with contextlib.suppress(OSError):
        if path := _path(card):
            path.write_text(_description(card), encoding="utf-8")
    return has_passed(card)
