"""Invasion graphs against linear algebra and known verdicts."""

import itertools

import numpy as np
import pytest
from helpers import words

import jaxcoexist as jc


def test_the_invasion_graph_of_random_competitors_agrees_with_linear_algebra():
    for seed in range(3):
        alpha = np.random.default_rng(seed).uniform(0, 1.4, (4, 4))
        np.fill_diagonal(alpha, 1)
        rates = {}
        for members in itertools.chain.from_iterable(itertools.combinations(range(4), size) for size in range(5)):
            N = np.linalg.solve(alpha[np.ix_(members, members)], np.ones(len(members)))
            if (N > 0).all():
                rates[frozenset(j + 1 for j in members)] = 1 - alpha[:, members] @ N
        edges = {
            (S, T)
            for S, T in itertools.permutations(rates, 2)
            if all(rates[S][j - 1] > 0 for j in T - S) and all(rates[T][j - 1] < 0 for j in S - T)
        }
        found = jc.invasion_graph(jc.models.LotkaVolterra(1, alpha))
        assert (set(found.graph), set(found.graph.edges)) == (set(rates), edges)
        for community, expected in rates.items():
            np.testing.assert_allclose(list(found.graph.nodes[community]["rate"].values()), expected, atol=1e-6)


def annuals(alpha, Y=5):
    return jc.models.BevertonHolt(1, Y, 0, alpha, species=["a", "b", "c"])


@pytest.mark.parametrize(
    ("model", "acyclic", "permanent", "ends"),
    [
        (annuals(0.3 + np.eye(3)), True, True, ["abc"]),
        (annuals(2 - np.eye(3)), True, False, ["a", "b", "c"]),
        (annuals([[1, 0.5, 2.5], [2.5, 1, 0.5], [0.5, 2.5, 1]]), False, None, []),
        (jc.models.Lottery(jc.env.LogNormal([0, 0.1, 0], 1), 0.2, species=["a", "b", "c"]), True, True, ["abc"]),
        (annuals(1), None, None, []),
        (annuals(1, [2, 3, 4]), True, False, ["c"]),
        (annuals(0.3 + np.eye(3), jc.env.LogNormal(2, 0.3)), True, True, ["abc"]),
    ],
)
def test_verdicts(model, acyclic, permanent, ends):
    found = jc.invasion_graph(model)
    assert (found.acyclic, found.permanent) == (acyclic, permanent)
    assert (found.verdict == "undetermined") == (permanent is None)
    assert acyclic is None or set(found.end_states) == set(map(frozenset, ends))


def test_invasion_graphs_over_a_grid_and_the_limit():
    found = jc.invasion_graph(annuals(0.3 + np.eye(3)), {"Y[c]": [1.2, 5]})
    assert words(found.permanent) == ["no", "yes"]
    assert words(found.in_end_state)[0] == ["yes", "yes", "no"]
    with pytest.raises(ValueError, match="limit is 13"):
        jc.invasion_graph(jc.models.Lottery(1, 0.5, species=40))
