"""What every model must do, each checked against its equations written out again in NumPy."""

import jax
import numpy as np
import pytest
from helpers import assert_within, plants, seed_predation_year, slow
from scipy.integrate import solve_ivp

import jaxcoexist as jc

M = jc.models
G, Y, s, a = np.array([0.5, 0.4]), np.array([4.0, 6]), np.array([0.8, 0.7]), np.array([0.5, 0.75])
ALPHA, BIRTH, DEATH = np.array([[1, 0.4], [0.7, 1.2]]), np.array([0.9, 0.6]), np.array([0.25, 0.2])


def fdp_case(fdp):
    def year(N, P):
        return seed_predation_year(N, P, G, Y, s, a, 0.2, 0.5, fdp, 2)

    return plants(G=G, Y=Y, s=s, a=a, sp=0.2, w=0.5, fdp=fdp, B=2), year


def dimensional(N, P, b=(0.5, 2), d=(2, 3)):
    seeds = G * Y * np.exp(-np.sum(d * G * N))
    return s * (1 - G) + seeds * np.exp(-a * P), np.sum(b * seeds * N * (1 - np.exp(-a * P))) + 0.2 * P


def competition_first(N, P):
    recruits = Y / 2 * np.exp(-np.sum(Y / 2 * N))
    return s / 2 + recruits * np.exp(-a * P), np.sum(recruits * N * (1 - np.exp(-a * P))) + 0.2 * P


def predation_first(N, P):
    left = Y / 2 * np.exp(-a * P)
    return s / 2 + left * np.exp(-np.sum(left * N)), np.sum(Y / 2 * N * (1 - np.exp(-a * P))) + 0.2 * P


def lottery(X, birth=BIRTH):
    return 1 - DEATH + (1 - X.sum() + DEATH @ X) * birth / (birth @ X)


def leslie(X):
    born = 5 * BIRTH / (1 + ALPHA.T @ X)
    return 1 - DEATH + 0.5 * born / (1 + ALPHA @ (born * X))


def three_levels(N, x):
    R, P = x[:2], x[2:]
    return ALPHA @ R - 0.3 * a * P - 0.5, np.concatenate([R * (1 - R - N @ ALPHA), P * (1 - P + 0.3 * N @ a)])


# Each function gives per-capita growth, and then the other state (or its rate of change) if there is any.
CASES = {
    **{fdp: fdp_case(fdp) for fdp in ("gradual", "instantaneous", "density_dependent", "super")},
    "dimensional": (M.DimensionalSeedPredation(G, Y, s, a, 0.2, b=[0.5, 2], d=[2, 3]), dimensional),
    "perennial F1": (M.Perennial(Y / 2, s / 2, a, 0.2), competition_first),
    "perennial F2": (M.Perennial(Y / 2, s / 2, a, 0.2, first="predation"), predation_first),
    "lottery": (M.Lottery(BIRTH, DEATH), lottery),
    "vacant": (M.VacantLottery(BIRTH, DEATH), lambda X: np.minimum(lottery(X), 1 - DEATH + BIRTH)),
    "presettlement": (
        M.PresettlementLottery(BIRTH, DEATH, ALPHA),
        lambda X: lottery(X, BIRTH * np.exp(-ALPHA @ (BIRTH * X))),
    ),
    "leslie": (M.Leslie(5 * BIRTH, DEATH, 0.5, ALPHA, ALPHA.T), leslie),
    "beverton-holt": (M.BevertonHolt(G, Y, s, ALPHA), lambda N: s * (1 - G) + G * Y / (1 + ALPHA @ (G * N))),
    "ricker": (M.Ricker(G, Y, s, ALPHA), lambda N: s * (1 - G) + G * Y * np.exp(-ALPHA @ (G * N))),
    "lotka-volterra": (M.LotkaVolterra(BIRTH, ALPHA), lambda N: BIRTH * (1 - ALPHA @ N)),
    "three-trophic": (M.ThreeTrophic(ALPHA, 0.3 * a[:, None], 0.5), three_levels),
}
ONE_OF_EACH_FAMILY = ("instantaneous", "lottery", "beverton-holt", "lotka-volterra")
LENGTH = {"burn_in": 1000, "steps": 500}


def first_parameter(model):
    name = next(iter(model.declarations()))
    return (name + ("[1,1]" if np.ndim(getattr(model, name)) == 2 else "1")), float(np.ravel(getattr(model, name))[0])


def test_the_suite_covers_every_model():
    # The structured models have their own tests, in test_structured.py, and those of resources in test_resources.py.
    plain = {name for name in M.__all__ if not getattr(M, name).__module__.endswith("_structured")}
    plain = {name for name in plain if not getattr(M, name).__module__.endswith("_resources")}
    assert {type(model).__name__ for model, _ in CASES.values()} == plain


@pytest.mark.parametrize("name", CASES)
def test_trajectory_and_rate_follow_the_equations(name):
    model, equations = CASES[name]
    run = jc.simulate(model, steps=20)
    state = np.concatenate([[], *(np.ravel(run[variable][0]) for variable in model.populations)])

    def both(N, x):
        return equations(N, x) if len(state) else (equations(N), x)

    def after(N, steps):
        if isinstance(model, jc.ContinuousModel):
            field = lambda t, y: np.concatenate([y[:2] * both(y[:2], y[2:])[0], both(y[:2], y[2:])[1]])  # noqa: E731
            end = solve_ivp(field, (0, steps), np.concatenate([N, state]), "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
            return end[:2], both(end[:2], end[2:])[0]
        x = state
        for _ in range(steps):
            growth, x = both(N, x)
            N = N * growth
        return N, np.log(both(N, x)[0])

    start = run.density.values[0]
    np.testing.assert_allclose(run.density[-1], after(start, 20)[0], rtol=1e-7)
    found = jc.sweep(model, {}, **LENGTH)
    assert (found.status == 0).all()
    np.testing.assert_allclose(
        found.rate, [after(start * (np.arange(2) != i), 1500)[1][i] for i in range(2)], atol=1e-7
    )


@pytest.mark.parametrize("name", [slow(name, when=name not in ONE_OF_EACH_FAMILY) for name in CASES])
def test_sweeps_derivatives_and_the_pure_function_agree(name, x64):
    model = CASES[name][0]
    parameter, value = first_parameter(model)
    ends = jc.sweep(model, {parameter: [value - 1e-5, value + 1e-5]}, **LENGTH).rate.values
    slope, rates = jax.jacfwd(
        lambda x: (jc.invasion_rates(model.replace({parameter: x}), **LENGTH),) * 2, has_aux=True
    )(value)
    np.testing.assert_allclose(rates, ends.mean(axis=0), atol=1e-7)
    assert_within(slope, (ends[1] - ends[0]) / 2e-5, 1e-5)
