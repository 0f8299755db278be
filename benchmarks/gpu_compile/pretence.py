"""Run an analysis on a card that is not there. Each call is compiled for it and counted, and its results are zeros."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from unittest import mock

import jax
import numpy as np

from benchmarks.gpu_compile import counting
from benchmarks.gpu_compile.targets import Assembly, Target
from benchmarks.gpu_compile.works import CELLS, Work
from jaxcoexist.engine import Plan, Settings, compiling, devices, on_device
from jaxcoexist.engine.backends import plain, trial
from jaxcoexist.engine.backends.generated import gpu
from jaxcoexist.numerics.arrays import Tree

_ON_A_CARD = (plain._start, plain._advance_one_block, gpu.launch, on_device.estimate)


class Pretence:
    def __init__(self, target: Target) -> None:
        self.total, self._target, self._really_start = counting.Count(), target, compiling.start
        #: For each generated kernel.
        self.assemblies: dict[str, Assembly] = {}
        self._known: dict[Hashable, tuple[counting.Count, Tree]] = {}

    def _start(
        self, function: Callable[[Tree, Tree], Tree], static: Tree, arrays: Tree, device: jax.Device, **options: bool
    ) -> Tree:
        if function not in _ON_A_CARD:
            return self._really_start(function, static, arrays, device, **options)
        if function is gpu.launch and static.kernel.ptx not in self.assemblies:
            self.assemblies[static.kernel.ptx] = self._target.assembled(static.kernel.ptx)
        key = function, static, tuple(map(np.shape, jax.tree.leaves(arrays)))
        if key not in self._known:
            compiled = self._target.compile(functools.partial(function, static), arrays)
            zeros = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), compiled.out_info)
            self._known[key] = counting.count(compiled.as_text() or ""), zeros
        count, zeros = self._known[key]
        self.total += count
        return zeros

    def run(self, work: Work, path: str) -> str:
        """Returns the path that was taken."""
        with (
            mock.patch.object(compiling, "start", self._start),
            mock.patch.multiple(devices, is_accelerator=lambda _: True, is_nvidia=lambda _: True),
            mock.patch.object(devices, "cells_at_once", lambda _: 2**30),
            mock.patch.object(trial, "fault", lambda *_: None),
            # The counts must not depend on how fast this machine is.
            mock.patch("jaxcoexist.engine.driver._SECONDS_A_CALL", math.inf),
            # Cells that are run again are no part of the work.
            mock.patch.object(Plan, "robust", lambda plan, **_: plan),
            mock.patch.object(Settings, "longer", lambda _: []),
            mock.patch("jaxcoexist.analyses.derivatives.slopes._Windows.where", lambda *_, **__: ()),
        ):
            options = {"invaders": work.model.species[0], "tile": CELLS, "path": path, **work.options}
            return str(work.analysis(work.model, over=work.over, **options).attrs["path"])
