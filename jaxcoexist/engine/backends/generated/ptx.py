"""From LLVM's text to PTX, which an NVIDIA card's driver compiles for that card."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Collection
from pathlib import Path

import llvmlite.binding as llvm

from jaxcoexist.engine.backends.generated.machine import LOCK

_TRIPLE = "nvptx64-nvidia-cuda"
# The oldest that JAX supports. Its PTX serves every later card.
_CARD = "sm_70"


def assemble(text: str, imports: Collection[str]) -> str:
    """``imports`` are the functions of the C library that the text calls."""
    for name in imports:
        text = text.replace(f"@{name}(", f"@__nv_{name}(")
    with LOCK:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        machine, context = llvm.Target.from_triple(_TRIPLE).create_target_machine(_CARD, opt=2), llvm.create_context()
        module = _aimed(llvm.parse_assembly(text, context=context), machine)
        if imports:
            _link(module, _aimed(llvm.parse_bitcode(_libdevice().read_bytes(), context=context), machine))
        module.verify()
        # Once the table of buffers is gone, the compiler can see which memory each pointer is in.
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return str(machine.emit_assembly(module))


def _aimed(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    return module


def _link(module: llvm.ModuleRef, library: llvm.ModuleRef) -> None:
    """Its functions become internal, so that those which are not called can be dropped."""
    names = [function.name for function in library.functions if not function.is_declaration]
    module.link_in(library)
    for function in module.functions:
        if function.name in names:
            function.linkage = "internal"


def _libdevice() -> Path:
    """NVIDIA's mathematical library, which JAX needs too."""
    packages = importlib.util.find_spec("nvidia")
    folders = [Path(x) for x in (packages.submodule_search_locations or () if packages else ())]
    toolkits = [inner for folder in folders for inner in sorted(folder.iterdir())]
    toolkits += [Path(os.environ.get(name, "/usr/local/cuda")) for name in ("CUDA_ROOT", "CUDA_HOME", "CONDA_PREFIX")]
    for toolkit in toolkits:
        if (path := toolkit / "nvvm/libdevice/libdevice.10.bc").exists():
            return path
    raise FileNotFoundError("NVIDIA's libdevice was not found; set CUDA_HOME to the folder of the CUDA toolkit")
