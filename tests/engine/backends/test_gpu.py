"""All that can be checked of the GPU path without a GPU."""

import re
import threading

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import BETA, FIG_6A, KC2009, LOTTERY, python, slow
from hypothesis import given
from hypothesis import strategies as st

import jaxcoexist as jc
from benchmarks.gpu_compile import counting
from jaxcoexist.engine.backends import compiling, devices, sizes
from jaxcoexist.engine.kernel import execute
from jaxcoexist.engine.settings import Settings

VOLTERRA = jc.models.ThreeTrophic(c=[[2, 1], [1, 2]], a=[[0.1], [0.2]], mu=jc.env.Periodic(2, 0.1, 5))
RESAMPLED = jc.models.BevertonHolt(BETA, jc.env.Series([3, 5], resample=True), 0.5, 1)
# Too many species to unroll, so that the product stays one.
BY_MATRIX = jc.from_growth(lambda N, Y, M: Y / (1 + M @ N), Y=np.linspace(4, 5, 24), M=np.eye(24) + 0.01)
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
    """A function after which the CPU is given the kernels and calls of a GPU with this much memory."""
    return lambda memory=None: monkeypatch.setattr(devices, "tuning_for", lambda _: devices.tuning("gpu", memory))


@pytest.fixture
def sent_back(monkeypatch):
    """A list that gains the shape, as (column, row), and the bytes of the results of each kernel call."""
    seen, real = [], compiling.run

    def watched(function, static, arrays, options, device):
        results = real(function, static, arrays, options, device)
        if function is execute:
            shape = np.broadcast_shapes((1, 1), *(value.shape for value in arrays.values))
            seen.append((shape, sum(x.nbytes for x in jax.tree.leaves(results))))
        return results

    monkeypatch.setattr(compiling, "run", watched)
    return seen


def assert_lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not [
        target for target in re.findall(r"custom_call @(\w+)", text) if "callback" in target or "lapack" in target
    ]
    return text


def has_full_precision(text):
    return all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("name", [slow(name, when="sensitivity" in name) for name in CALLS])
def test_every_kernel_lowers_for_cuda(name, monkeypatch, as_on_a_gpu):
    lowered, real = set(), compiling.run

    def pretend(function, static, arrays, options, device):
        leaves, tree = jax.tree.flatten(arrays)
        if (function, static) not in lowered:
            text = assert_lowers(lambda *x: jax.tree.leaves(function(static, tree.unflatten(x))), *leaves)
            assert function is not execute or has_full_precision(text)
            assert function is not execute or name != "matrix" or "dot_general" in text
            lowered.add((function, static))
        if function is not execute:
            return real(function, static, arrays, options, device)
        assert options == ()
        shapes = jax.eval_shape(lambda x: function(static, x), arrays)
        return jax.tree.map(lambda x: np.full(x.shape, x.dtype != bool, x.dtype), shapes)

    as_on_a_gpu()
    monkeypatch.setattr(compiling, "run", pretend)
    monkeypatch.setattr(compiling, "memory", lambda *arguments: 0)
    monkeypatch.setattr(Settings, "longer", lambda settings: [])
    CALLS[name]()
    assert execute in dict(lowered)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.jacfwd])
@pytest.mark.parametrize("model", [KC2009, slow(VOLTERRA)])
def test_the_pure_function_and_its_gradients_lower_for_cuda(model, transform):
    assert "while" in assert_lowers(transform(lambda w: jc.invasion_rates(model.replace(w=w))[0]), 0.5)


def test_float32_matrix_products_keep_their_digits():
    model = jc.models.LotkaVolterra(r=1, alpha=BY_MATRIX.M)
    text = assert_lowers(lambda r1: jc.invasion_rates(model.replace(r1=r1))[0], 4.0)
    assert "dot_general" in text
    assert has_full_precision(text)


def test_a_sweep_is_finished_on_the_device_with_every_status_of_the_host(as_on_a_gpu, sent_back):
    # From residents that die out, through equilibria and cycles, to chaos.
    over = {"Y1": np.linspace(4, 60, 16), "Y2": np.geomspace(0.5, 100, 16)}
    options = {"invaders": 1, "burn_in": 1000, "steps": 10_000}
    plain = jc.sweep(FIG_6A, over, **options)
    as_on_a_gpu()
    sent_back.clear()
    found = jc.sweep(FIG_6A, over, **options)
    assert all(size <= 64 * np.prod(shape) for shape, size in sent_back)
    assert len(np.unique(plain.status)) > 1
    np.testing.assert_array_equal(found.status, plain.status)
    assert (abs(found.rate - plain.rate) <= 4 * np.hypot(found.rate_se, plain.rate_se)).all()


SHORT = {"burn_in": 200, "steps": 1000, "invaders": 1}
FINISHED = {
    "random": lambda: jc.sweep(LOTTERY, {"death1": [0.2, 0.3]}, **SHORT),
    "sensitivity": lambda: jc.sensitivity(FIG_6A.replace(Y=[5, 6]), "Y1", **SHORT),
    "partition": lambda: jc.partition(LOTTERY, comparison="scaled", **SHORT),
    "tolerance": lambda: jc.sweep(FIG_6A, OVER, tolerance=1e-3, invaders=1),
}


@pytest.mark.parametrize("name", [slow(name, when=name != "random") for name in FINISHED])
def test_the_device_and_the_host_finish_alike(name, as_on_a_gpu):
    plain = FINISHED[name]()
    as_on_a_gpu()
    xr.testing.assert_allclose(FINISHED[name](), plain, atol=1e-9)


def test_the_host_never_has_to_ask_whether_a_loop_goes_on(as_on_a_gpu, monkeypatch):
    """XLA works out a loop's turns in the same way for every device."""
    modules, real = [], compiling._compile
    monkeypatch.setenv("JAXCOEXIST_CACHE", "off")
    monkeypatch.setattr(compiling, "_compile", lambda *x: modules.append(real(*x)) or modules[-1])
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


@given(st.integers(1, 10**7), st.integers(1, 10**4), st.integers(1, 8), st.integers(10, 10**6), st.integers(26, 37))
def test_calls_fill_an_accelerator_within_its_memory(rows, columns, count, bytes_a_cell, log_memory):
    tuning = devices.tuning("gpu", 2**log_memory)
    shape = sizes.for_memory((rows, columns), count, tuning, lambda shape: bytes_a_cell * shape[0] * shape[1])
    cells = shape[0] * shape[1]
    assert cells * bytes_a_cell <= tuning.memory
    has_room = 2 * cells * bytes_a_cell <= tuning.memory and 2 * cells <= tuning.tile
    assert not has_room or (shape[0] * count >= rows and shape[1] >= columns)


def test_the_compilers_account_of_memory_sets_the_size_of_a_call(as_on_a_gpu, sent_back, monkeypatch):
    needs, real = [], compiling.memory
    monkeypatch.setattr(compiling, "memory", lambda *arguments: needs.append(real(*arguments)) or needs[-1])
    as_on_a_gpu(2**20)
    Y1, Y2 = np.linspace(2, 4, 200), np.linspace(2, 4, 250)
    model = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)
    rate = jc.sweep(model, {"Y1": Y1, "Y2": Y2}, burn_in=100, steps=25, invaders=1).rate.squeeze()
    np.testing.assert_allclose(rate, np.log(Y1[:, None] / Y2), atol=1e-9)
    assert needs[0] > 2**20 // 4 >= needs[-1] > 0
    assert len(sent_back) > 1


def test_the_next_call_is_sent_before_the_last_has_come_back(as_on_a_gpu, monkeypatch):
    class Gpu:
        platform = "gpu"

    both, real = threading.Barrier(2, timeout=60), compiling.run

    def run(function, program, inputs, *rest):
        if function is not execute:
            return real(function, program, inputs, *rest)
        both.wait()
        return {name: np.zeros((1, 1), np.int8) for name in ("rate", "rate_se", "status")}

    as_on_a_gpu()
    monkeypatch.setattr(devices, "named", lambda name: [Gpu()])
    monkeypatch.setattr(compiling, "run", run)
    monkeypatch.setattr(
        compiling, "memory", lambda _, __, inputs, *rest: 2**27 * max(x.shape[1] for x in inputs.values)
    )
    assert (jc.sweep(FIG_6A, {"Y2": np.linspace(4, 6, 16)}, invaders=1, path="xla").status == 0).all()


def test_the_next_tile_is_under_way_when_one_is_handed_over():
    started = [threading.Event() for _ in range(3)]
    tiles = devices.one_ahead(lambda k: started[k].set() or k, range(3))
    assert next(tiles) == 0
    assert started[1].wait(60)
    assert not started[2].is_set()
    assert list(tiles) == [1, 2]


ON_THREE_DEVICES = """
import jax, numpy as np
from jaxcoexist.engine.backends import compiling
jax.config.update("jax_num_cpu_devices", 3)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
def power(n, x):
    return {"y": x**n}
for device in jax.devices():
    assert compiling.run(power, 3, np.arange(3.0), (), device)["y"].tolist() == [0, 1, 8]
    kernel, arguments = compiling._ready(power, 3, np.arange(3.0), (), device)
    with jax.default_device(device):
        assert kernel(*arguments)["y"].devices() == {device}
print(sum(event.endswith("backend_compile_duration") for event in events))
"""


def test_a_kernel_compiles_once_for_all_the_devices_of_one_kind():
    assert python("-c", ON_THREE_DEVICES).strip() == "1"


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
