import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import jaxcoexist as jc
from jaxcoexist.cli import main
from tests.helpers import LOTTERY, assert_within, slow

ALPHA = np.array([[1, 0.5], [0.5, 1]])
ANNUALS = jc.models.BevertonHolt(G=1, Y=[3, 2.5], s=0, alpha=ALPHA)


def exact_chain(G, Y, s, size, most=45):
    """The mean time to a loss, and the chance that species 1 is part of it, from ``size`` of each."""
    counts = np.arange(most + 1)
    states = np.stack(np.meshgrid(counts[1:], counts[1:], indexing="ij"), -1).reshape(-1, 2)
    born = stats.poisson.pmf(counts, (states * G * np.array(Y) / (1 + G * states @ ALPHA.T / size))[..., None])
    kept = stats.binom.pmf(counts, states[..., None], s * (1 - G))
    after = signal.fftconvolve(born, kept, axes=-1)[..., : most + 1]
    moves = (after[:, 0, 1:, None] * after[:, 1, None, 1:]).reshape(len(states), -1)
    solved = np.linalg.solve(np.eye(len(states)) - moves, np.stack([np.ones(len(states)), after[:, 0, 0]], -1))
    return solved[(size - 1) * most + size - 1]


@pytest.mark.parametrize(
    ("G", "s", "size", "path"), [(1, 0, 5, "fused"), (0.6, 0.7, 3, "fused"), slow(0.6, 0.7, 3, "xla")]
)
def test_the_exact_markov_chain(G, s, size, path):
    found = jc.persistence(ANNUALS.replace(G=G, s=s), size=size, replicates=40_000, initial=1, path=path)
    time, first = exact_chain(G, [3, 2.5], s, size)
    assert_within(found.time, time, found.time_se)
    assert_within(found.lost_first[0], first, found.lost_first_se[0])
    assert found.status == 0


def simulated(yields, size, replicates=20_000):
    """One species that starts at ``size``. ``yields`` gives each year's for every replicate."""
    random, counts, years = np.random.default_rng(0), np.full(replicates, size), np.zeros(replicates)
    for Y in yields(random, replicates):
        years += counts > 0
        if not (counts := random.poisson(counts * Y / (1 + counts / size))).any():
            return years.mean(), years.std() / replicates**0.5
    raise AssertionError


def autocorrelated(random, count):
    z = random.normal(size=count)
    while True:
        z = 0.8 * z + 0.6 * random.normal(size=count)
        yield np.exp(0.4 + 0.5 * z)


def regimes(random, count):
    is_bad = random.uniform(size=count) < 0.25
    while True:
        is_bad = random.uniform(size=count) < np.where(is_bad, 0.7, 0.1)
        yield np.where(is_bad, 0.5, 2)


def resampled(random, count):
    while True:
        yield random.choice([2, 2, 0.5], count)


def replayed(random, count):
    while True:
        yield from (3, 0.3, 2)


def seasons(random, count):
    for year in range(10**6):
        yield 1.5 + 1.2 * np.sin(2 * np.pi * year / 7.5)


@pytest.mark.parametrize(
    ("Y", "yields"),
    [
        (jc.env.LogNormal(0.4, 0.5, autocorrelation=0.8), autocorrelated),
        slow(jc.env.Markov([2, 0.5], [[0.9, 0.1], [0.3, 0.7]]), regimes),
        slow(jc.env.Series([2, 2, 0.5], resample=True), resampled),
        slow(jc.env.Series([3, 0.3, 2]), replayed),
        slow(jc.env.Periodic(1.5, 1.2, 7.5), seasons),
    ],
)
def test_each_replicate_has_years_of_its_own(Y, yields):
    model = jc.models.BevertonHolt(G=1, Y=Y, s=0, alpha=1, species=1)
    found, (time, error) = jc.persistence(model, size=6, replicates=20_000, initial=1), simulated(yields, 6)
    assert_within(found.time, time, np.hypot(found.time_se, error))


def test_the_settled_start_takes_every_phase_of_a_cycle():
    model = jc.models.Ricker(G=1, Y=10, s=0, alpha=1, species=1)
    phases = jc.simulate(model, burn_in=1000, steps=1).density.values.ravel()
    each = [jc.persistence(model, size=1, replicates=20_000, initial=x) for x in phases]
    found = jc.persistence(model, size=1, replicates=20_000)
    assert abs(each[0].time - each[1].time) > 8 * found.time_se
    assert_within(found.time, np.mean([x.time for x in each]), found.time_se)


def test_statuses():
    found = jc.persistence(ANNUALS, {"Y2": [1.2, 3]}, size=1000, replicates=20, steps=300)
    assert found.jc.words("status").values.tolist() == ["resident_died_out", "lower_bound"]
    assert found.time.values.tolist() == [0, 300]
    assert found.censored.values.tolist() == [0, 20]
    assert "the true mean time is longer" in " ".join(str(jc.report(found)).split())
    runaway = jc.persistence(ANNUALS.replace(alpha=-0.01), initial=1, replicates=20)
    assert runaway.status == jc.Status.UNBOUNDED
    assert runaway.time.isnull()


def test_tiles_change_nothing(tmp_path):
    over = {"birth.mu[1]": [0.5, 0.6, 0.7], "death2": [0.25, 0.3]}
    whole = jc.persistence(LOTTERY, over, size=20, replicates=100, steps=2000)
    tiled = jc.persistence(LOTTERY, over, size=20, replicates=100, steps=2000, tile=1, store=tmp_path / "run.zarr")
    assert whole.attrs["path"] == "fused"
    xr.testing.assert_allclose(whole, tiled.load(), rtol=1e-14)


def test_draws_are_summarised():
    draws = pd.DataFrame({"Y2": [2.4, 2.5, 2.6]}).to_xarray().rename(index="draw")
    found = jc.persistence(ANNUALS, draws, size=5, initial=1)
    assert jc.summarize(found).time.sel(statistic="median") == found.time[1]


@pytest.mark.parametrize(
    "bad", [{"size": 0}, {"size": 1e15}, {"replicates": 1}, {"replicates": 10**12}, {"initial": [1, 0.001]}]
)
def test_absurd_arguments_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        jc.persistence(ANNUALS, **bad)


def test_the_commands_draw_their_pictures(tmp_path):
    model = ["beverton-holt", "--set", "G=1", "--set", "Y=3,2.5", "--set", "s=0", "--set", "alpha=1,0.5;0.5,1"]
    plane = ["--vary", "Y1=2.5:3:2", "--vary", "Y2=2.5:3:2", "--quiet"]
    files = ["-o", str(tmp_path / "time.nc"), "--plot", str(tmp_path / "time.png")]
    assert not main(["persistence", *model, *plane, "--size", "5", "--initial", "1,1", *files])
    assert jc.load(tmp_path / "time.nc").time[1, 0] == jc.persistence(ANNUALS, size=5, initial=1).time
    assert not main(["establishment", *model, *plane[2:], "--founders", "2", "--plot", str(tmp_path / "chance.png")])
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_starts_that_lack_a_species_are_left_out_and_counted():
    model = jc.models.Ricker(G=1, Y=10, s=0, alpha=1, species=1)
    high = jc.simulate(model, burn_in=1000, steps=1).density.max().item()
    found, expected = (jc.persistence(model, size=0.5, replicates=20_000, initial=x) for x in (None, high))
    assert_within(found.incomplete, 10_000, 5000**0.5)
    assert_within(found.time, expected.time, found.time_se)
