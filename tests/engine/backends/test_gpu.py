"""All that can be checked of the plain path on a GPU, without one."""

import re

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import BETA, FIG_6A, KC2009, LOTTERY, slow

import jaxcoexist as jc
from benchmarks.gpu_compile import counting
from jaxcoexist import _compat
from jaxcoexist.engine import Plan, Settings, compiling, devices
from jaxcoexist.engine.backends import plain, threads

VOLTERRA = jc.models.ThreeTrophic(c=[[2, 1], [1, 2]], a=[[0.1], [0.2]], mu=jc.env.Periodic(2, 0.1, 5))
RESAMPLED = jc.models.BevertonHolt(BETA, jc.env.Series([3, 5], resample=True), 0.5, 1)
# Too many species to take apart, so that the product stays one.
BY_MATRIX = jc.from_growth(lambda N, Y, M: Y / (1 + M @ N), Y=np.linspace(4, 5, 32), M=np.eye(32) + 0.01)
OVER = {"Y1": [5, 6], "Y2": [5, 6, 7]}
CALLS = {
    "sweep": lambda: jc.sweep(FIG_6A, OVER),
    "float32": lambda: jc.sweep(KC2009, OVER, dtype="float32"),
    "log space": lambda: jc.simulate(KC2009),
    "swept weather": lambda: jc.sweep(RESAMPLED, {"G.a": [1, 2], "G.rho": [0, 0.5]}),
    "tolerance": lambda: jc.sweep(FIG_6A, OVER, tolerance=1e-3),
    "many species": lambda: jc.sweep(FIG_6A.replace(Y=5, s=0.5, species=30), {"a": [1, 2]}, invaders=1),
    "matrix": lambda: jc.sweep(BY_MATRIX, OVER, dtype="float32", invaders=1),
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


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """A function after which the CPU is given the calls of a GPU."""

    def begin():
        monkeypatch.setattr(devices, "is_accelerator", lambda device: True)

    return begin


def assert_lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not [
        target for target in re.findall(r"custom_call @(\w+)", text) if "callback" in target or "lapack" in target
    ]
    return text


def has_full_precision(text):
    return all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("name", [slow(name, when=name not in ("sweep", "matrix")) for name in CALLS])
def test_every_kernel_lowers_for_cuda(name, monkeypatch, as_on_a_gpu):
    lowered, real = set(), compiling.start

    def pretend(function, static, arrays, device, **options):
        leaves, tree = jax.tree.flatten(arrays)
        if (function, static) not in lowered:
            text = assert_lowers(lambda *x: jax.tree.leaves(function(static, tree.unflatten(x))), *leaves)
            assert function is not plain._advance_one_block or has_full_precision(text)
            assert function is not plain._advance_one_block or name != "matrix" or "dot_general" in text
            lowered.add((function, static))
        if function is plain._advance_one_block:
            records = jax.tree.map(
                lambda x: np.ones((arrays[2].edges[-1], *x.shape, 1, 1), x.dtype), static.request.traced().record
            )
            return arrays[0], records
        return real(function, static, arrays, device, **options)

    as_on_a_gpu()
    monkeypatch.setattr(compiling, "start", pretend)
    monkeypatch.setattr(Settings, "longer", lambda settings: [])
    monkeypatch.setattr(Plan, "robust", lambda plan, **_: plan)
    CALLS[name]()
    assert plain._advance_one_block in dict(lowered)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.jacfwd])
@pytest.mark.parametrize("model", [KC2009, slow(VOLTERRA)])
def test_the_pure_function_and_its_gradients_lower_for_cuda(model, transform):
    assert "while" in assert_lowers(transform(lambda w: jc.invasion_rates(model.replace(w=w))[0]), 0.5)


def test_float32_matrix_products_keep_their_digits():
    model = jc.models.LotkaVolterra(r=1, alpha=BY_MATRIX.M)
    text = assert_lowers(lambda r1: jc.invasion_rates(model.replace(r1=r1))[0], 4.0)
    assert "dot_general" in text
    assert has_full_precision(text)


SHORT = {"burn_in": 200, "steps": 1000, "invaders": 1}
FINISHED = {
    "random": lambda: jc.sweep(LOTTERY, {"death1": [0.2, 0.3]}, **SHORT),
    "sensitivity": lambda: jc.sensitivity(FIG_6A.replace(Y=[5, 6]), "Y1", **SHORT),
    "partition": lambda: jc.partition(LOTTERY, comparison="scaled", **SHORT),
    "tolerance": lambda: jc.sweep(FIG_6A, OVER, tolerance=1e-3, invaders=1),
    "swept Beta": lambda: jc.sweep(KC2009, {"G.a": [1, 2], "Y1": [5, 6]}, burn_in=5, steps=50, invaders=1),
    "flow": lambda: jc.sweep(jc.models.LotkaVolterra(r=1, alpha=[[1, 0.5], [0.8, 1]]), {"r2": [1, 2]}, invaders=1),
    "records": lambda: jc.simulate(KC2009, steps=30),
}


@pytest.mark.parametrize("name", [slow(name, when=name != "random") for name in FINISHED])
def test_the_calls_of_a_gpu_give_the_same_results(name, as_on_a_gpu):
    expected = FINISHED[name]()
    as_on_a_gpu()
    xr.testing.assert_allclose(FINISHED[name](), expected, atol=1e-9)


def test_the_host_never_has_to_ask_whether_a_loop_goes_on(as_on_a_gpu, monkeypatch):
    """XLA works out a loop's turns in the same way for every device."""
    modules, real = [], _compat.compile_for
    monkeypatch.setenv("JAXCOEXIST_CACHE", "off")
    monkeypatch.setattr(_compat, "compile_for", lambda *x, **y: modules.append(real(*x, **y)) or modules[-1])
    as_on_a_gpu()
    jc.sweep(jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1), OVER, burn_in=300, steps=2500, invaders=1)
    loops = [line for line in modules[-1].as_text().splitlines() if " while(" in line]
    assert loops
    assert all("known_trip_count" in line for line in loops)


MODULE = """
%year (x: f64[]) -> f64[] {
  %x = f64[] parameter(0)
  %a = f64[] fusion(%x), kind=kLoop, calls=%fused
  ROOT %b = (f64[], f64[]) copy(%a)
}
%test (x: f64[]) -> pred[] {
  ROOT %c = pred[] fusion(%x), kind=kLoop, calls=%fused
}
ENTRY %main (x: f64[]) -> f64[] {
  %t = (f64[]) tuple(%x)
  %loop = (f64[]) while(%t), condition=%test, body=%year, backend_config={TURNS}
  ROOT %d = f64[] custom-call(%loop), custom_call_target="other"
}
"""


def test_launches_and_waits_are_counted():
    assert counting.count(MODULE.replace("TURNS", '"known_trip_count":{"n":"50"}')) == counting.Count(101, 0, True)
    assert counting.count(MODULE) == counting.Count(5, 2, False)


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_shrinks_the_call(error, monkeypatch):
    over, real, sizes = {"Y2": np.linspace(4, 6, 64)}, compiling.start, []
    expected = jc.sweep(FIG_6A, over, **SHORT)

    def cramped(function, static, arrays, device, **options):
        if function is plain._advance:
            sizes.append(max(x.shape[-1] for x in jax.tree.leaves(arrays[0])))
            if sizes[-1] > 8:
                raise error("RESOURCE_EXHAUSTED: Out of memory")
        return real(function, static, arrays, device, **options)

    monkeypatch.setattr(compiling, "start", cramped)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    np.testing.assert_allclose(jc.sweep(FIG_6A, over, path="xla", **SHORT).rate, expected.rate, atol=1e-9)
    assert (max(sizes), min(sizes)) == (32, 8)
