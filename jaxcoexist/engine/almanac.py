"""Random years drawn before a kernel runs, where every cell has the same ones.

The values are those that the kernel would draw itself. But the drawing is slower to compile than the rest of
a kernel, and done here it is compiled once for all analyses and run once for all invaders and tiles.
"""

from __future__ import annotations

import dataclasses
import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.structure import Form
from jaxcoexist.engine.plan import Inputs, Plan
from jaxcoexist.engine.weather import Weather
from jaxcoexist.env._distributions import Distribution

_CHUNK = 4096
# Longer runs draw as they go, which keeps memory flat.
_MOST_VALUES = 2**22
_LOCK = threading.Lock()


@functools.partial(jax.jit, static_argnums=0)
def draw_chunk(form: Form, fields: dict[str, Any], seed: Any, first: Any, memory: Any) -> Any:
    """A chunk of years of one parameter, as (year, ...), and the memory for the next."""
    assert form.environment is not None
    count = form.shape[0] if form.species_axes else 1
    wide = {field: x[..., None, None] for field, x in fields.items()}
    weather = Weather((form,), False, np.arange(count), seed, lambda leaf: wide[leaf.partition(".")[2]])
    memory = jax.tree.map(functools.partial(jnp.where, first == 0), weather.start(), {form.name: memory})
    drivers, memory = weather.draw(first + jnp.arange(_CHUNK), memory)
    return form.environment._value(form.environment._prepare(wide), drivers[form.name])[..., 0, 0], memory[form.name]


@functools.lru_cache(maxsize=8)
def _years(
    form: Form, fields: tuple[tuple[str, tuple[int, ...], bytes], ...], seed: bytes, length: int, dtype: Any
) -> np.ndarray:
    arrays = {field: np.frombuffer(raw, dtype).reshape(shape) for field, shape, raw in fields}
    chunks, memory = [], np.zeros((*form.shape, 1, 1), dtype)
    for first in range(0, length, _CHUNK):
        values, memory = jax.device_get(draw_chunk(form, arrays, np.frombuffer(seed, np.uint32), first, memory))
        chunks.append(values)
    return np.concatenate(chunks)


def draw_ahead(plan: Plan, inputs: Inputs) -> tuple[Plan, Inputs]:
    """The same plan and inputs, with every random parameter that no edit touches replaced by its years."""
    structure = plan.structure
    edited = {edit.leaf.partition(".")[0] for edit in plan.edits}
    years = inputs.schedule.burn_in + inputs.schedule.steps
    drawn = {}
    for form in structure.varying:
        if form.varies_as(Distribution) and form.name not in edited and years * form.size <= _MOST_VALUES:
            # In the user's order of species, which all the invaders have in common.
            original = structure.reorder(inputs.leaves, np.argsort(inputs.order))
            fields = tuple(
                (leaf.partition(".")[2], original[leaf].shape, original[leaf].tobytes()) for leaf in form.leaf_axes()
            )
            with _LOCK:
                values = _years(form, fields, inputs.seed.tobytes(), years, jnp.result_type(float))
            for axis in range(form.species_axes):
                values = values.take(inputs.order, axis + 1)
            # A few lengths serve all runs, so that kernels are reused.
            drawn[form.name] = np.zeros(
                (max(4 * _CHUNK, 1 << (len(values) - 1).bit_length()), *form.shape), values.dtype
            )
            drawn[form.name][: len(values)] = values
    return dataclasses.replace(plan, drawn=tuple(drawn)), inputs._replace(drawn=drawn)
