"""Replicates of a community of whole individuals, each run until it loses a species."""

from __future__ import annotations

import dataclasses
import operator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.driver import Driver
from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.forcing import draws, own_years
from jaxcoexist.engine.forcing.parameters import Parameters, Year
from jaxcoexist.engine.observers import Block
from jaxcoexist.engine.plan import Cell, Mode, Plan
from jaxcoexist.engine.processes import Simulation, Step
from jaxcoexist.engine.run import Run
from jaxcoexist.engine.schedule import Schedule, round_block
from jaxcoexist.engine.settings import seed_words
from jaxcoexist.numerics import sampling
from jaxcoexist.numerics.arrays import Array, of_rows
from jaxcoexist.status import Status

_ROWS_AT_ONCE = 2**15
# Replicates that have ended are set aside after a block of years, once they are this share of all.
_LONGEST_BLOCK, _WORTH_DROPPING = 20, 0.25


class Start(NamedTuple):
    """Where each replicate begins. Outside a process, the arrays end in (cell, replicate)."""

    #: Plain densities and other state, in place of the model's own.
    variables: dict[str, Array]
    #: The environments' drivers in the year before.
    drivers: dict[str, Array]


class Fate(NamedTuple):
    counts: Float[Array, "species ..."]
    #: The years for which it has had every species.
    years: Float[Array, ...]
    status: Float[Array, ...]

    @property
    def has_ended(self) -> Array:
        return (self.counts == 0).any(axis=0) | (self.status != Status.OK.value)


class _Replicate(NamedTuple):
    fate: Fate
    other: Arrays
    drivers: Arrays
    weather: dict[str, sampling.Stream]
    luck: sampling.Stream


@dataclass(frozen=True)
class _Individuals:
    plan: Plan

    def start(self, cell: Cell) -> Carry:
        dynamics, given = dynamics_for(self.plan), cell.extras
        variables = dynamics.space.on_densities(jnp.exp, dynamics.first_variables(cell)) | given["variables"]
        fate = Fate(jnp.floor(variables.pop("N") * given["size"] + 0.5), jnp.zeros(()), jnp.zeros(()))
        return Carry(_Replicate(fate, variables, given["drivers"], given["weather"], given["luck"]), None)

    def step(self, carry: Carry, cell: Cell, year: Year) -> tuple[Carry, None]:
        (fate, other, drivers, weather, luck), structure = carry.shared, self.plan.structure
        parameters = Parameters(self.plan, cell)
        drivers, weather = own_years.following(structure, parameters, drivers, weather)
        values = parameters.values(drivers)
        found = dynamics_for(self.plan).space.evaluate(values, other | {"N": fate.counts * (1 / cell.extras["size"])})
        survival, fecundity = model_calls.survival_and_fecundity(structure.build(values), found.factors, found.growth)
        faults = [(fate.counts * found.growth > sampling.MOST_COUNT).any(), jnp.isnan(fecundity).any()]
        status = jnp.where(faults[0], Status.UNBOUNDED.value, faults[1] * Status.NOT_FINITE.value)
        fate = fate._replace(status=jnp.where(fate.has_ended, fate.status, status))
        # A replicate that has ended draws from means of zero, which takes no time.
        going = ~fate.has_ended
        luck, counts = sampling.poisson(luck, jnp.where(going, fate.counts * fecundity, 0))
        if survival is not None:
            luck, survivors = sampling.binomial(luck, fate.counts, jnp.where(going, survival, 0))
            counts += survivors
        fate = Fate(jnp.where(going, counts, fate.counts), fate.years + going, fate.status)
        return Carry(_Replicate(fate, found.other, drivers, weather, luck), None), None

    def close(self, carry: Carry, cell: Cell, block: Block) -> Carry:
        return carry

    def summary(self, carry: Carry) -> Carry:
        return Carry(None, None)


def _as_a_start(step: Step) -> Start:
    dynamics, variables = step.dynamics, step.dynamics.variables(step.after)
    plain = dynamics.space.on_densities(jnp.exp, variables) if dynamics.plan.mode.log_space else variables
    return Start(plain, step.drivers)


def settled_starts(run: Run, replicates: int) -> Start:
    """Random years of the unlimited community's path after the burn-in, in their order."""
    u = draws.bits(seed_words(run.settings.seed), "starting year", np.arange(replicates), ()) / 2**32
    years, parts = np.sort(u * run.schedule.steps).astype(int), []
    for record in run.driver(Simulation(run.plan, observers=(), record=_as_a_start)).records():
        length = len(record.variables["N"])
        chosen, years = years[years < length], years[years >= length] - length
        parts.append(jax.tree.map(operator.itemgetter(chosen), record))
    found = jax.tree.map(lambda *x: np.moveaxis(np.concatenate(x), 0, -1), *parts)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-3], -1, replicates), found)


def first_starts(run: Run, replicates: int) -> Start:
    """The start of the calendar, after a year of the replicate's own."""
    years, varying = run.years, run.plan.structure.varying
    drawn, calendar = years.unrelated(0, replicates), years.drivers(0, 1)
    before = {
        x.name: drawn[x.name] if own_years.is_drawn(x) else calendar[x.name].repeat(replicates) - 1 for x in varying
    }
    return Start({}, {name: np.moveaxis(x, 0, -1)[..., None, :] for name, x in before.items()})


def fates(run: Run, starts: Start, *, size: float, replicates: int, years: int) -> Fate:
    """After so many years at most, as (..., column, row, replicate). ``size`` individuals make a unit of density."""
    shape = np.broadcast_shapes((1, 1), *(x.shape for x in run.values))
    cells, values = int(np.prod(shape)), [np.broadcast_to(x, shape).reshape(1, -1) for x in run.values]
    plan = dataclasses.replace(run.plan, mode=Mode(nudged=False, own_years=True))
    run = dataclasses.replace(run, plan=plan, schedule=Schedule(0, years, round_block(years, _LONGEST_BLOCK)))
    parts = []
    for some in np.array_split(np.arange(replicates), min(-(-cells * replicates // _ROWS_AT_ONCE), replicates)):
        extras = _extras(run, jax.tree.map(lambda x, some=some: x[..., some], starts), some, cells)
        each = dataclasses.replace(run, values=[x.repeat(len(some), axis=1) for x in values])
        found = _to_the_end(each.driver(_Individuals(plan), extras | {"size": np.full((1, 1), size)}))
        parts.append(jax.tree.map(lambda x: x.reshape(*x.shape[:-2], *shape, -1), found))
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *parts)


def _extras(run: Run, starts: Start, replicates: Int[np.ndarray, " replicate"], cells: int) -> dict[str, Array]:
    """With a row for each of these replicates of each cell."""
    structure, seed = run.plan.structure, seed_words(run.settings.seed)
    streams = {
        "weather": own_years.streams(structure, run.community.leaves, seed, replicates),
        "luck": own_years.stream(seed, "births and deaths", replicates, (structure.count,)),
    }

    def as_rows(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(x, (*x.shape[:-2], cells, len(replicates))).reshape(*x.shape[:-2], 1, -1)

    return jax.tree.map(as_rows, starts._asdict() | jax.tree.map(lambda x: x[..., None, :], streams))


def _to_the_end(driver: Driver) -> Fate:
    found = jax.tree.map(np.array, driver.read(driver.carry.shared.fate))

    def keep(fate: Fate, rows: np.ndarray) -> None:
        for whole, part in zip(found, of_rows(fate, rows), strict=True):
            whole[..., driver.going[rows]] = part

    for _ in driver.calls(driver.timeline.blocks):
        fate = driver.read(driver.carry.shared.fate)
        if (ended := fate.has_ended[0]).mean() >= _WORTH_DROPPING:
            keep(fate, np.flatnonzero(ended))
            driver.drop(ended)
    keep(driver.read(driver.carry.shared.fate), np.arange(len(driver.going)))
    return found
