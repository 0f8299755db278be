"""The residents' orbit: how a perturbation of it grows, and where it comes round."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays
from jaxcoexist.engine.backends.interface import Carry
from jaxcoexist.engine.dynamics.base import Cut
from jaxcoexist.engine.dynamics.space import density
from jaxcoexist.engine.forcing.parameters import Year
from jaxcoexist.engine.observers import Block, Scalar
from jaxcoexist.engine.plan import Cell
from jaxcoexist.engine.processes import Simulation, State, Step, floats_of, with_floats
from jaxcoexist.numerics.arrays import Array, Tree


class Perturbed(NamedTuple):
    #: Of the residents' dynamics.
    tangent: Tree
    #: The log of the factor by which the perturbation has grown in the batch so far.
    stretch: Scalar


#: The extra array that has 1 for each level that is perturbed and recorded, and 0 for the rest.
COUNTED = "counted"


def orbit(step: Step) -> jax.Array:
    dynamics, variables, counted = step.dynamics, step.variables, step.dynamics.space.by_entry(step.extras[COUNTED])
    plain = dynamics.space.on_densities(density, variables) if dynamics.plan.mode.log_space else variables
    seen = dynamics.space.condensed({name: x * counted[name] for name, x in plain.items()})
    return jnp.concatenate([x.ravel() for _, x in sorted(seen.items())])


@dataclass(frozen=True)
class Perturbation:
    """The residents, with a tiny perturbation that is scaled back after every block."""

    simulation: Simulation

    def start(self, cell: Cell) -> Carry:
        dynamics, (shared, own) = self.simulation.dynamics, self.simulation.start(cell)
        tangent = self._tangent(Carry(shared.dynamics, own.dynamics), dynamics.first_variables(cell), self._fresh(cell))
        return Carry((shared, Perturbed(tangent, jnp.zeros(()))), own)

    def summary(self, carry: Carry) -> Carry:
        return Carry(carry.shared[1].stretch, None)

    def _counted(self, cell: Cell) -> Arrays:
        return self.simulation.dynamics.space.by_entry(cell.extras[COUNTED])

    def _fresh(self, cell: Cell) -> Arrays:
        """A direction that lies along no axis or line of symmetry."""
        direction, first = {}, 1
        for name, x in sorted(self._counted(cell).items()):
            direction[name] = x * np.cos(np.arange(first, first + x.size) ** 2.0).reshape(x.shape).astype(x.dtype)
            first += x.size
        return direction

    def _tangent(self, state: Carry, variables: Arrays, direction: Arrays) -> Tree:
        """Of the dynamics at the start of a block."""

        def restart(variables: Arrays) -> Tree:
            return floats_of(self.simulation.dynamics.restart(state, variables).shared)

        return jax.jvp(restart, (variables,), (direction,))[1]

    def step(self, carry: Carry, cell: Cell, year: Year) -> tuple[Carry, Tree]:
        (shared, perturbed), own = carry

        def step(floats: Tree) -> tuple[Tree, tuple[State, Tree]]:
            moved = shared._replace(dynamics=with_floats(shared.dynamics, floats))
            after, record = self.simulation.step(Carry(moved, own), cell, year)
            return floats_of(after.shared.dynamics), (after, record)

        _, tangent, (after, record) = jax.jvp(step, (floats_of(shared.dynamics),), (perturbed.tangent,), has_aux=True)
        return Carry((after.shared, perturbed._replace(tangent=tangent)), after.own), record

    def close(self, carry: Carry, cell: Cell, block: Block) -> Carry:
        (shared, perturbed), own = carry

        def ending(floats: Tree) -> Arrays:
            return self.simulation.dynamics.close(Carry(with_floats(shared.dynamics, floats), own.dynamics)).variables

        variables, direction = jax.jvp(ending, (floats_of(shared.dynamics),), (perturbed.tangent,))
        direction = jax.tree.map(lambda x, counts: jnp.where(counts > 0, x, 0), direction, self._counted(cell))
        size = jnp.abs(jnp.concatenate([x.ravel() for x in direction.values()])).max()
        # A superstable orbit takes the perturbation to zero, and it is started again.
        least = 1e3 * jnp.finfo(size.dtype).tiny
        direction = jax.tree.map(lambda x, new: jnp.where(size > least, x / size, new), direction, self._fresh(cell))
        stretch = lax.select(block.opens_batch, jnp.zeros(()), perturbed.stretch) + jnp.log(jnp.maximum(size, least))
        tangent = self._tangent(Carry(shared.dynamics, own.dynamics), variables, direction)
        after = self.simulation.close(Carry(shared, own), cell, block)
        return Carry((after.shared, Perturbed(tangent, stretch)), after.own)


class Section(NamedTuple):
    #: At the start of a year.
    variables: Float[Array, " entry"]
    length: Scalar
    cut: Cut | None


def section(step: Step) -> Section:
    """The period of a cycle can be read from these."""
    return Section(orbit(step), step.dynamics.year_length(step.before), step.cut)
