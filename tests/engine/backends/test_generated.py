"""The generated back end: each function against NumPy, each kind of loop against the plain back end."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG_6A, KC2009, LOTTERY
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from processes import ONE_YEAR, WRITTEN_OUT, Collatz, Once

import jaxcoexist as jc
from jaxcoexist.cli import _doctor, main
from jaxcoexist.engine import backends, reference, stagger
from jaxcoexist.engine.backends import plain
from jaxcoexist.engine.backends.generated import cpu, functions, machine
from jaxcoexist.engine.backends.interface import Request, Span, UnsupportedError
from jaxcoexist.engine.symbolic import numeric

SEEDS = jc.models.BevertonHolt(G=1, Y=[3, 2], s=0, alpha=1)
SHORT = {"burn_in": 100, "steps": 250, "invaders": 1}
OVER = {"Y1": [2, 3, 4], "Y2": [2, 5]}
RECORD = np.random.default_rng(0).uniform(0.2, 0.8, (37, 2))


def generated_values(function, *arrays):
    """One row for each entry of the arrays."""
    count = len(arrays[0])
    fixed = tuple(np.resize(x, -(-count // 64) * 64)[None] for x in arrays)
    compiled = cpu.OnCpu(cpu.build(Request.of(Once(function), fixed, ONE_YEAR)))
    return jax.tree.map(lambda x: x[..., 0, :count], compiled.start(fixed, columns=1, rows=fixed[0].size).shared)


def awkward(dtype):
    """Every magnitude, the neighbourhoods of 0, 1 and of exp's limits, and all that is not an ordinary number."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    limits = np.log([float(info.max), 2 * float(info.tiny)])
    special = [0, 1, 0.5, 2.5, info.smallest_subnormal, info.tiny / 3, 4 * info.tiny, info.max, np.inf, np.nan]
    sizes = [np.exp(rng.uniform(*limits[::-1], 3000)), rng.uniform(0, 3, 3000), rng.uniform(0, limits[0] + 9, 3000)]
    sizes += [
        1 + rng.normal(0, 100 * info.eps, 100),
        np.abs(limits[:, None] + rng.normal(0, 0.3, 100)).ravel(),
        special,
    ]
    with np.errstate(over="ignore"):
        return np.concatenate([*sizes, -np.concatenate(sizes)]).astype(dtype)


def flushed(x):
    return np.where(np.abs(x) < np.finfo(x.dtype).tiny, 0 * x, x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_function_is_right_to_a_few_ulps(dtype, x64):
    x = awkward(dtype)
    found = generated_values(lambda x: {name: pair[0](x) for name, pair in WRITTEN_OUT.items()}, x)
    for name, (_, exact) in WRITTEN_OUT.items():
        with np.errstate(all="ignore"):
            expected = flushed(exact(flushed(x).astype(np.longdouble)).astype(dtype))
        # The last factor of two above the subnormals may count as zero too.
        limits = {"rtol": 3 * np.finfo(dtype).eps, "atol": 2 * np.finfo(dtype).tiny}
        np.testing.assert_allclose(found[name], expected, **limits, err_msg=name)
        assert found[name].dtype == dtype


def test_every_other_primitive_agrees_with_xla(x64):
    def everything(x, y):
        whole, other = x.astype(np.int32), y.astype(np.int32)
        unary = [name for name in functions._IN_LIBRARY if name not in ("pow", "atan2")]
        return {
            **{name: getattr(lax, name)(x) for name in unary},
            **{name: getattr(lax, name)(x, y) for name in ("pow", "atan2", "rem", "max", "min", "lt", "ge", "ne")},
            **{f"whole {name}": getattr(lax, name)(whole, other) for name in ("div", "rem", "max", "le", "mul")},
            "whole power": lax.pow(x, other),
            "inverse": x**-2,
            "clamp": lax.clamp(-1.0, x, y),
            "logic": ((x > 0) ^ (y > 0)) | ~jnp.isfinite(x) & (~whole < abs(other)),
            "any": jnp.stack([x > 1, y > 1]).any(),
            "switch": lax.switch(whole, [lambda: x, lambda: y, lambda: x - y]),
            "half away": lax.round(x),
            "narrowed": x.astype(np.float32).astype(float) + (x > 0) + whole.astype(int),
        }

    values = [0.0, 0.3, -0.7, 1.0, -1.0, 2.5, -6.5, 40.0, -1e12, np.inf, -np.inf, np.nan]
    x, y = (grid.ravel() for grid in np.meshgrid(values, values))
    found, expected = generated_values(everything, x, y), jax.jit(jax.vmap(everything))(x, y)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-13, atol=1e-15, err_msg=name)


def test_only_special_functions_are_left_to_the_plain_path():
    assert numeric.ELEMENTWISE.keys() - functions.FUNCTIONS.keys() == {"digamma", "erf_inv"}


def test_a_call_leaves_subnormal_numbers_as_they_were(x64):
    generated_values(lax.exp, np.ones(3))
    assert np.finfo(float).tiny / np.float64(4) > 0


def by_hand(n, weight, years, lengths):
    total, seen = weight, []
    for number, length in enumerate(lengths):
        for year in years[len(seen) : len(seen) + length]:
            k, n = n, n + 1
            while k > 1:
                total = (total + k) * 0.99**40 + weight * year * (1 - 0.99**40) / 0.01
                k = 3 * k + 1 if k % 2 else k // 2
            seen.append(total * year)
        total /= number + 2
    return total, seen


@pytest.fixture(scope="module")
def both_back_ends():
    with jax.enable_x64(True):
        request = Request.of(Collatz(), {"n": np.ones((1, 2), int), "weight": np.ones((2, 1))}, ONE_YEAR)
        return cpu.OnCpu(cpu.build(request)), plain.Plain(request, jax.devices()[0], rows_a_call=32)


@settings(max_examples=5)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(0, 99))
def test_both_back_ends_follow_a_plain_loop(both_back_ends, lengths, seed):
    rng = np.random.default_rng(seed)
    fixed = {"n": rng.integers(1, 12, (1, 64)), "weight": rng.random((3, 1))}
    batches = np.arange(len(lengths)) // 2
    span = Span(rng.random(sum(lengths)), np.arange(len(lengths)) + 2.0, np.cumsum([0, *lengths]), batches)
    cells = [[by_hand(n, weight, span.years, lengths) for n in fixed["n"][0]] for weight in fixed["weight"][:, 0]]
    for compiled in both_back_ends:
        carry, records, summaries = compiled.advance(compiled.start(fixed, columns=3, rows=64), fixed, span)
        np.testing.assert_allclose(carry.own["total"], [[cell[0] for cell in row] for row in cells], rtol=1e-11)
        np.testing.assert_allclose(records["seen"].T, [[row[k][1] for row in cells] for k in range(64)], rtol=1e-11)
        assert (carry.own["odd"] == (fixed["weight"] > 0.5) ^ bool(sum(lengths) % 2)).all()
        after_a_batch = by_hand(fixed["n"][0, 0], fixed["weight"][0, 0], span.years, lengths[:2])[0]
        assert summaries.own[0, 0, 0] == pytest.approx(after_a_batch, rel=1e-11)
        np.testing.assert_array_equal(summaries.own[-1], carry.own["total"])


@pytest.mark.parametrize(
    ("target", "header"),
    [
        (machine.Target("aarch64-unknown-linux-gnu"), b"\x7fELF"),
        (machine.Target("arm64-apple-darwin", "apple-m1"), b"\xcf\xfa\xed\xfe"),
        (machine.Target("x86_64-pc-windows-msvc", "haswell", "+avx,+avx2,+fma"), None),
        (machine.Target("x86_64-unknown-linux-gnu"), b"\x7fELF"),
    ],
)
def test_it_compiles_for_other_machines(target, header, x64):
    every = Once(lambda x: [pair[0](x) for pair in WRITTEN_OUT.values()] + [jnp.sin(x)])
    for process, fixed in [
        (every, (np.ones((1, 2)),)),
        (Collatz(), {"n": np.ones((1, 2), int), "weight": np.ones((2, 1))}),
    ]:
        code = cpu.build(Request.of(process, fixed, ONE_YEAR), target).code
        assert b"advance" in code
        assert code.startswith(header or (b"\x64\x86", b"\x7fELF"))


def test_a_machine_that_cannot_run_it_gets_the_plain_path(monkeypatch):
    monkeypatch.setattr(machine, "host", lambda: machine.Target("powerpc64le-unknown-linux-gnu"))
    monkeypatch.setenv("JAXCOEXIST_CACHE", "off")
    monkeypatch.setattr(backends, "_generated", backends._generated.__wrapped__)
    assert jc.sweep(SEEDS, **SHORT).attrs["path"] == "xla"
    with pytest.warns(UserWarning, match="no generated code for powerpc64le"):
        assert jc.sweep(SEEDS, path="fused", **SHORT).rate.item() == pytest.approx(np.log(1.5))


def test_a_function_that_the_c_library_lacks_is_refused():
    with pytest.raises(UnsupportedError, match="lacks no_such_function"):
        machine.Library(b"", frozenset({"no_such_function"}))


def test_a_model_that_it_cannot_take_gets_the_plain_path():
    model = jc.from_growth(lambda N, Y: Y / (1 + N.sum() + jnp.sort(N)[0]), Y=[3, 2])
    with pytest.warns(UserWarning, match="it uses sort"):
        result = jc.sweep(model, path="fused", **SHORT)
    assert (result.attrs["path"], result.rate.item()) == ("xla", pytest.approx(np.log(1.5)))


@pytest.mark.parametrize(
    ("model", "over", "steps"),
    [
        # A transient that the means still feel.
        (FIG_6A.replace(G=jc.env.Series(RECORD), Y=[5, 6]), {"Y1": np.linspace(4, 6, 11), "Y2": [4, 5, 6]}, 370),
        # Too few years for the estimate to take the transient out.
        (FIG_6A.replace(Y=[5, 6]), {"a": [0.5, 1], "sp": [0.2, 0.5]}, 7),
        (jc.models.Lottery(jc.env.Series(RECORD), 0.25), {"death1": [0.1, 0.3], "death2": [0.2]}, 370),
        (jc.models.LotkaVolterra(r=[1, 1], alpha=[[1, 0.5], [0.5, 0.25]]), {"r2": [0.01, 0.3, 3], "r1": [1, 2]}, 5),
    ],
)
def test_it_follows_the_reference(model, over, steps, x64):
    """In these cells the rate is the plain mean, with no correction for the residents' own growth."""
    solved = isinstance(model, jc.ContinuousModel)
    burn_in = 0 if solved else 130
    found = jc.sweep(model, over, burn_in=burn_in, steps=steps, invaders=1).squeeze("invader")
    assert found.attrs["path"] == "fused"
    evaluate, years = reference.evaluator(model), reference.draw_years(model, burn_in + steps, 0)
    for place in np.ndindex(found.rate.shape):
        here = model.replace(**{name: values[k] for (name, values), k in zip(over.items(), place, strict=True)})
        growth = evaluate(here, years, stagger(2) * [0, 1]).growth[burn_in:, 0]
        assert found.rate.values[place] == pytest.approx(growth.mean(), abs=1e-6 if solved else 1e-8)


@pytest.mark.parametrize(
    ("model", "over", "options"),
    [
        (LOTTERY, {"death": [0.2, 0.3], "birth.autocorrelation": [0, 0.3]}, {}),
        (KC2009.replace(Y=[8, 9]), {"Y1": [7, 8], "Y2": [8, 9]}, {}),
        (LOTTERY, {"death": [0.2, 0.3]}, {"dtype": "float32"}),
    ],
)
def test_both_paths_see_the_same_random_years(model, over, options):
    fused, xla = (jc.sweep(model, over, path=path, **SHORT, **options) for path in ("fused", "xla"))
    assert (fused.attrs["path"], xla.attrs["path"]) == ("fused", "xla")
    np.testing.assert_array_equal(fused.status, xla.status)
    for name in ("rate", "rate_se"):
        np.testing.assert_allclose(fused[name], xla[name], atol=1e-5 if options else 1e-11)


def test_a_threshold_sees_the_same_number_whatever_the_other_cells():
    model = jc.from_growth(lambda N, Y, c: (2 + jnp.floor(Y / c)) / (1 + N.sum()), Y=[49, 49], c=49)
    assert jc.sweep(model, {"Y1": [49, 60, 48]}, **SHORT).rate.values.ravel() == pytest.approx(np.log([1, 1, 2 / 3]))


def test_a_loop_in_a_branch_that_is_not_taken_is_not_begun():
    def growth(N, Y, c):
        extra = lax.cond(c > 0, lambda: lax.while_loop(lambda x: x < 1, lambda x: x + c, 0 * c), lambda: 0 * c)
        return (Y + extra) / (1 + N.sum())

    found = jc.sweep(jc.from_growth(growth, Y=[3, 2], c=0), {"c": [0, 0.75]}, **SHORT)
    assert found.rate.values.ravel() == pytest.approx(np.log([3 / 2, 4.5 / 3.5]))


def test_a_path_that_does_not_exist_is_explained():
    with pytest.raises(ValueError, match=r"path must be 'auto', 'xla' or 'fused'.*use store"):
        jc.sweep(SEEDS, path="run.zarr")


@pytest.mark.parametrize("recorded", [True, False])
def test_a_store_resumes_on_another_path_and_names_both(recorded, tmp_path):
    options = {"store": tmp_path / "run.zarr", "tile": 3, **SHORT}
    first = jc.sweep(SEEDS, OVER, path="xla", **options).load()
    if not recorded:
        description = json.loads((options["store"] / "zarr.json").read_text())
        del description["attributes"]["path"]
        (options["store"] / "zarr.json").write_text(json.dumps(description))
    shutil.rmtree(options["store"] / "status/c/0")
    resumed = jc.sweep(SEEDS, OVER, **options)
    assert resumed.attrs["path"] == "fused+xla"
    np.testing.assert_allclose(resumed.rate, first.rate, atol=1e-12)
    assert "consolidated_metadata" in json.loads((options["store"] / "zarr.json").read_text())


@pytest.mark.slow
def test_the_doctor_passes_a_healthy_machine(capsys):
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert f"jax {jax.__version__}" in report
    assert report.count("rates agree") >= 6


@pytest.mark.slow
def test_the_doctor_reports_a_path_that_is_wrong(monkeypatch, capsys):
    monkeypatch.setattr(_doctor, "_cases", lambda: [_doctor._Case("small", SEEDS, {"Y1": (2, 4), "Y2": (2, 5)}, 2, 2)])
    monkeypatch.setattr(_doctor, "_RUN", SHORT)
    monkeypatch.setattr(_doctor, "_SMALL_SIDE", 2)
    monkeypatch.setenv("JAXCOEXIST_CACHE", "off")
    monkeypatch.setattr(backends, "_generated", backends._generated.__wrapped__)
    monkeypatch.setitem(functions.FUNCTIONS, "log", lambda x: functions._log(x) * 1.01)
    assert main(["doctor"]) == 1
    printed = capsys.readouterr()
    assert "| cpu | xla | small, 2 x 2 | 4 rates agree |" in printed.out
    assert "| cpu | fused | small, 2 x 2 | FAILED" in printed.out
    assert "1 of 2 checks failed" in printed.err
