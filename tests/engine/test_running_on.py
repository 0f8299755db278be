"""A cell that needs more years goes on from where it stopped, and gets what a run of that length gives."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcoexist as jc
from jaxcoexist.engine import bookmarks
from jaxcoexist.engine.driver import Driver

LONGER = {"burn_in": 40_000, "steps": 40_000}


class Creeping(jc.Model):
    """Its habitat takes 1/pace years to improve."""

    Y = jc.per_species(0)
    pace = jc.shared(0)

    def initial(self):
        return {"K": 1.0}

    def factors(self, N, state):
        return {"C": jnp.sum(N) / state["K"]}

    def growth(self, factors):
        return 0.5 + self.Y / (1 + factors["C"])

    def advance(self, N, state, factors):
        return {"K": state["K"] + self.pace * (1000 - state["K"])}


@pytest.fixture
def first_year(monkeypatch):
    """From the length of some runs to the earliest year that any of them went through."""
    calls, pace = [], Driver._pace

    def counted(self, blocks, *rest):
        schedule = self.timeline.schedule
        calls.append((schedule.years, schedule.first_year(np.array(blocks.start))))
        pace(self, blocks, *rest)

    monkeypatch.setattr(Driver, "_pace", counted)
    return lambda length: min(first for years, first in calls if years == length)


def assert_same(found, expected, names):
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-13)


SLOW = Creeping(Y=[3, 2], pace=3e-4)
CASES = {
    "one cell": (SLOW, {}),
    "columns that are cut anew": (SLOW, {"Y1": np.linspace(1, 4, 9), "pace": [2e-4, 3e-4, 4e-4]}),
    "interpolated columns": (SLOW, {"Y1": np.linspace(1, 4, 200), "pace": [2e-4, 3e-4]}),
    "normals that a cell remembers": (
        SLOW.replace(Y=jc.env.LogNormal([1, 0.8], 1e-4, autocorrelation=0.5)),
        {"Y.autocorrelation": [0.3, 0.9]},
    ),
}


@pytest.mark.parametrize(("model", "over"), CASES.values(), ids=CASES)
def test_it_goes_on_to_the_answer_of_the_longer_run(model, over, first_year):
    assert jc.sweep(model, over, invaders=1, burn_in=1000, steps=10_000).status.all()
    found = jc.sweep(model, over, invaders=1)
    assert first_year(80_000) == 11_000
    assert_same(found, jc.sweep(model, over, invaders=1, **LONGER), ["rate", "rate_se", "status"])


def test_it_goes_on_twice_and_only_where_it_must(first_year):
    over = {"pace": [0.1, 3e-4, 6e-5, 0.2]}
    found = jc.sweep(SLOW, over, invaders=1)
    assert first_year(640_000) == 80_000
    assert not found.status.any()
    np.testing.assert_allclose(found.rate, np.log(0.5 + 3 / 4), atol=1e-6)


def test_derivatives_go_on_too(first_year):
    found = jc.sensitivity(SLOW, ["Y1", "Y2"], invaders=1)
    assert first_year(80_000) == 11_000
    assert_same(found, jc.sensitivity(SLOW, ["Y1", "Y2"], invaders=1, **LONGER), ["derivative", "status"])


def test_without_room_for_a_bookmark_it_starts_again(first_year, monkeypatch):
    monkeypatch.setattr(bookmarks, "_MOST_BYTES", 0)
    found = jc.sweep(SLOW, invaders=1)
    assert first_year(80_000) == 0
    assert_same(found, jc.sweep(SLOW, invaders=1, **LONGER), ["rate", "rate_se", "status"])


def test_patches_start_again(first_year):
    model = jc.Landscape(SLOW, {"Y": [[3, 2], [1, 4]]}, 0.1)
    found = jc.sweep(model, invaders=1)
    assert first_year(80_000) == 0
    assert_same(found, jc.sweep(model, invaders=1, **LONGER), ["rate", "rate_se", "status"])
