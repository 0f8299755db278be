"""The devices that a user may ask for."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence

import jax

from jaxcoexist import _compat

# With fewer numbers than this, a GPU only waits for each year to end, and a CPU is faster.
_FILLS_A_CARD = 2**13
# The processes that were forked from one in which JAX had started.
_FORKED: list[int] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _FORKED.extend([os.getpid()] * _compat.has_started()))


def refuse_fork() -> None:
    if _FORKED:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers by spawn, as in "
            'multiprocessing.get_context("spawn").Pool(). One analysis already uses all the cores.'
        )


def cells_at_once(name: str) -> int:
    """How many cells of a plain sweep are worked on together. An accelerator needs more to keep it busy."""
    return 2**18 if name.startswith("cpu") else 2**22


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def is_nvidia(device: jax.Device) -> bool:
    return "cuda" in device.client.platform_version.lower()


def host() -> jax.Device:
    """The CPU, unless JAX has been told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextlib.contextmanager
def on_host(*, x64: bool = True) -> Iterator[None]:
    """For small work, which would claim a GPU's memory and then only wait for its launches."""
    with jax.enable_x64(x64), jax.default_device(host()):
        yield


def for_work(name: str, numbers: int) -> list[str]:
    """The name of each device that should have a share of some cells, which work on so many numbers at once."""
    chosen = named(name)
    if not is_accelerator(chosen[0]):
        return [name]
    return [device_name(one) for one in (chosen if numbers >= _FILLS_A_CARD else [host()])]


def device_name(device: str | jax.Device | Sequence[jax.Device] | None) -> str:
    """A device argument as text that means the same in another process: "cpu", "gpu" or "gpu:0,1"."""
    if device is None:
        return device_name(jax.default_device.value or jax.default_backend())
    if isinstance(device, str):
        return device.lower()
    chosen: list[jax.Device] = list(device) if isinstance(device, list | tuple) else [device]
    if not chosen or not all(isinstance(one, jax.Device) for one in chosen):
        raise TypeError(f"device must be 'cpu', 'gpu', a JAX device or a list of them, but got {device!r}.")
    local = jax.local_devices(backend=chosen[0].platform)
    return f"{chosen[0].platform}:{','.join(str(local.index(one)) for one in chosen)}"


def named(name: str) -> list[jax.Device]:
    platform, _, numbers = name.partition(":")
    try:
        found = jax.local_devices(backend=platform)
    except RuntimeError:
        cure = 'Install the CUDA build with pip install ".[cuda]", or use' if platform in ("gpu", "cuda") else "Use"
        raise ValueError(
            f"device={name!r} was asked for, but JAX finds no {platform.upper()} here. {cure} device='cpu'."
        ) from None
    try:
        return [found[int(number)] for number in numbers.split(",")] if numbers else found
    except (IndexError, ValueError):
        raise ValueError(f"device={name!r} does not exist; there are {len(found)}, numbered from 0.") from None
