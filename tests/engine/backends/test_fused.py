"""The fused path, in Pallas's interpreter: against the reference, and when it is not to be trusted."""

import itertools
import json
import shutil
import types

import jax
import numpy as np
import pytest
from helpers import FIG_6A, KC2009, LOTTERY, ROOT, slow

import jaxcoexist as jc
from jaxcoexist.cli import _doctor, main
from jaxcoexist.engine import reference
from jaxcoexist.engine.backends import calls
from jaxcoexist.engine.backends.fused import choice, launch
from jaxcoexist.engine.community import stagger

SEEDS = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)
SHORT = {"burn_in": 100, "steps": 250, "invaders": 1}
OVER = {"Y1": [2, 3, 4], "Y2": [2, 5]}
RECORD = np.random.default_rng(0).uniform(0.2, 0.8, (37, 2))


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(choice, "_VERDICTS", {})


@pytest.fixture
def faulty(monkeypatch):
    """A function that makes the fused path give the plain path's results, after some change to them."""
    real = calls.Calls.results

    def spoil(change):
        def results(self):
            if self.execute is not launch.interpret:
                return real(self)
            plain = calls.Calls(self.kernel, self.plan, self.inputs, self.arrays, self.settings)
            return change(real(plain))

        monkeypatch.setattr(calls.Calls, "results", results)

    return spoil


@pytest.mark.parametrize(
    ("model", "over", "steps"),
    [
        # More columns than one lane takes, and a transient that the means still feel.
        (FIG_6A.replace(G=jc.env.Series(RECORD), Y=[5, 6]), {"Y1": np.linspace(4, 6, 11), "Y2": [4, 5, 6]}, 370),
        # Too few years for the estimate to take the transient out.
        slow(FIG_6A.replace(Y=[5, 6]), {"a": [0.5, 1], "sp": [0.2, 0.5]}, 7),
        slow(jc.models.Lottery(jc.env.Series(RECORD), 0.25), {"death1": [0.1, 0.3], "death2": [0.2]}, 370),
    ],
)
def test_the_fused_path_follows_the_reference(model, over, steps, x64):
    """In these cells the rate is the plain mean, with no correction for the residents' own growth."""
    burn_in = 130
    found = jc.sweep(model, over, path="fused", burn_in=burn_in, steps=steps, invaders=1).squeeze("invader")
    assert found.attrs["path"] == "fused"
    evaluate, years = reference.evaluator(model), reference.draw_years(model, burn_in + steps, 0)
    for place in np.ndindex(found.rate.shape):
        here = model.replace(**{name: values[k] for (name, values), k in zip(over.items(), place, strict=True)})
        growth = evaluate(here, years, stagger(2) * [0, 1]).growth[burn_in:, 0]
        assert found.rate.values[place] == pytest.approx(growth.mean(), abs=1e-8)


@pytest.mark.parametrize(
    ("model", "options"),
    [(LOTTERY, {}), slow(KC2009.replace(Y=[8, 9]), {}), slow(LOTTERY, {"dtype": "float32"})],
)
def test_both_paths_see_the_same_random_years(model, options):
    over = {"death": [0.2, 0.3]} if model is LOTTERY else {"Y1": [7, 8], "Y2": [8, 9]}
    fused, plain = (jc.sweep(model, over, path=path, **SHORT, **options) for path in ("fused", "xla"))
    assert (fused.attrs["path"], plain.attrs["path"]) == ("fused", "xla")
    np.testing.assert_array_equal(fused.status, plain.status)
    for name in ("rate", "rate_se"):
        np.testing.assert_allclose(fused[name], plain[name], atol=1e-5 if options else 1e-11)


@pytest.mark.slow
def test_each_lane_takes_its_own_steps_through_a_differential_equation(x64):
    model = jc.models.LotkaVolterra(r=[1, 1], alpha=[[1, 0.5], [0.5, 0.25]])
    over = {"r2": [0.05, 0.3, 3], "r1": [1, 2]}
    found = jc.sweep(model, over, path="fused", burn_in=0, steps=5, invaders=1).squeeze("invader")
    assert found.attrs["path"] == "fused"
    evaluate, years = reference.evaluator(model), reference.draw_years(model, 5, 0)
    for r2, r1 in itertools.product(*over.values()):
        growth = evaluate(model.replace(r=[r1, r2]), years, stagger(2) * [0, 1]).growth[:, 0]
        assert found.rate.sel(r1=r1, r2=r2).item() == pytest.approx(growth.mean(), abs=1e-6)


@pytest.mark.slow
def test_cells_that_leave_the_range_of_floats_are_fused_again_in_log_space():
    ricker = jc.from_growth(lambda N, r: jax.numpy.exp(r - N.sum()), r=[1.0, 2.0])
    over = {"r2": [1.5, 9]}
    fused, plain = (jc.sweep(ricker, over, path=path, burn_in=0, steps=10, invaders=1) for path in ("fused", "xla"))
    assert fused.attrs["path"] == "fused"
    np.testing.assert_allclose(fused.rate, plain.rate, rtol=1e-6)


def crash(results):
    raise RuntimeError("no such instruction")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: x | {"rate": x["rate"] + 1e-9}, "rates differ"),
        (lambda x: x | {"rate": x["rate"] * np.nan}, "rates differ"),
        (lambda x: x | {"rate": x["rate"] + 1, "rate_se": x["rate_se"] + 1}, "errors differ"),
        (lambda x: x | {"status": x["status"] + 2}, "statuses differ"),
        (crash, "no such instruction"),
    ],
)
def test_a_fused_kernel_that_is_wrong_gives_way_to_the_plain_path(change, reason, faulty):
    faulty(change)
    # The second time, the verdict is remembered.
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"plain path was taken.*{reason}"):
            result = jc.sweep(SEEDS, OVER, path="fused", **SHORT)
        assert result.attrs["path"] == "xla"
        np.testing.assert_allclose(result.rate[..., 0], np.log(np.divide.outer(*OVER.values())), atol=1e-11)
        faulty(lambda results: results)


def test_a_kernel_is_checked_once(faulty, monkeypatch):
    checks, real = [], choice.check
    monkeypatch.setattr(choice, "check", lambda *arguments: checks.append(real(*arguments)))
    faulty(lambda results: results)
    assert [jc.sweep(SEEDS, OVER, path="fused", **SHORT).attrs["path"] for _ in range(2)] == ["fused"] * 2
    assert len(checks) == 1


def test_an_operation_that_has_not_been_compiled_is_left_to_the_plain_path():
    model = jc.from_growth(lambda N, Y: Y / (1 + N.sum() + jax.lax.erf(N.sum())), Y=[3, 2])
    with pytest.warns(UserWarning, match="cannot express the operation erf"):
        result = jc.sweep(model, path="fused", **SHORT)
    assert (result.attrs["path"], result.rate.item()) == ("xla", pytest.approx(np.log(1.5)))


def test_only_devices_and_versions_that_were_compiled_for_are_used(monkeypatch):
    def gpu(capability, runtime="cuda 12090"):
        client = types.SimpleNamespace(platform_version=runtime)
        return types.SimpleNamespace(platform="gpu", device_kind="card", compute_capability=capability, client=client)

    monkeypatch.setattr(choice, "VERSIONS", (jax.__version__,))
    assert [choice.unsupported(gpu(one)) is None for one in ("7.5", "8.0", "8.9", "9.0")] == [False, True, False, True]
    assert "not for the card" in choice.unsupported(gpu("9.0", "rocm 6"))
    monkeypatch.setattr(choice, "VERSIONS", ("0.1",))
    assert f"not with {jax.__version__}" in choice.unsupported(gpu("8.0"))


def test_what_is_allowed_is_what_is_compiled():
    from benchmarks.gpu_compile.targets import TARGETS

    assert {target.capability for target in TARGETS.values()} == set(choice.CAPABILITIES)
    assert f"GPU_JAX ?= {choice.VERSIONS[-1]}\n" in (ROOT / "Makefile").read_text()


def test_a_path_that_does_not_exist_is_explained():
    with pytest.raises(ValueError, match=r"path must be 'auto', 'xla' or 'fused'.*use store"):
        jc.sweep(SEEDS, path="run.zarr")


@pytest.mark.parametrize("recorded", [True, False])
def test_a_store_resumes_on_another_path_and_names_both(recorded, tmp_path, faulty):
    faulty(lambda results: results)
    options = {"store": tmp_path / "run.zarr", "tile": 3, **SHORT}
    first = jc.sweep(SEEDS, OVER, **options).load()
    assert first.attrs["path"] == "xla"
    if not recorded:
        description = json.loads((options["store"] / "zarr.json").read_text())
        del description["attributes"]["path"]
        (options["store"] / "zarr.json").write_text(json.dumps(description))
    shutil.rmtree(options["store"] / "status/c/0")
    resumed = jc.sweep(SEEDS, OVER, path="fused", **options)
    assert resumed.attrs["path"] == "fused+xla"
    assert resumed.equals(first)
    assert "consolidated_metadata" in json.loads((options["store"] / "zarr.json").read_text())


@pytest.mark.slow
def test_the_doctor_passes_a_healthy_machine(capsys):
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert f"jax {jax.__version__}" in report
    assert report.count("rates agree") >= 6


def test_the_doctor_reports_a_path_that_is_wrong(faulty, monkeypatch, capsys):
    monkeypatch.setattr(_doctor, "_cases", lambda: [_doctor._Case("small", SEEDS, {"Y1": (2, 4), "Y2": (2, 5)}, 2, 2)])
    monkeypatch.setattr(_doctor, "_RUN", SHORT)
    monkeypatch.setattr(_doctor, "_SMALL_SIDE", 2)
    faulty(lambda x: x | {"rate": x["rate"] + 0.01})
    assert main(["doctor"]) == 1
    printed = capsys.readouterr()
    assert "| cpu | xla | small, 2 x 2 | 4 rates agree |" in printed.out
    assert "| cpu | fused, interpreted | small, 2 x 2 | FAILED" in printed.out
    assert "1 of 2 checks failed" in printed.err
