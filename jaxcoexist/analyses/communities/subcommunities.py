"""Every subset of the species at once: whether it persists, and how fast the others can invade it."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcoexist.analyses.rates.invasion import EVERY_GROWTH
from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.subdivided import MIX
from jaxcoexist.engine import (
    DIED_OUT,
    RETRY,
    START,
    Batches,
    Community,
    Job,
    Mode,
    Plan,
    Results,
    Run,
    Settings,
    TracedModel,
    Values,
    assess,
    compiling,
    conserved_total,
    devices,
    dynamics_for,
    evaluate_settled,
    stagger,
)
from jaxcoexist.status import Status

_NEWTON_STEPS = 80
# Newton's method holds a matrix of the variables for each subset. With more shares in the mixes, it is left out.
_MOST_SHARES = 256


class Subcommunities(NamedTuple):
    """One row for each subset. Bit j of the row's number says whether species j is in it."""

    members: np.ndarray
    rate: np.ndarray
    rate_se: np.ndarray
    # Of the simulation.
    status: np.ndarray
    persists: np.ndarray
    attracts: np.ndarray
    # Some member was seen all but extinct, as happens on the way to a heteroclinic cycle.
    crashes: np.ndarray


def _rates(run: Run) -> Results:
    found, plan = run.totals(EVERY_GROWTH), run.plan
    batches, residents = Batches.of(found.sums, run.schedule), assess(found.history, plan, run.schedule)
    retry = found.failed | ~np.isfinite(batches.mean).all(axis=0)
    # A lottery's empty habitat is invaded at an infinite rate, and a predator with no prey at minus that.
    error = np.where(np.isinf(batches.mean), 0, batches.error(plan) + found.numerical_error)
    depths = (found.history.low[1:] - found.history.first)[:, : plan.structure.count]
    crashes = (depths < DIED_OUT).any(axis=(0, 1))
    return {"crashes": crashes, "rate": batches.mean, "rate_se": error, "status": residents.status, RETRY: retry}


def _first_state(plan: Plan, values: Arrays) -> Arrays:
    return dynamics_for(plan).space.start(values, jnp.asarray(stagger(plan.structure.count)), jnp.ones(()), {})


def linearise(plan: Plan, arrays: tuple[Arrays, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At each point (densities as logs): the change in a step, its Jacobian, and every species' growth."""
    dynamics, (values, points) = dynamics_for(plan), arrays
    unravel = ravel_pytree(_first_state(plan, values))[1]

    def change(y: jax.Array) -> jax.Array:
        return ravel_pytree(dynamics.change(values, unravel(y)))[0]

    return jax.vmap(lambda y: (change(y), jax.jacfwd(change)(y), dynamics.moment(values, unravel(y)).growth))(points)


def _equilibria(
    community: Community, members: np.ndarray, device: jax.Device
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each subset has a positive equilibrium, whether that is stable, and the growth rates there.

    Newton's method finds unstable equilibria too, which no simulation reaches but the invasion graph needs.
    """
    plan = community.plan((), Mode(log_space=True, nudged=False))
    values = {spec.name: community.leaves[spec.name] for spec in plan.structure.specs}
    start = compiling.run_once(_first_state, plan, values)
    variables = np.array([name for name, x in sorted(start.items()) for _ in range(x.size)])
    focal, optional = variables == "N", np.isin(variables, plan.structure.kind.populations)
    absent = np.zeros((len(members), len(variables)), bool)
    absent[:, focal] = ~members
    y, identity = (
        np.where(absent, -np.inf, np.concatenate([x.ravel() for x in jax.tree.leaves(start)])),
        np.eye(len(variables)),
    )

    for _ in range(_NEWTON_STEPS):
        change, jacobian, growth = compiling.run(linearise, plan, (values, y), device)
        # A predator or resource is either steady, or absent and declining: x ≥ 0, change ≤ 0, x · change = 0.
        x = np.where(optional, np.exp(y), 0)
        norm = np.hypot(x, change) + 1e-300
        residual = np.where(optional, x - change - norm, change)
        matrix = (
            np.where(optional, -1 - change / norm, 1)[..., None] * jacobian + (x * (1 - x / norm))[..., None] * identity
        )
        idle = absent | (optional & (y < -32) & (change < 0))
        matrix = np.where(idle[..., None] | idle[:, None], identity, np.nan_to_num(matrix)) + 1e-30 * identity
        singular = ~(np.abs(np.linalg.slogdet(matrix)[0]) == 1)
        step = np.linalg.solve(
            np.where(singular[:, None, None], identity, matrix), -np.where(idle, 0, residual)[..., None]
        )[..., 0]
        logged = np.log(np.clip(1 + step, np.exp(-2), np.exp(2)))
        y = y + np.where(singular[:, None], np.nan, np.where(focal | optional, logged, step))
        if not (np.abs(step[((y > -40) | absent | ~focal).all(axis=1)]) > 1e-13).any():
            break

    found = (
        (np.abs(residual) < 1e-10).all(axis=1)
        & ((y > DIED_OUT) | absent | ~focal).all(axis=1)
        & (growth < np.inf).all(axis=1)
    )
    inactive = absent | (optional & (y < DIED_OUT)) | ~found[:, None]
    eigenvalues = np.linalg.eigvals(np.where(inactive[..., None] | inactive[:, None], -identity, jacobian))
    stable = (eigenvalues.real < -1e-9 if plan.structure.continuous else np.abs(1 + eigenvalues) < 1 - 1e-9).all(axis=1)
    return found, found & stable, growth


def survey(model: Model, settings: Settings) -> Subcommunities:
    with settings.precision():
        community, count = Community(TracedModel.of(model)), len(model.species)
        settings = dataclasses.replace(settings, conserved=conserved_total(community.model, {}))
    members = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    starts: Values = {(START, (j,)): members[:, j] * scale for j, scale in enumerate(stagger(count))}
    found = evaluate_settled(Job(_rates, weight=count), community, starts, settings)
    rate, error, simulated = found["rate"], found["rate_se"], found["status"] == Status.OK
    shares = math.prod(community.equations.state[MIX]) if community.structure.subdivided else 0
    # Shares that sum to 1, or a conserved total, leave Newton's method a whole line of solutions.
    structure = community.structure
    is_singular = settings.conserved or model._frequencies() or (structure.continuous and shares)
    if structure.pulsed or structure.varying or is_singular or shares > _MOST_SHARES:
        return Subcommunities(members, rate, error, found["status"], simulated, simulated, found["crashes"])

    with dataclasses.replace(settings, dtype="float64").precision(), np.errstate(all="ignore"):
        exists, stable, exact = _equilibria(community, members, devices.named(settings.device)[0])
    # An attractor speaks for its community. An equilibrium does if it is that attractor or if there is none.
    same = stable & np.isclose(exact, rate, rtol=0, atol=5 * error + 1e-6).all(axis=1)
    use = (same | (exists & ~simulated))[:, None]
    return Subcommunities(
        members,
        np.where(use, exact, rate),
        np.where(use, 1e-9, error),
        found["status"],
        simulated | exists,
        simulated | stable,
        found["crashes"] & ~stable,
    )
