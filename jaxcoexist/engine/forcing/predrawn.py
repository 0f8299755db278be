"""Random years drawn before a kernel runs, where every cell has the same ones.

The values are those that the kernel would draw itself. But the drawing is slower to compile than the rest of
a kernel, and done here it is compiled once for all analyses and run once for all invaders and tiles.
"""

from __future__ import annotations

import dataclasses
import functools
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.structure import Form
from jaxcoexist.engine.backends import compiling
from jaxcoexist.engine.forcing import drivers
from jaxcoexist.engine.plan import Array, Inputs, Plan
from jaxcoexist.env._distributions import Distribution

_CHUNK = 4096
_LEAST_TABLE = 4 * _CHUNK
# Longer runs draw as they go, which keeps memory flat.
_MOST_VALUES = 2**22
_LOCK = threading.Lock()


class _Request(NamedTuple):
    fields: dict[str, Array]
    seed: Array
    stream: Array
    first_year: Array
    # The normals of the year before.
    memory: Array


def draw_chunk(form: Form, request: _Request) -> tuple[jax.Array, jax.Array]:
    """A chunk of years of one parameter, as (year, ...), and the memory for the next."""
    assert form.environment is not None
    count = form.shape[0] if form.species_axes else 1
    fields = {field: jnp.asarray(x)[..., None, None] for field, x in request.fields.items()}
    source = drivers.DriverSource(
        (form,), False, np.arange(count), request.seed, lambda leaf: fields[leaf.partition(".")[2]]
    )
    years = request.first_year + jnp.arange(-1, _CHUNK)
    normals = source.normal(jnp.asarray(request.stream), form, years)
    memory = jnp.where(request.first_year == 0, normals[0], request.memory)
    memory, z = drivers.autoregress(fields["autocorrelation"], memory, years[1:], normals[1:])
    return form.environment._value(form.environment._prepare(fields), source.correlate(form, z))[..., 0, 0], memory


class _Field(NamedTuple):
    """An array in a form that can key a cache."""

    name: str
    shape: tuple[int, ...]
    content: bytes


@functools.lru_cache(maxsize=8)
def _years(
    form: Form, fields: tuple[_Field, ...], seed: bytes, stream: str, length: int, dtype: np.dtype
) -> np.ndarray:
    arrays: dict[str, Array] = {f.name: np.frombuffer(f.content, dtype).reshape(f.shape) for f in fields}
    if stream:
        arrays["autocorrelation"] = np.zeros((), dtype)
    number = np.asarray(drivers.stream_number(stream + form.name), np.uint32)
    chunks, memory = [], np.zeros((*form.draw_shape, 1, 1), dtype)
    for first in range(0, length, _CHUNK):
        request = _Request(arrays, np.frombuffer(seed, np.uint32), number, np.asarray(first), memory)
        values, memory = compiling.run_once(draw_chunk, form, request)
        chunks.append(values)
    return np.concatenate(chunks)


def draw_ahead(plan: Plan, inputs: Inputs, *, unrelated: bool) -> tuple[Plan, Inputs]:
    """The same plan and inputs, with every random parameter that no edit touches replaced by its years.

    With ``unrelated``, the second half of each table holds years that are independent of the first.
    """
    structure = plan.structure
    edited = {edit.leaf.partition(".")[0] for edit in plan.edits}
    years = inputs.schedule.burn_in + inputs.schedule.steps
    streams = ("", drivers.UNRELATED) if unrelated else ("",)
    drawn: dict[str, Array] = {}
    for form in structure.varying:
        fits = max(years, _LEAST_TABLE) * form.size <= _MOST_VALUES
        if form.varies_as(Distribution) and form.name not in edited and fits:
            # In the user's order of species, which all the invaders have in common.
            original = structure.reorder(inputs.leaves, np.argsort(inputs.order))
            fields = tuple(
                _Field(leaf.partition(".")[2], original[leaf].shape, original[leaf].tobytes())
                for leaf in form.leaf_axes()
            )
            dtype = jnp.result_type(float)
            with _LOCK:
                values = np.stack([_years(form, fields, inputs.seed.tobytes(), s, years, dtype) for s in streams])
            for axis in range(form.species_axes):
                values = values.take(inputs.order, axis + 2)
            # A few lengths serve all runs, so that kernels are reused.
            table = np.zeros(
                (len(streams), max(_LEAST_TABLE, 1 << (values.shape[1] - 1).bit_length()), *form.shape), dtype
            )
            table[:, : values.shape[1]] = values
            drawn[form.name] = table.reshape(-1, *form.shape)
    return dataclasses.replace(plan, drawn=tuple(drawn)), inputs._replace(drawn=drawn)
