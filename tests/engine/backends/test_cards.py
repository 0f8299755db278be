"""Generated code for an NVIDIA card: run on emulated cards, and assembled for real ones."""

import sys

import emulated
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from emulated import CARD, TWO_CARDS
from helpers import FIG_6A, KC2009, LOTTERY, slow
from jax import lax
from processes import ONE_YEAR, WRITTEN_OUT, Collatz, Once

import jaxcoexist as jc
from benchmarks.gpu_compile import targets
from jaxcoexist.cli import _doctor, main
from jaxcoexist.engine import approval, backends, devices, reference, stagger
from jaxcoexist.engine.backends.generated import functions, gpu
from jaxcoexist.engine.backends.interface import Request

SEEDS = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)
CALM = FIG_6A.replace(Y=[5, 6])
FLOW = jc.models.LotkaVolterra(r=1, alpha=[[1, 0.5], [0.8, 1]])
OVER = {"Y1": [2, 3, 4], "Y2": [2, 5]}
SHORT = {"burn_in": 100, "steps": 250, "invaders": 1}
ON_CARD = {"device": CARD, "path": "fused"}


@pytest.fixture
def traffic():
    with emulated.cards() as counted:
        yield counted


@pytest.fixture
def afresh(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXCOEXIST_CACHE", str(tmp_path))
    monkeypatch.setattr(backends, "_generated", backends._generated.__wrapped__)


def test_a_card_follows_the_reference(traffic, x64):
    """Two blocks of threads, whose columns take whole passes of ten years and some years that are left over."""
    model = CALM.replace(G=jc.env.Series(np.random.default_rng(0).uniform(0.2, 0.8, (37, 2))))
    over = {"Y1": np.linspace(4, 6, 5), "Y2": np.linspace(4, 6, 70)}
    found = jc.sweep(model, over, burn_in=130, steps=370, invaders=1, **ON_CARD).rate.values[..., 0]
    assert traffic.launches
    evaluate, years = reference.evaluator(model), reference.draw_years(model, 500, 0)
    for i, j in [(0, 0), (4, 1), (2, 63), (1, 64), (4, 69)]:
        growth = evaluate(model.replace(Y1=over["Y1"][i], Y2=over["Y2"][j]), years, stagger(2) * [0, 1]).growth
        assert found[i, j] == pytest.approx(growth[130:, 0].mean(), abs=1e-8)


WORKS = {
    "cycles that return": lambda **x: jc.sweep(FIG_6A, {"Y1": np.linspace(3, 9, 80), "Y2": [2, 4, 6]}, invaders=1, **x),
    "flow": lambda **x: jc.sweep(FLOW, {"r2": [1, 2]}, invaders=1, **x),
    "sensitivity": lambda **x: jc.sensitivity(CALM, ["Y1", "a"], **SHORT, **x),
    "partition": lambda **x: jc.partition(LOTTERY, comparison="scaled", **SHORT, **x),
    "float32": lambda **x: jc.sweep(LOTTERY, {"death": [0.2, 0.3]}, dtype="float32", **SHORT, **x),
    "stages": lambda **x: jc.sweep(jc.models.JuvenileAdult([30, 25], 0.7, 0.5, 0.5, 0.1, 0.1), {"F1": [20, 30]}, **x),
    "records": lambda **x: jc.simulate(KC2009, {"Y1": [5, 6]}, steps=30, **x),
    "attractor": lambda **x: jc.attractor(CALM, {"Y1": [2, 3]}, absent=2, **x),
}


@pytest.mark.parametrize("name", [slow(name, when=name != "cycles that return") for name in WORKS])
def test_a_card_gives_what_the_cpu_does_in_few_launches(name, traffic):
    found, expected = WORKS[name](**ON_CARD), WORKS[name](device="cpu")
    xr.testing.assert_allclose(found, expected, atol=1e-5 if name == "float32" else 1e-8)
    assert found.attrs["path"] == "fused"
    assert 0 < traffic.launches <= 100


@pytest.mark.slow
def test_only_the_results_come_back_from_each_of_two_cards(traffic):
    def sweep():
        return jc.sweep(SEEDS, {"Y2": np.linspace(2, 5, 200)}, device=TWO_CARDS, path="fused", **SHORT)

    sweep()
    traffic.bytes_back = 0
    found = sweep()
    np.testing.assert_allclose(found.rate[:, 0], np.log(3 / found.Y2), atol=1e-9)
    assert traffic.cards == {1, 2}
    assert 0 < traffic.bytes_back <= 64 * 200


@pytest.mark.slow
def test_a_product_that_ends_among_the_subnormal_numbers_is_not_trusted(traffic):
    over = {"Y1": np.geomspace(0.01, 1000, 1024)}
    found = jc.sweep(SEEDS.replace(Y2=1000), over, dtype="float32", **SHORT, **ON_CARD).squeeze()
    assert (found.status == 0).all()
    assert (abs(found.rate - np.log(found.Y1 / 1000)) <= found.rate_se).all()


@pytest.mark.slow
def test_nor_is_one_that_only_passes_through_them(traffic):
    swings = jc.env.Series([1e-160, 1e-160, 1e160, 1e160])
    model = jc.from_growth(lambda N, Y, e: Y * jnp.array([e, 1]) / (1 + N.sum()), Y=[1, 2], e=swings)
    found = jc.sweep(model, {"Y1": np.linspace(0.1, 1, 5)}, invaders=1, **ON_CARD).squeeze()
    np.testing.assert_allclose(found.rate, np.log(found.Y1 / 2), atol=1e-9)


def test_small_work_goes_to_the_cpu():
    with emulated.cards(least_work=1000) as traffic:
        assert jc.sweep(SEEDS, OVER, **SHORT, **ON_CARD).attrs["path"] == "fused"
    assert not traffic.launches


@pytest.mark.slow
def test_jax_default_device_is_the_default(traffic):
    with jax.default_device(jax.devices()[2]):
        assert jc.sweep(SEEDS, OVER, path="fused", **SHORT).attrs["device"] == "cpu:2"
    assert traffic.cards == {2}


def test_fits_and_the_reference_stay_on_the_cpu(monkeypatch):
    seen, real = [], reference.draw_years
    monkeypatch.setattr(reference, "draw_years", lambda *x: seen.append(jnp.zeros(1).device.id) or real(*x))
    with jax.default_device(jax.devices()[2]):
        jc.verify(SEEDS, device="cpu", invaders=1)
    assert set(seen) == {0}


@pytest.mark.parametrize("fault", ["wrong", "refused"])
def test_a_faulty_kernel_gives_way_to_the_plain_path(fault, traffic, afresh, monkeypatch):
    if fault == "wrong":
        monkeypatch.setitem(functions.FUNCTIONS, "log", lambda x: functions._log(x) * 1.01)
    else:
        monkeypatch.setattr(gpu._compat, "launch_ptx", lambda *x, **y: jax.ffi.ffi_call("nothing", x[3])())
    approval.record(jax.devices()[1])
    with pytest.warns(UserWarning, match="other numbers on this GPU" if fault == "wrong" else "failed on this GPU"):
        found = jc.sweep(SEEDS, device=CARD, burn_in=100, steps=25, invaders=1)
    assert (found.attrs["path"], found.rate.item()) == ("xla", pytest.approx(np.log(1.5)))


@pytest.mark.slow
def test_auto_waits_for_the_doctor(traffic, afresh, monkeypatch, capsys):
    card = jax.devices()[1]
    monkeypatch.setattr(_doctor, "_cases", lambda: [_doctor._Case("small", SEEDS, {"Y1": (2, 4), "Y2": (2, 5)}, 2, 2)])
    for name, value in {"_RUN": SHORT, "_SMALL_SIDE": 2, "_gpus": lambda: [card]}.items():
        monkeypatch.setattr(_doctor, name, value)

    def path():
        return jc.sweep(SEEDS, OVER, device=CARD, **SHORT).attrs["path"]

    assert path() == "xla"
    assert main(["doctor"]) == 0
    assert "will use the fused path" in capsys.readouterr().out
    assert path() == "fused"
    with monkeypatch.context() as upgraded:
        upgraded.setattr(approval, "versions", lambda: "jax 99")
        assert path() == "xla"
    monkeypatch.setattr(_doctor, "_BY_CHANCE", -1)
    assert main(["doctor"]) == 1
    assert path() == "xla"


def test_another_makers_card_gets_the_plain_path(traffic, monkeypatch):
    monkeypatch.setattr(devices, "is_nvidia", lambda device: False)
    with pytest.warns(UserWarning, match="only a CPU or an NVIDIA card"):
        assert jc.sweep(SEEDS, burn_in=100, steps=25, invaders=1, **ON_CARD).attrs["path"] == "xla"


def every_function(x):
    unary = [name for name in functions._IN_LIBRARY if name not in ("pow", "atan2")]
    found = [pair[0](x) for pair in WRITTEN_OUT.values()] + [getattr(lax, name)(x) for name in unary]
    return [*found, lax.pow(x, x), lax.atan2(x, x + 1), lax.rem(x, x + 1), lax.round(x), x.astype(int) // 3]


@pytest.mark.skipif(sys.platform != "linux", reason="NVIDIA's assembler is installed only on Linux")
@pytest.mark.parametrize("precise", [True, False])
def test_every_function_and_loop_assembles_for_the_oldest_and_the_newest_card(precise):
    with jax.enable_x64(precise):
        rows, whole = np.ones((1, 2), jnp.result_type(float)), np.ones((1, 2), jnp.result_type(int))
        year = jax.tree.map(lambda x: x.astype(jnp.result_type(x)), ONE_YEAR)
        requests = [(Once(every_function), (rows,)), (Collatz(), {"n": whole, "weight": rows.T})]
        kernels = [x for one in requests for x in gpu.build(Request.of(*one, year)).kernels.values()]
    for kernel in kernels:
        assert all(targets.TARGETS[name].assembled(kernel.ptx).registers for name in ("V100", "B200"))
