"""What a back end runs for one cell: a simulation with its observers, or a derivative of one."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.dynamics.base import Conditions, Cut, Dynamics, Moment, Terms
from jaxcoexist.engine.forcing.parameters import Parameters, Year
from jaxcoexist.engine.observers import Block, Observer, Report, Scalar, Turns
from jaxcoexist.engine.plan import Cell, Override, Plan
from jaxcoexist.numerics.arrays import Tree


class Step(NamedTuple):
    """One cell's step, as a recorder sees it."""

    dynamics: Dynamics
    values: Arrays
    #: The environments' drivers.
    drivers: Arrays
    # The state of the dynamics.
    before: Carry
    after: Carry
    cut: Cut | None
    extras: Arrays

    @property
    def variables(self) -> Arrays:
        """At its start."""
        return self.dynamics.variables(self.before)


#: What is kept of each step.
Recorder = Callable[[Step], Tree]


def no_terms(now: Moment) -> Terms:
    return jnp.zeros(0)


class Shared(NamedTuple):
    dynamics: Tree
    #: Last year's, of the environments that are worked out in the cell.
    normals: Arrays
    tables: Arrays
    observers: tuple[Tree, ...]
    #: Of the last step's ``Lap``, if turns are counted. A block is then one step.
    cut: Cut | None


class Own(NamedTuple):
    dynamics: Tree
    #: The terms of the block so far.
    total: Terms
    #: Empty if they are the same as the residents'.
    tables: Arrays
    observers: tuple[Tree, ...]
    #: The rest of that ``Lap``.
    lap: tuple[Terms, Terms] | None


State = Carry[Shared, Own]


@dataclass(frozen=True)
class Simulation:
    plan: Plan
    observers: tuple[type[Observer], ...]
    #: What is summed over the years.
    observe: Callable[[Moment], Terms] = no_terms
    #: The terms are growth as a ``Moment`` has it, and their logs are summed.
    of_growth: bool = False
    #: Each year counts by its weight.
    weighted: bool = False
    steps_a_year: int = 1
    record: Recorder | None = None
    #: A GPU keeps subnormal numbers, whose lost digits a product would hide. As zeros they send a cell to log space.
    flushes: bool = False

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_for(self.plan)

    @property
    def _of_factors(self) -> bool:
        return self.of_growth and not self.plan.mode.log_space

    @property
    def _multiplies(self) -> bool:
        """Factors are multiplied over a block, with one log at its end."""
        return self._of_factors and not self.weighted

    def observed(self, carry: State, observer: type[Observer]) -> Carry:
        place = self.observers.index(observer)
        return Carry(carry.shared.observers[place], carry.own.observers[place])

    def summary(self, carry: State) -> Carry:
        """Each part is a tuple, with None for an observer whose state is not wanted after every batch."""
        wanted = [observer.by_batch for observer in self.observers]
        return Carry(*(tuple(x if w else None for x, w in zip(part.observers, wanted, strict=True)) for part in carry))

    def summarised(self, summary: Carry, observer: type[Observer]) -> Carry:
        return Carry(*(part[self.observers.index(observer)] for part in summary))

    def start(self, cell: Cell) -> State:
        variables = self.dynamics.first_variables(cell)
        state = self.dynamics.start(variables, cell)
        (terms,) = jax.eval_shape(self._first_terms, state, cell).shape
        observers = [observer.init(self.dynamics, variables, terms) for observer in self.observers]
        tables = Parameters(self.plan, cell, residents_only=True).make_tables()
        own_tables = Parameters(self.plan, cell).make_tables() if self.plan.has_own_overrides else {}
        zero, none = jnp.zeros(()), jnp.zeros(terms)
        cut, lap = (Cut(zero, zero, zero), (none, none)) if Turns in self.observers else (None, None)
        blank = Carry(Shared(None, cell.normals, tables, (), cut), Own(None, none, own_tables, (), lap))
        return self._opened(blank, state, observers)

    def _opened(self, carry: State, dynamics: Carry, observers: list[Carry]) -> State:
        """The carry with which to begin a block."""
        total = jnp.full_like(carry.own.total, self._multiplies)
        return Carry(
            carry.shared._replace(dynamics=dynamics.shared, observers=tuple(one.shared for one in observers)),
            carry.own._replace(dynamics=dynamics.own, total=total, observers=tuple(one.own for one in observers)),
        )

    def _first_terms(self, state: Carry, cell: Cell) -> Terms:
        if self.observe is no_terms:
            return jnp.zeros(0)
        values = Parameters(self.plan, cell).first_values()
        return self._terms(cell, values, self.dynamics.moment(values, self.dynamics.variables(state)))

    def _terms(self, cell: Cell, unrelated: Arrays, now: Moment) -> Terms:
        invader = cell.invader if self.plan.invader is None else self.plan.invader
        other_year = self.plan.structure.build(unrelated)
        return self.observe(dataclasses.replace(now, invader=invader, other_year=other_year, extras=cell.extras))

    def step(self, carry: State, cell: Cell, year: Year) -> tuple[State, Tree]:
        shared, own = carry
        parameters = Parameters(self.plan, cell, tables=own.tables or shared.tables)
        residents = Parameters(self.plan, cell, residents_only=True, tables=shared.tables)
        normals = residents.remember(shared.normals, year.drivers, year.is_new)
        values = parameters.values(year.drivers | normals)
        unrelated = parameters.unrelated_values(year.unrelated) if year.unrelated else values
        apart = self.plan.has_own_overrides or self.plan.mode.reversible
        now = Conditions(
            year=year,
            steps_a_year=self.steps_a_year,
            parameters=parameters,
            values=values,
            resident_values=residents.resident_values(year.drivers | normals) if apart else None,
            observe=functools.partial(self._terms, cell, unrelated),
            terms=len(own.total),
            of_growth=self.of_growth,
            origin=self.observed(carry, Turns).shared.origin if Turns in self.observers else None,
        )
        before = Carry(shared.dynamics, own.dynamics)
        after, terms, lap = self.dynamics.step(before, now)
        shared = shared._replace(dynamics=after.shared, normals=normals, cut=lap and lap.shared)
        own = own._replace(dynamics=after.own, total=self._add(own.total, terms, year.weight), lap=lap and lap.own)
        step = Step(self.dynamics, values, year.drivers | normals, before, after, shared.cut, cell.extras)
        return Carry(shared, own), self.record(step) if self.record else {}

    def _add(self, total: Terms, terms: Terms, weight: Scalar) -> Terms:
        terms = self._flushed(terms) if self._of_factors else terms
        if not self.weighted:
            return self._flushed(total * terms) if self._multiplies else total + terms
        return total + jnp.where(weight > 0, weight * (jnp.log(terms) if self._of_factors else terms), 0)

    def _flushed(self, factors: Terms) -> Terms:
        return jnp.where(factors < jnp.finfo(factors.dtype).tiny, 0, factors) if self.flushes else factors

    def close(self, carry: State, cell: Cell, block: Block) -> State:
        state, total = Carry(carry.shared.dynamics, carry.own.dynamics), carry.own.total
        result = self.dynamics.close(state)
        report = Report(
            block=block,
            result=result,
            levels=self.dynamics.space.levels(result.variables),
            sums=jnp.log(total) if self._multiplies else total,
            lap=Carry(carry.shared.cut, carry.own.lap),
            repeats_after=lambda years: self.dynamics.repeats_after(years, state, cell),
        )
        observers = [one.update(self.dynamics, self.observed(carry, one), report) for one in self.observers]
        variables = result.variables
        if self.plan.mode.nudged:
            variables = self.dynamics.space.shaken(variables, forgets=block.is_reference)
        return self._opened(carry, self.dynamics.restart(state, variables), observers)


class Dual(NamedTuple):
    value: Tree
    #: Of each float in the value, or None for a part that does not move.
    tangent: Tree


def floats_of(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else None, tree)


def with_floats(tree: Tree, floats: Tree) -> Tree:
    """The tree with other floats. None stands for a part that is kept."""
    return jax.tree.map(lambda new, old: old if new is None else new, floats, tree, is_leaf=lambda x: x is None)


@dataclass(frozen=True)
class Tangents:
    """A simulation with its derivatives by the last ``count`` overrides of its plan, which add zero.

    They are taken in forward mode, whose memory does not grow with the number of years.
    """

    simulation: Simulation
    count: int

    def _moving(self, carry: State) -> Carry:
        """The residents need no tangent for an invader's own parameters, unless a solver holds its mix with them."""
        dynamics = self.simulation.dynamics
        if dynamics.space.own and not dynamics.shares_residents:
            return floats_of(carry)
        nudges: tuple[Override, ...] = self.simulation.plan.overrides[-self.count :]
        return floats_of(carry if any(override.moves_residents for override in nudges) else Carry(None, carry.own))

    def _push(
        self, function: Callable[[State, Cell], State], carry: Carry[Dual, Dual], cell: Cell
    ) -> Carry[Dual, Dual]:
        value, tangent = Carry(carry.shared.value, carry.own.value), Carry(carry.shared.tangent, carry.own.tangent)

        def nudged(floats: Carry, shifts: jax.Array) -> tuple[Carry, State]:
            after = function(with_floats(value, floats), cell._replace(values=(*cell.values, *shifts)))
            return self._moving(after), after

        def along(tangent: Carry, direction: jax.Array) -> tuple[Carry, State]:
            return jax.jvp(nudged, (self._moving(value), jnp.zeros(self.count)), (tangent, direction), has_aux=True)[1:]

        tangent, value = jax.vmap(along, out_axes=(0, None))(tangent, jnp.eye(self.count))
        return Carry(Dual(value.shared, tangent.shared), Dual(value.own, tangent.own))

    def summary(self, carry: Carry[Dual, Dual]) -> Carry:
        """Only the cells' own part is differentiated, which holds the sums."""
        return self.simulation.summary(Carry(carry.shared.value, carry.own.tangent))

    def start(self, cell: Cell) -> Carry[Dual, Dual]:
        nothing = Dual(None, None)
        return self._push(lambda _, cell: self.simulation.start(cell), Carry(nothing, nothing), cell)

    def step(self, carry: Carry[Dual, Dual], cell: Cell, year: Year) -> tuple[Carry[Dual, Dual], None]:
        return self._push(lambda state, cell: self.simulation.step(state, cell, year)[0], carry, cell), None

    def close(self, carry: Carry[Dual, Dual], cell: Cell, block: Block) -> Carry[Dual, Dual]:
        return self._push(lambda state, cell: self.simulation.close(state, cell, block), carry, cell)


@dataclass(frozen=True)
class AtStart:
    """A function of a cell's first parameters and of its extras, with no years to run."""

    plan: Plan
    function: Callable[[Arrays, Arrays], Tree]

    def start(self, cell: Cell) -> Carry:
        return Carry(None, self.function(Parameters(self.plan, cell).first_values(), cell.extras))

    def step(self, carry: Carry, cell: Cell, year: Year) -> tuple[Carry, None]:
        return carry, None

    def close(self, carry: Carry, cell: Cell, block: Block) -> Carry:
        return carry

    def summary(self, carry: Carry) -> Carry:
        return Carry(None, None)
