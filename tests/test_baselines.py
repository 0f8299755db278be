"""The benchmark's contenders compute the same thing. Nothing is timed here."""

import shutil

import numpy as np
import pytest

import jaxcoexist as jc
from benchmarks.baselines import arrays, jitted, native
from benchmarks.workloads import workloads


@pytest.mark.slow
@pytest.mark.usefixtures("same_float_mode")
@pytest.mark.parametrize("name", ["G", "random", "unshared", "six"])
def test_baselines_give_the_same_rates(name):
    work = workloads(64)[name]
    cells = work.cells(100, 100)
    chosen = np.arange(0, cells.sp.size, 41)
    few = cells.take(chosen)
    plain = arrays.vectorised_numpy(few)
    others = [jitted.parallel_numba(few), arrays.flat_jax(few)]
    if shutil.which(native.COMPILER):
        others += [native.scalar_c(few), *([native.simd_c(cells)[chosen]] if name != "six" else [])]
    if shutil.which("Rscript"):
        others.append(native.r_loop(few)[0])
    for rates in others:
        # A few chaotic cells part even in 200 years.
        assert (np.abs(rates - plain) < 1e-6).mean() > 0.9
    # In so short a run jaxcoexist makes no correction for end effects, and its nudge to the start has not grown.
    brief = jc.sweep(work.model, work.over, burn_in=2, steps=7).rate.values.reshape(cells.sp.size, -1)
    np.testing.assert_allclose(brief[chosen], arrays.vectorised_numpy(few._replace(burn_in=2, steps=7)), atol=1e-8)
