"""XLA's GPU compiler, aimed at a description of a device. It needs JAX's CUDA plugin and ptxas, but no GPU."""

from __future__ import annotations

import functools
import re
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

_EVERY_CARD = """threads_per_block_limit: 1024 threads_per_warp: 32
    shared_memory_per_block: 49152 registers_per_core_limit: 65536 registers_per_block_limit: 65536
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535"""


class Assembly(NamedTuple):
    #: Of a thread.
    registers: int
    spilt_bytes: int


@dataclass(frozen=True)
class Target:
    name: str
    #: Its compute capability, as 75 for 7.5.
    generation: int
    # In the form of XLA's GpuDeviceInfoProto.
    details: str
    memory: int = 16 * 10**9

    def assembled(self, ptx: str) -> Assembly:
        """As the card's driver would assemble it."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.ptx").write_text(ptx)
            command = [str(toolkit() / "bin/ptxas"), "--verbose", f"--gpu-name=sm_{self.generation}", "kernel.ptx"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"ptxas refused a kernel for the {self.name}:\n{done.stderr}")
        found = (re.findall(rf"(\d+) {what}", done.stderr) for what in ("registers", "bytes spill stores"))
        return Assembly(*(max(map(int, numbers)) for numbers in found))

    @functools.cached_property
    def _sharding(self) -> jax.sharding.Sharding:
        from jax.experimental import topologies

        # This loads the plugin.
        jax.devices()
        major, minor = divmod(self.generation, 10)
        capability = f"cuda_compute_capability {{ major: {major} minor: {minor} }}"
        device = f"{_EVERY_CARD} {self.details} {capability} device_memory_size: {self.memory}"
        description = f"""gpu_device_info {{ {device} }}
            platform_name: "CUDA" device_description_str: "NVIDIA {self.name}" """
        topology = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
        return jax.sharding.SingleDeviceSharding(topology.devices[0])

    def compile(self, function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
        def like(x: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x), sharding=self._sharding)

        lowered = jax.jit(function).lower(*jax.tree.map(like, arguments))
        return lowered.compile({"xla_gpu_cuda_data_dir": str(toolkit())})


def toolkit() -> Path:
    return Path(str(metadata.distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc")))


def _target(name: str, generation: int, *, cores: int, ghz: float, gb_a_second: int, cache_mb: int) -> Target:
    """From NVIDIA's data sheets. Shared memory is taken at the least of any card, since no kernel here needs more."""
    threads = {75: 1024, 89: 1536}.get(generation, 2048)
    details = f"""core_count: {cores} fpus_per_core: {64 if generation <= 80 else 128} clock_rate_ghz: {ghz}
        threads_per_core_limit: {threads}
        memory_bandwidth: {gb_a_second * 10**9} l2_cache_size: {cache_mb * 2**20}
        shared_memory_per_core: 65536 shared_memory_per_block_optin: 65536"""
    return Target(name, generation, details)


TARGETS = {
    target.name: target
    for target in (
        _target("V100", 70, cores=80, ghz=1.53, gb_a_second=900, cache_mb=6),
        _target("T4", 75, cores=40, ghz=1.59, gb_a_second=320, cache_mb=4),
        _target("A100", 80, cores=108, ghz=1.41, gb_a_second=2039, cache_mb=40),
        _target("L4", 89, cores=58, ghz=2.04, gb_a_second=300, cache_mb=48),
        _target("H100", 90, cores=132, ghz=1.98, gb_a_second=3352, cache_mb=50),
        _target("B200", 100, cores=148, ghz=1.96, gb_a_second=8000, cache_mb=126),
    )
}
