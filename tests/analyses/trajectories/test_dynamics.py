"""Simulation, statistics and attractors."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG_6A, KC2009, words

import jaxcoexist as jc
from jaxcoexist.analyses.selection import status_of_starts


def test_a_simulation_continues_from_its_own_state():
    whole = jc.simulate(FIG_6A, steps=131)
    rest = jc.simulate(FIG_6A, steps=8, initial={"N": whole.density.values[123], "P": whole.P.values[123]})
    later = jc.simulate(FIG_6A, burn_in=123, steps=8)
    assert later.time.values.tolist() == list(range(123, 132))
    for part in (rest, later):
        np.testing.assert_allclose(part.density, whole.density[123:], rtol=1e-9)
    with pytest.raises(ValueError, match="Did you mean 'P'"):
        jc.simulate(FIG_6A, initial={"p": 1})


def test_statistics_are_those_of_the_simulated_years():
    model, length = KC2009.replace(Y=8, a=0.3), {"burn_in": 100, "absent": 1}
    years = jc.simulate(model, steps=1999, **length)
    table = np.stack([years.P, years.C + years.A[:, 1], np.log(years.G[:, 1]), years.density[:, 1]])
    found = jc.statistics(
        model, of={"P": "P", "F": lambda v: v["C"] + v["A"][1], "E": "log(G2)", "N": "N"}, steps=2000, **length
    )
    np.testing.assert_allclose(found["mean"], table.mean(axis=1), rtol=1e-8)
    np.testing.assert_allclose(found.covariance, np.cov(table, ddof=0), rtol=1e-6)
    # ln G is independent between years, with the variance π²/3.
    assert found.mean_se.sel(quantity="E") == pytest.approx(np.pi / np.sqrt(3 * 2000), rel=0.4)
    with pytest.raises(ValueError, match="no quantity 'Q'"):
        jc.statistics(model, of="Q")
    with pytest.raises(ValueError, match="Name one, as 'G1'"):
        jc.statistics(model, of="G")


def test_the_ricker_map_has_its_known_attractors():
    r = np.array([1.5, 2.3, 2.6, 3.0, 3.13])
    found = jc.attractor(jc.models.Ricker(G=1, Y=[1.0], s=0, alpha=1), {"Y": np.exp(r)})
    assert words(found.kind) == ["equilibrium", "cycle", "cycle", "chaotic", "cycle"]
    np.testing.assert_array_equal(found.period, [np.nan, 2, 4, np.nan, 3])
    x, logs = np.full(5, 0.9), []
    for _ in range(41_000):
        logs.append(np.log(np.abs((1 - x) * np.exp(r - x))))
        x = x * np.exp(r - x)
    np.testing.assert_allclose(found.lyapunov, np.mean(logs[1000:], axis=0), atol=0.01)
    assert found.lyapunov[0] == pytest.approx(np.log(0.5))


def test_the_last_of_a_damped_oscillation_is_no_cycle():
    """The Ricker map's equilibrium is stable up to ln Y = 2."""
    found = jc.attractor(jc.models.Ricker(G=1, Y=[10.0], s=0, alpha=1), {"Y1": np.exp(np.linspace(1.998, 1.9995, 7))})
    assert set(words(found.kind)) == {"equilibrium"}


def test_the_residents_of_fig_6a():
    found = jc.attractor(FIG_6A, {"Y2": [1.7, 5, 8, 50, 89, 90, 91, 92, 93]}, absent=1, starts=8, burn_in=5000)
    assert words(found.kind)[:4] == ["equilibrium", "equilibrium", "quasi_periodic", "chaotic"]
    # The first has no predator, whose decline must not be taken for a neutral direction.
    assert found.lyapunov[0] == pytest.approx(np.log(1 - 0.8 * np.log(0.85 / 0.8)))
    np.testing.assert_allclose(found.lyapunov.sel(Y2=[5, 8, 50, 91]), [-0.005, 0, 0.015, -0.056], atol=0.004)
    assert words(found.status) == ["ok"] * 5 + ["alternative_attractors"] * 3 + ["ok"]


def test_a_sweep_finds_the_alternative_attractors():
    found = jc.sweep(FIG_6A, {"Y2": [89, 90, 91, 92, 93]}, starts=8, invaders=1).squeeze()
    assert words(found.status) == ["ok", *["alternative_attractors"] * 3, "ok"]
    assert np.ptp(found.rate_by_start.sel(Y2=91).values) > 0.01


def test_a_death_from_one_start_is_an_alternative_if_another_start_lives():
    def allee(N, r, a):
        return jnp.exp(r - a @ N) * (0.01 + N.sum()) / (0.05 + N.sum())

    found = jc.sweep(jc.from_growth(allee, r=[1, 1], a=[[10, 5], [5, 10]]), starts=4)
    assert (words(found.status), words(found.outcome)) == (["alternative_attractors"] * 2, "flagged")


def test_a_start_that_is_still_on_its_way_elsewhere_is_not_ignored():
    status = np.array([[0, 1], [0, 1], [0, 0], [0, 4], [3, 0]])
    rate = np.array([[1, 1], [1, 2], [1, 2], [1, np.nan], [np.nan, 1]])
    found = [jc.Status(code).name for code in status_of_starts(status, (rate, np.full(rate.shape, 0.01)))]
    assert found == ["OK", "NOT_SETTLED", "ALTERNATIVE_ATTRACTORS", "ALTERNATIVE_ATTRACTORS", "NOT_FINITE"]
