"""The quick way through a block of an invasion in a landscape.

One patch's equations are unrolled, with an array (row, column, patch) for each entry. So the loops run along the
patches, and whatever the invader shares with its residents is computed once for a row, as in a plain model.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcoexist.contract.dispersal import mean_over_patches
from jaxcoexist.contract.landscape import Landscape, dispersal_of, scaled
from jaxcoexist.contract.model import Arrays
from jaxcoexist.contract.structure import Form
from jaxcoexist.contract.subdivided import MIX, unless_negative
from jaxcoexist.engine.backends.layout import Entries, Unrolled
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.steppers.maps import MapStepper, Progress
from jaxcoexist.engine.steppers.mixes import INVADER_MIX
from jaxcoexist.engine.symbolic.dependence import dependence

Lanes = Float[jax.Array, "#row #column #patch"]


class _Variables(NamedTuple):
    # The residents' densities and the other state.
    local: dict[str, Entries]
    # The invader before last year's dispersal, and the fraction of it that has yet to move. Left until this year,
    # the moving is done in the same pass as the growing.
    invader: Lanes
    leaving: Lanes


def can_unroll_patch(plan: Plan) -> bool:
    return dependence(plan.outline.local, plan.present, plan.invader).can_unroll(differentiated=True)


def _entries(x: Float[jax.Array, "... patch 1 column row"]) -> Entries:
    return Entries(tuple(x[index][:, 0].T for index in np.ndindex(x.shape[:-4])), x.shape[:-4])


def _whole(x: Entries, like: Lanes) -> Float[jax.Array, "... patch 1 column row"]:
    """The inverse of ``_entries``. There may be none, so ``like`` gives the shape of one."""
    stacked = jnp.stack([item.T[:, None] for item in x.items or (like,)])[: len(x.items)]
    return stacked.reshape(x.shape + stacked.shape[1:])


class Patchwise:
    def __init__(self, plan: Plan, forcing: Forcing, block: Block) -> None:
        assert issubclass(plan.structure.kind, Landscape) and plan.outline.local and plan.invader is not None
        self._plan, self._spread, self._invader = plan, plan.structure.kind._spread, plan.invader
        self._scaled = plan.structure.kind._scaled
        self._patch = MapStepper(dataclasses.replace(plan, outline=plan.outline.local))
        shared, own = (forcing.parameters.whole(block.drivers, residents_only=only) for only in (True, False))
        self._values = {f.name: self._by_entry(f, shared[f.name], own[f.name]) for f in plan.structure.forms}

    def _by_entry(self, form: Form, shared: jax.Array, own: jax.Array) -> Entries:
        """As (year, row, column, patch). Only an entry that is the invader's own has the columns."""
        width = math.prod(form.leaf_shape) // math.prod(form.local_shape)
        edits = (e for e in self._plan.edits if not e.moves_residents and e.leaf.partition(".")[0] == form.name)
        edited = {entry // width for edit in edits for entry in edit.entries}
        items = ((own if k in edited else shared)[index] for k, index in enumerate(np.ndindex(form.local_shape)))
        return Entries(tuple((x if form.patches else x[None]).transpose(1, 3, 2, 0) for x in items), form.local_shape)

    def enter(self, state: Arrays) -> _Variables:
        local = {name: _entries(state[name]) for name in self._patch.plan.outline.state}
        local["N"] = _entries(state["N"][:, None] * self._spread.count * state[MIX])
        (invader,) = _entries(state[INVADER_MIX]).items
        return _Variables(local, invader, jnp.zeros_like(invader[..., :1]))

    def _in_one_patch(self, values: Arrays, variables: Arrays) -> tuple[Arrays, jax.Array]:
        """The variables before anything moves, and the invader's growth."""
        year = self._patch.year(values | {name: scaled(values, name) for name in self._scaled}, variables)
        growth = unless_negative(year.growth)
        return year.other | {"N": variables["N"] * self._patch.of_residents(growth)}, growth[self._invader]

    def step(self, year: jax.Array, now: _Variables) -> _Variables:
        def this_year(x: jax.Array) -> Lanes:
            return x[0] if len(x) == 1 else lax.dynamic_index_in_dim(x, year, 0, False, allow_negative_indices=False)

        values = jax.tree.map(this_year, self._values)
        local, growth = Unrolled.lift(self._in_one_patch)(values, now.local)
        local = jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape), local, now.local)
        fractions = values["dispersal"].items
        leaving = {"N": [fractions[j] for j in self._patch.residents]}
        for name in local.keys() & self._plan.structure.kind.populations:
            leaving[name] = values[dispersal_of(name)].items * len(local[name].items)
        for name, each in leaving.items():
            local[name] = Entries(tuple(map(self._spread.disperse, local[name].items, each)), local[name].shape)
        invader = growth.items[0] * self._spread.disperse(now.invader, now.leaving)
        return _Variables(local, invader, fractions[self._invader])

    @staticmethod
    def watched(now: _Variables) -> dict[str, Entries]:
        return now.local | {"N": jax.tree.map(mean_over_patches, now.local["N"])}

    def leave(self, last: Progress) -> Progress:
        """In the usual layout, with the invader's mix not yet scaled."""
        now: _Variables = last.variables

        def usual(local: dict[str, Entries]) -> dict[str, Any]:
            return {name: _whole(x, now.invader[:, :1]) for name, x in local.items()}

        state, high, low = usual(now.local), usual(last.high), usual(last.low)
        N = state["N"].mean(axis=1)
        some = N[:, None] > 0
        mix = jnp.where(some, state["N"] / jnp.where(some, N[:, None], 1), 1) / self._spread.count
        invader = self._spread.disperse(now.invader, now.leaving).T[None, :, None]
        state |= {"N": N, MIX: mix, INVADER_MIX: invader}
        return Progress(state, high | {"N": high["N"][:, 0]}, low | {"N": low["N"][:, 0]}, None)
