"""A frequency comes back from either end. The oracles work on its logit."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow

import jaxcoexist as jc


class Haploid(jc.Model):
    """The first species has two alleles, with the log fitnesses e and b."""

    e = jc.shared()
    b = jc.shared(default=0.05)
    Y = jc.per_species(0)
    frequencies = ("p",)

    def initial(self):
        return {"p": 0.5}

    def fitness(self, p):
        return p * jnp.exp(self.e) + (1 - p) * jnp.exp(self.b)

    def factors(self, N, state):
        return {"C": N.sum(), "w": self.fitness(state["p"])}

    def growth(self, factors):
        return self.Y * jnp.array([factors["w"], 1.0]) / (1 + factors["C"])

    def advance(self, N, state, factors):
        return {"p": jnp.clip(state["p"] * jnp.exp(self.e) / factors["w"], 0, 1)}


class Undeclared(Haploid):
    frequencies = ()


class Replicator(jc.ContinuousModel):
    e = jc.shared()
    b = jc.per_species()
    frequencies = "p"

    def initial(self):
        return {"p": jnp.array([0.5, 0.2])}

    def factors(self, N, state):
        return {"C": N.sum(), "p": state["p"]}

    def growth(self, factors):
        return 1 + factors["p"] * self.e + (1 - factors["p"]) * self.b - factors["C"]

    def change(self, N, state, factors):
        return {"p": state["p"] * (1 - state["p"]) * (self.e - self.b)}


@pytest.mark.parametrize("path", ["fused", slow("xla")])
def test_the_fitter_allele_wins_however_deep_the_swings(path):
    """The logit swings by 95 and by 950, which is past the smallest float. A change of e³⁰ a year is too much."""
    over = {"e.amplitude": [0.3, 3, 30], "b": [0.05, -0.05]}
    found = jc.sweep(Haploid(e=jc.env.Periodic(0, 1, 1000), Y=[3.9, 4]), over, burn_in=30_000, invaders=1, path=path)
    assert found.status[2].all()
    np.testing.assert_allclose(found.rate[:2, :, 0], [np.log(3.9 / 4) + np.array([0.05, 0])] * 2, atol=1e-7)


def test_a_simulation_shows_the_frequency_itself():
    found = jc.simulate(Haploid(e=jc.env.Steps([1, -1], [0, 60], 120), b=0, Y=[3, 4]), steps=120, initial={"p": 0.2})
    logits = np.log(0.25) + np.minimum(found.time, 120 - found.time)
    np.testing.assert_allclose(found.p, 1 / (1 + np.exp(-logits)), rtol=120 * 3e-8)
    with pytest.raises(ValueError, match="between 0 and 1"):
        jc.simulate(Haploid(e=0, Y=[3, 4]), initial={"p": 1.5})


@pytest.mark.slow
def test_frequencies_in_a_flow_in_patches_and_in_other_analyses():
    model = Replicator(e=jc.env.Periodic(0, 1.5, 200), b=[0.3, 0.1])
    for one in (model, jc.Landscape(model, 2, 0.1)):
        np.testing.assert_allclose(jc.sweep(one).rate, [0.2, -0.2], atol=1e-5)
    assert jc.verify(model, invaders=1).jc.words("verdict").item() == "agrees"
    haploid = Haploid(e=jc.env.Normal(0, 1), b=0.2, Y=[3.9, 4])
    assert jc.statistics(haploid, of="p")["mean"].item() < 1e-6
    assert jc.sensitivity(haploid, "b", invaders=1).derivative.item() == pytest.approx(1, abs=1e-6)
    assert jc.verify(haploid, invaders=1).jc.words("verdict").item() == "agrees"


def test_an_undeclared_frequency_is_flagged_only_if_it_comes_back_from_one():
    found = jc.sweep(Undeclared(e=jc.env.Periodic(0, 1.5, 200), Y=[3.9, 4]), {"e.centre": [0, 2]}, invaders=1)
    assert found.status.values.ravel().tolist() == [jc.Status.ROUNDED_TO_ZERO, jc.Status.OK]
    assert found.rate[1].item() == pytest.approx(np.log(3.9 / 4) + 2)


def test_the_name_may_still_be_a_parameter_and_a_wrong_one_is_caught():
    model = jc.from_growth(lambda N, frequencies: frequencies / (1 + N.sum()), frequencies=[3, 2])
    assert jc.sweep(model, invaders=1).rate.item() == pytest.approx(np.log(1.5))
    with pytest.raises(jc.ModelError, match=r"frequencies names 'P'.*Did you mean 'p'"):
        jc.sweep(type("Typo", (Haploid,), {"frequencies": ("P",)})(e=0, Y=[3, 2]))
