"""The parameter values of every cell and year in a kernel."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.contract.structure import Form
from jaxcoexist.engine.backends.layout import Entries
from jaxcoexist.engine.forcing.drivers import Drivers
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.symbolic.dependence import dependence
from jaxcoexist.env import Normal

Edits = tuple[int, ...]


class Parameters:
    """Work that is the same every year is done on construction, outside the loop over years."""

    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self._plan, self._inputs = plan, inputs
        self._all = tuple(range(len(plan.edits)))
        self._residents = tuple(k for k in self._all if plan.edits[k].moves_residents)
        self._prepared: dict[tuple[str, Edits], Any] = {}
        self._constants: dict[str, Entries] = {}
        self._trajectory = dependence(plan.outline, plan.present, plan.invader).trajectory
        for form in plan.structure.forms:
            variants = {self._of(form, self._residents), self._of(form, self._all)}
            if plan.unrolled and form.environment is None:
                self._constants[form.name] = self._entries(form)
            elif plan.unrolled:
                variants.update(self._touching(form, entry) for entry in range(form.size))
            for edits in sorted(variants):
                self._prepared[form.name, edits] = self._prepare(form, edits)

    def leaf(self, name: str, edits: Edits | None = None) -> jax.Array:
        """A leaf with the axes (column, row) added. By default, as the residents see it."""
        array = jnp.asarray(self._inputs.leaves[name], float)[..., None, None]
        mine = [k for k in (self._residents if edits is None else edits) if self._plan.edits[k].leaf == name]
        for additive in (False, True):
            if group := [k for k in mine if self._plan.edits[k].additive == additive]:
                # One gather for all the edits, since a table of draws may set hundreds of entries.
                source = np.full(array.shape[:-2], -1)
                for place, k in enumerate(group):
                    source.flat[list(self._plan.edits[k].entries)] = place
                values = jnp.stack(jnp.broadcast_arrays(*(self._inputs.values[k] for k in group)))
                chosen = values[0] if len(group) == 1 else values[np.maximum(source, 0)]
                array = jnp.where((source >= 0)[..., None, None], array + chosen if additive else chosen, array)
        return array

    def _entries(self, form: Form) -> Entries:
        """A constant parameter. Entries that are known to be equal are one array, so their work is done once."""

        @functools.cache
        def value(source: int | None, edits: Edits) -> jax.Array:
            base = 0 if source is None else jnp.asarray(self._inputs.leaves[form.name], float).ravel()[source]
            x = jnp.reshape(base, (1, 1))
            for k in edits:
                x = x + self._inputs.values[k] if self._plan.edits[k].additive else self._inputs.values[k]
            return x[None]

        def entry(number: int) -> jax.Array:
            edits = self._touching(form, number)
            if any(not self._plan.edits[k].additive for k in edits):
                return value(None, edits)
            return value(0 if form.name in self._plan.uniform else number, edits)

        return Entries(tuple(map(entry, range(form.size))), form.shape)

    def _of(self, form: Form, edits: Edits) -> Edits:
        return tuple(k for k in edits if self._plan.edits[k].leaf.partition(".")[0] == form.name)

    def _touching(self, form: Form, entry: int) -> Edits:
        def touches(k: int) -> bool:
            edit = self._plan.edits[k]
            field = edit.leaf.partition(".")[2]
            is_shared = form.environment is not None and field not in form.environment._entrywise
            return entry in edit.entries or is_shared or np.shape(self._inputs.leaves[edit.leaf]) != form.shape

        return tuple(filter(touches, self._of(form, self._all)))

    def _fields(self, form: Form, edits: Edits) -> dict[str, jax.Array]:
        return {leaf.partition(".")[2]: self.leaf(leaf, edits) for leaf in form.leaf_axes()}

    def _prepare(self, form: Form, edits: Edits) -> Any:
        if form.name in self._plan.drawn:
            return self._inputs.drawn[form.name][..., None, None]
        fields = self._fields(form, edits)
        return fields[""] if form.environment is None else form.environment._prepare(fields)

    def _array(self, form: Form, edits: Edits, drivers: Drivers) -> jax.Array:
        prepared = self._prepared[form.name, edits]
        if form.environment is None:
            return prepared[..., None, :, :]
        if form.name in self._plan.drawn:
            return jnp.moveaxis(prepared[drivers[form.name]], 0, -3)
        return jnp.moveaxis(form.environment._value(prepared, drivers[form.name]), 0, -3)

    def whole(self, drivers: Drivers, *, residents_only: bool) -> dict[str, jax.Array]:
        """Every parameter as an ordinary array."""
        arrays = {}
        for form in self._plan.structure.forms:
            array = self._array(form, self._of(form, self._residents if residents_only else self._all), drivers)
            if residents_only:
                # In chaos the trajectory's cotangent overflows, and infinity times a zero density would
                # spoil the gradient for the invader's own parameters.
                used = np.array([(form.name, entry) in self._trajectory for entry in range(math.prod(form.leaf_shape))])
                if not used.all():
                    array = jnp.where(used.reshape(*form.leaf_shape, 1, 1, 1), array, lax.stop_gradient(array))
            arrays[form.name] = array
        return arrays

    def values(self, drivers: Drivers, *, residents_only: bool = False) -> dict[str, Any]:
        """Every parameter in the plan's layout."""
        if not self._plan.unrolled:
            return self.whole(drivers, residents_only=residents_only)
        return self._constants | {form.name: self._varying(form, drivers) for form in self._plan.structure.varying}

    def _varying(self, form: Form, drivers: Drivers) -> Entries:
        """Each entry varies only between the cells in which an edit touches it."""
        whole = functools.cache(lambda edits: self._array(form, edits, drivers))

        def entry(number: int, index: tuple[int, ...]) -> jax.Array:
            edits = self._touching(form, number)
            if not (edits and form.environment and issubclass(form.environment, Normal)):
                return whole(edits)[index]
            # XLA would work out every entry in every cell, to keep only this one.
            fields = {name: self._prepared[form.name, edits][name][index] for name in Normal._entrywise}
            return form.environment._value(fields, jnp.moveaxis(drivers[form.name], 0, -3)[index])

        return Entries(tuple(itertools.starmap(entry, enumerate(np.ndindex(form.shape)))), form.shape)

    def seasons(self, *, residents_only: bool) -> dict[str, dict[str, jax.Array]]:
        """The fields of each cycle, for an integrator that needs its value at any time."""
        edits = self._residents if residents_only else self._all
        return {
            form.name: {name: x[..., None, :, :] for name, x in self._fields(form, edits).items()}
            for form in self._plan.structure.periodic
        }
