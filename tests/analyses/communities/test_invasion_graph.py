"""Invasion graphs against linear algebra and known verdicts."""

import itertools

import jax.numpy as jnp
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
        (annuals([[1, 0.5, 2.5], [2.5, 1, 0.5], [0.5, 2.5, 1]]), False, False, []),
        (annuals([[1, 0.5, 1.2], [1.2, 1, 0.5], [0.5, 1.2, 1]]), False, True, ["abc"]),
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


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "beta"), [(0.6, 1.3), (0.6, 1.5)])
def test_may_and_leonards_cycle_is_decided_also_with_one_species_in_the_state(alpha, beta):
    class Hiding(jc.ContinuousModel):
        a = jc.pairwise()
        b = jc.per_species()
        populations = ("P",)

        def initial(self):
            return {"P": 0.5}

        def factors(self, N, state):
            return {"C": self.a @ N + self.b * state["P"]}

        def growth(self, factors):
            return 1 - factors["C"]

        def change(self, N, state, factors):
            return {"P": state["P"] * (1 - state["P"] - beta * N[0] - alpha * N[1])}

    circle = np.array([[1, beta, alpha], [alpha, 1, beta], [beta, alpha, 1]])
    for model in (jc.models.LotkaVolterra(1, circle), Hiding(a=circle[:2, :2], b=circle[:2, 2])):
        assert jc.invasion_graph(model).permanent == (alpha + beta < 2)


def test_a_predator_in_the_state_leaves_a_sound_verdict_alone():
    model = jc.models.SeedPredation(G=0.5, Y=[4, 5], s=0.8, a=[0.5, 0.75], sp=0.2)
    assert jc.invasion_graph(model).permanent


def test_a_consumer_with_nothing_to_eat_has_a_negative_sign():
    def growth(N, a):
        return jnp.stack([2 / (1 + N[0] + N[1]), a * N[0] / (1 + N[1])])

    found = jc.invasion_graph(jc.from_growth(growth, a=3, species=["host", "parasite"]))
    assert (found.permanent, found.graph.nodes[frozenset()]["rate"]["parasite"]) == (True, -np.inf)
