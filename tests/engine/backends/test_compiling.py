"""Kernels are compiled seldom, and are kept on disk."""

import json
import os
import stat

import numpy as np
import pytest
from helpers import FIG_6A, python, slow

import jaxcoexist as jc
from jaxcoexist.engine import cache

SCRIPT = """
import json, sys, jax, jaxcoexist as jc
from jaxcoexist.engine.backends.generated import cpu
events, build = [], cpu.build
cpu.build = lambda request: events.append("mlir") or build(request)
jax.monitoring.register_event_duration_secs_listener(lambda name, seconds, **_: events.append(name))
model = jc.from_growth(lambda N, Y: Y / (1 + N + float(sys.argv[1]) * N[::-1]), Y=[5, 5])
rate = jc.sweep(model, steps=100, path=sys.argv[2]).rate[0].item()
print(json.dumps([rate, sum("compile_duration" in name or "mlir" in name for name in events)]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("path", ["fused", slow("xla")])
def test_a_new_process_compiles_only_new_equations(path, tmp_path):
    def run(overlap):
        return json.loads(python("-c", SCRIPT, overlap, path, env={**os.environ, "JAXCOEXIST_CACHE": str(tmp_path)}))

    first, again, changed = run(0.5), run(0.5), run(2)
    assert [first[0], again[0], changed[0]] == pytest.approx(np.log([5 / 3, 5 / 3, 5 / 9]))
    assert again[1] == 0 < min(first[1], changed[1])


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOEXIST_CACHE", str(tmp_path))
    cache.save("doubling", "code" * 100)
    return tmp_path / "kernels" / "doubling.kernel"


def loads(name="doubling"):
    return cache.load(name) == "code" * 100


def test_a_damaged_or_misplaced_entry_is_not_loaded(entry):
    content = entry.read_bytes()
    entry.with_stem("other").write_bytes(content)
    assert loads()
    assert not loads("other")
    for damaged in (b"", content[:-1], content[:99] + b"?" + content[100:]):
        entry.write_bytes(damaged)
        assert not loads()


@pytest.mark.skipif(os.name != "posix", reason="permissions")
def test_the_cache_is_private_and_is_not_trusted_otherwise(entry):
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.parent, entry)] == [0o700, 0o600]
    entry.parent.chmod(0o777)
    assert not loads()


def test_without_owners_only_the_home_folder_is_trusted(entry, monkeypatch, tmp_path):
    monkeypatch.delattr(os, "getuid", raising=False)
    for home, trusted in ((tmp_path, True), (tmp_path / "elsewhere", False)):
        monkeypatch.setattr(cache.Path, "home", lambda home=home: home)
        assert loads() == trusted


def test_the_cache_is_bounded_and_keeps_what_was_used_last(entry, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * entry.stat().st_size)
    kernel = cache.load("doubling")
    cache.save("idle", kernel)
    os.utime(entry.with_stem("idle"), (0, 0))
    cache.save("new", kernel)
    assert sorted(path.stem for path in entry.parent.iterdir()) == ["doubling", "new"]


def test_the_cache_can_be_off_or_out_of_reach(entry, monkeypatch):
    kernel = cache.load("doubling")
    for place in ("off", str(entry / "under a file")):
        monkeypatch.setenv("JAXCOEXIST_CACHE", place)
        cache.save("doubling", kernel)
        assert not loads()


def test_another_size_of_plane_compiles_nothing(compilations):
    for side in (256, 100):
        compilations.clear()
        jc.sweep(FIG_6A, dict.fromkeys(["Y1", "Y2"], np.linspace(5, 100, side)), burn_in=1000, steps=10_000)
    assert compilations == []


@pytest.mark.parametrize("captured", [False, True])
def test_many_species_need_few_kernels(captured, compilations):
    rng = np.random.default_rng(0)
    Y, alpha = rng.uniform(50, 60, 9), rng.uniform(0.02, 0.05, (9, 9)) + 0.3 * np.eye(9)
    model = (
        jc.from_growth(lambda N, Y: Y / (1 + alpha @ N), Y=Y) if captured else jc.models.BevertonHolt(1, Y, 0, alpha)
    )
    whole = jc.sweep(model)
    assert len(compilations) <= 6
    compilations.clear()
    pairs = jc.sweep_pairs(model)
    assert len(compilations) <= 6
    rest = np.linalg.solve(alpha[:-1, :-1], Y[:-1] - 1)
    assert whole.rate[-1] == pytest.approx(np.log(Y[-1] / (1 + alpha[-1, :-1] @ rest)))
    expected = np.log(Y[:, None] / (1 + alpha * (Y - 1) / np.diag(alpha)))
    np.testing.assert_allclose(pairs.rate, np.where(np.eye(9), np.nan, expected), atol=1e-9)
