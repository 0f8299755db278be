"""Niche and fitness differences against closed forms."""

import numpy as np
import pytest
from helpers import words

import jaxcoexist as jc


def test_niche_and_fitness_differences_are_rho_and_kappa():
    model = jc.models.ThreeTrophic(
        c=[[2, 1], [1, 2.2], [1.6, 1.5]], a=[[0.3, 0.1], [0.1, 0.4], [0.2, 0.2]], mu=[2, 2.1, 2.2]
    )
    found, kappa = jc.niche_differences(model), jc.theory.fitness(model)
    pairs = ~np.eye(3, dtype=bool)
    np.testing.assert_allclose(
        found.niche_difference.values[pairs], 1 - jc.theory.niche_overlap(model)[pairs], atol=1e-7
    )
    np.testing.assert_allclose(found.fitness_ratio.values[pairs], np.outer(kappa, 1 / kappa)[pairs], rtol=1e-6)


def test_niche_differences_of_a_discrete_model_meet_their_definition():
    model = jc.models.Ricker(G=1, Y=[3, 5], s=0, alpha=[[1, 0.4], [0.7, 2]])
    found = jc.niche_differences(model, {"Y2": [5, 20], "alpha[1,2]": [0.4, 0]}).sel(invader=1, resident=2)
    assert found.niche_difference[0, 0] == pytest.approx(1 - np.sqrt(0.4 * 0.7 / 2))
    assert found.niche_difference[0, 1] == 1
    assert words(found.status) == [["ok", "no_crossing"], ["not_at_equilibrium"] * 2]
    assert found.niche_difference[1].isnull().all()
