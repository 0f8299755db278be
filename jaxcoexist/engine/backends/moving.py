"""Load a kernel that was compiled for one device on another of the same kind.

JAX's own disk cache moves kernels between GPUs in this way, but offers no function for it. So any failure here
costs only a compilation.
"""

from __future__ import annotations

import io
import pickle
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable


class _OnDevice(pickle.Unpickler):
    """Reads what ``serialize`` wrote, with this device wherever it names one."""

    def __init__(self, content: bytes, device: jax.Device) -> None:
        super().__init__(io.BytesIO(content))
        self._device = device

    def persistent_load(self, reference: Any) -> Any:
        from jax.extend.backend import get_compile_options
        from jaxlib.xla_client import DeviceList

        device = self._device
        if reference[0] != "exec":
            return {"device": device, "client": device.client}[reference[0]]
        options = get_compile_options(1, 1, np.array([[device.id]]))
        return device.client.deserialize_executable(reference[1], DeviceList((device,)), options)


def moved(kernel: jax.stages.Compiled, device: jax.Device) -> jax.stages.Compiled | None:
    try:
        content, _, results = serialize_executable.serialize(kernel)
        executable = _OnDevice(content, device).load()[0].load()
        copy = jax.stages.Compiled(executable, [], kernel.args_info, results)
        return copy if copy.runtime_executable().local_devices() == [device] else None  # type: ignore[union-attr]
    except Exception:
        return None
