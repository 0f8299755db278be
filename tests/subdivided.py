"""Models with stages or patches that several test files use, and plain NumPy loops to judge them by."""

import jax.numpy as jnp
import numpy as np

import jaxcoexist as jc

M = jc.models
# Every loop here forgets its start, so these lengths leave only rounding.
LENGTH = {"burn_in": 1000, "steps": 500}
TWO_STAGES = M.JuvenileAdult(
    F=[30, 25],
    gamma=[0.7, 0.8],
    phi=[0.5, 0.4],
    sA=[0.5, 0.6],
    alpha=[[0.1, 0.043], [0.035, 0.1]],
    beta=[[0.1, 0.155], [0.165, 0.1]],
)
SIZES = M.IntegralProjection(s=[-0.5, 0], f=[1, 0.6], alpha=[[0.01, 0.006], [0.007, 0.01]], stages=jc.Mesh(-3, 6, 30))


class Local(jc.Model):
    Y = jc.per_species(0)
    s = jc.per_species(0, 1)

    def factors(self, N, state):
        return {"C": jnp.sum(N)}

    def growth(self, factors):
        return self.s + self.Y / (1 + factors["C"])


LOCAL = Local(Y=[5, 4], s=[0.5, 0.3])
TABLE = np.array([[8.0, 2], [6, 4], [3, 5], [2, 9]])
FOUR_PATCHES = jc.Landscape(LOCAL, patches={"Y": TABLE}, dispersal=0.5)


def two_stage_matrices(model, N, F=None):
    survival = model.phi / (1 + model.beta @ N[:, 1])
    fecundity = (model.F if F is None else F) / (1 + model.alpha @ N[:, 1])
    return np.array([[(1 - model.gamma) * survival, fecundity], [model.gamma * survival, model.sA]]).transpose(2, 0, 1)


def follow(matrices, invader, start, burn_in, steps):
    """The invader's mean log growth, and the residents at the end. ``matrices(N, year)`` is (species, to, from)."""
    N, x, logs = np.array(start, float), np.ones(np.shape(start)[1]), []
    N[invader] = 0
    for year in range(burn_in + steps):
        A = matrices(N, year)
        N, x = np.einsum("stf,sf->st", A, N), A[invader] @ (x / x.sum())
        logs.append(np.log(x.sum()))
    return np.mean(logs[burn_in:]), N


def plain_rates(matrices, classes, species=2, **length):
    return [follow(matrices, i, np.ones((species, classes)), **LENGTH | length)[0] for i in range(species)]


def patch_matrices(moves, Y=TABLE, s=LOCAL.s):
    """``Local`` in a landscape, where ``moves`` is (species, to, from)."""
    return lambda N, year: np.asarray(moves) * (s[:, None] + Y.T / (1 + N.sum(axis=0)))[:, None]


def evenly(fractions, count=4):
    return np.array([(1 - d) * np.eye(count) + d / count for d in np.broadcast_to(fractions, 2)])
