"""All that can be checked of the GPU path without a GPU."""

import re

import jax
import numpy as np
import pytest
from helpers import BETA, FIG_6A, KC2009, LOTTERY, slow

import jaxcoexist as jc
from jaxcoexist.engine.backends import compiling, devices
from jaxcoexist.engine.kernel import execute
from jaxcoexist.engine.settings import Settings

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
    lowered, real = set(), compiling.run

    def pretend(function, static, arrays, options, device):
        leaves, tree = jax.tree.flatten(arrays)
        if (function, static) not in lowered:
            assert_lowers(lambda *x: jax.tree.leaves(function(static, tree.unflatten(x))), *leaves)
            lowered.add((function, static))
        if function is not execute:
            return real(function, static, arrays, options, device)
        assert (options, static.plan.loops) == ((), devices.Loops(fuse=10))
        shapes = jax.eval_shape(lambda x: function(static, x), arrays)
        return jax.tree.map(lambda x: np.full(x.shape, x.dtype != bool, x.dtype), shapes)

    monkeypatch.setattr(compiling, "run", pretend)
    monkeypatch.setattr(devices, "tuning_for", lambda device: devices.tuning("gpu"))
    monkeypatch.setattr(Settings, "longer", lambda settings: [])
    CALLS[name]()
    assert execute in dict(lowered)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.jacfwd])
@pytest.mark.parametrize("model", [KC2009, slow(VOLTERRA)])
def test_the_pure_function_and_its_gradients_lower_for_cuda(model, transform):
    assert "while" in assert_lowers(transform(lambda w: jc.invasion_rates(model.replace(w=w))[0]), 0.5)


def test_accelerator_settings_give_the_same_answer(monkeypatch):
    over = {"Y1": np.linspace(4, 6, 9), "Y2": np.linspace(4, 6, 70)}
    plain = jc.sweep(FIG_6A, over)
    monkeypatch.setattr(devices, "tuning_for", lambda device: devices.tuning("gpu"))
    np.testing.assert_allclose(jc.sweep(FIG_6A, over).rate, plain.rate, atol=1e-9)


def test_calls_fill_an_accelerator_within_its_memory():
    large, small = (devices.tuning("gpu", gigabytes * 2**30) for gigabytes in (80, 2))
    assert large.rows[-1] * large.columns[-1] >= 2**22
    assert 2**16 <= small.rows[-1] * small.columns[-1] <= 2**18
    assert large.compiler_options == small.compiler_options == ()


def test_running_out_of_memory_shrinks_the_call(monkeypatch):
    over, real, sizes = {"Y1": np.linspace(4, 6, 16), "Y2": np.linspace(4, 6, 16)}, compiling.run, []
    plain = jc.sweep(FIG_6A, over)

    def cramped(function, program, inputs, options, device):
        sizes.append(np.prod(np.broadcast_shapes(*(value.shape for value in inputs.values))))
        if sizes[-1] > 16:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(function, program, inputs, options, device)

    monkeypatch.setattr(compiling, "run", cramped)
    np.testing.assert_allclose(jc.sweep(FIG_6A, over).rate, plain.rate, atol=1e-9)
    assert (max(sizes), min(sizes)) == (64, 16)
