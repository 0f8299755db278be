"""All that can be checked of the GPU path without a GPU."""

import re

import jax
import numpy as np
import pytest
from helpers import BETA, FIG_6A, KC2009, LOTTERY, slow

import jaxcoexist as jc
from jaxcoexist.analyses import subcommunities
from jaxcoexist.engine import almanac, evaluate, hardware

VOLTERRA = jc.models.ThreeTrophic(c=[[2, 1], [1, 2]], a=[[0.1], [0.2]], mu=jc.env.Periodic(2, 0.1, 5))
RESAMPLED = jc.models.BevertonHolt(BETA, jc.env.Series([3, 5], resample=True), 0.5, 1)
OVER = {"Y1": [5, 6], "Y2": [5, 6, 7]}
CALLS = {
    "sweep": lambda: jc.sweep(FIG_6A, OVER),
    "float32": lambda: jc.sweep(KC2009, OVER, dtype="float32"),
    "log space": lambda: jc.simulate(KC2009),
    "swept weather": lambda: jc.sweep(RESAMPLED, {"G.a": [1, 2], "G.rho": [0, 0.5]}),
    "tolerance": lambda: jc.sweep(FIG_6A, OVER, tolerance=1e-3),
    "many species": lambda: jc.sweep(FIG_6A.replace(Y=5, s=0.5, species=30), {"a": [1, 2]}, invaders=1),
    "continuous": lambda: jc.sweep(VOLTERRA, {"w": [1, 2]}),
    "sensitivity": lambda: jc.sensitivity(KC2009, ["G.a", "Y1"]),
    "continuous sensitivity": lambda: jc.sensitivity(VOLTERRA, "w"),
    "partition": lambda: jc.partition(LOTTERY, comparison="scaled"),
    "quadratic": lambda: jc.partition(KC2009, method="quadratic"),
    "statistics": lambda: jc.statistics(KC2009),
    "attractor": lambda: jc.attractor(FIG_6A),
    "niche": lambda: jc.niche_differences(FIG_6A),
    "graph": lambda: jc.invasion_graph(FIG_6A),
}


def assert_lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not [
        target for target in re.findall(r"custom_call @(\w+)", text) if "callback" in target or "lapack" in target
    ]
    return text


@pytest.mark.parametrize("name", [slow(name, when=name == "continuous sensitivity") for name in CALLS])
def test_every_kernel_lowers_for_cuda(name, monkeypatch):
    lowered = []

    def pretend(options):
        def call(kernel, plan, inputs):
            assert (options, plan.fuse) == ((), 1 if plan.structure.continuous else 10)
            leaves, tree = jax.tree.flatten(inputs)
            if (kernel, plan) not in lowered:
                assert_lowers(lambda *x: jax.tree.leaves(kernel(plan, tree.unflatten(x))), *leaves)
                lowered.append((kernel, plan))
            return jax.tree.map(
                lambda x: np.full(x.shape, x.dtype != bool, x.dtype), jax.eval_shape(lambda x: kernel(plan, x), inputs)
            )

        return call

    monkeypatch.setattr(evaluate, "compiled", pretend)
    monkeypatch.setattr(hardware, "tuning_for", lambda device: hardware.tuning("gpu"))
    CALLS[name]()
    assert lowered


def test_the_helper_kernels_lower_for_cuda(monkeypatch):
    lowered = set()

    def watch(module, name):
        original = getattr(module, name)

        def watched(static, *arguments):
            if name not in lowered:
                assert_lowers(lambda *x: original(static, *x), *arguments)
            lowered.add(name)
            return original(static, *arguments)

        monkeypatch.setattr(module, name, watched)

    watch(almanac, "draw_chunk")
    watch(subcommunities, "linearise")
    jc.sweep(KC2009, {}, seed=987)
    jc.invasion_graph(FIG_6A)
    assert len(lowered) == 2


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.jacfwd])
@pytest.mark.parametrize("model", [KC2009, slow(VOLTERRA)])
def test_the_pure_function_and_its_gradients_lower_for_cuda(model, transform):
    assert "while" in assert_lowers(transform(lambda w: jc.invasion_rates(model.replace(w=w))[0]), 0.5)


def test_accelerator_settings_give_the_same_answer(monkeypatch):
    over = {"Y1": np.linspace(4, 6, 9), "Y2": np.linspace(4, 6, 70)}
    plain = jc.sweep(FIG_6A, over)
    monkeypatch.setattr(hardware, "tuning_for", lambda device: hardware.tuning("gpu"))
    np.testing.assert_allclose(jc.sweep(FIG_6A, over).rate, plain.rate, atol=1e-9)


def test_calls_fill_an_accelerator_within_its_memory():
    large, small = (hardware.tuning("gpu", gigabytes * 2**30) for gigabytes in (80, 2))
    assert large.rows * large.columns >= 2**22
    assert 2**16 <= small.rows * small.columns <= 2**18
    assert large.compiler_options == small.compiler_options == ()


def test_running_out_of_memory_shrinks_the_call(monkeypatch):
    over, real, sizes = {"Y1": np.linspace(4, 6, 16), "Y2": np.linspace(4, 6, 16)}, evaluate.compiled, []
    plain = jc.sweep(FIG_6A, over)

    def cramped(options):
        def call(kernel, plan, inputs):
            sizes.append(np.prod(np.broadcast_shapes(*(value.shape for value in inputs.values))))
            if sizes[-1] > 64:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return real(options)(kernel, plan, inputs)

        return call

    monkeypatch.setattr(evaluate, "compiled", cramped)
    np.testing.assert_allclose(jc.sweep(FIG_6A, over).rate, plain.rate, atol=1e-9)
    assert (max(sizes), min(sizes)) == (256, 64)
