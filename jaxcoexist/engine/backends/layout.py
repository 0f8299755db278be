"""Two ways to run a function of one cell on many cells.

Every array in a kernel ends in three axes (time, column, row), each of length 1 wherever the value does not
change along it. Rows differ in their residents and columns do not, so broadcasting is what shares a trajectory.
Rows come last because a trailing axis of length 1 halves the speed of XLA's CPU loops.

``Whole`` keeps a model's arrays as they are and uses ``vmap``. ``Unrolled`` holds one array for each entry,
which XLA fuses and vectorises far better, and suits models with few species.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.engine.backends.broadcast import Evaluation
from jaxcoexist.engine.symbolic.graph import ANY, Graph
from jaxcoexist.engine.symbolic.unroll import unroll

# The range of an argument, from its path. It lets needless guards be dropped.
Bounds = Callable[[tuple[Any, ...]], tuple[float, float]]


class Staged(NamedTuple):
    shared: Any
    # Takes ``shared``, or any stretch of its time axis, to the results.
    finish: Callable[[Any], Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """An array of one cell, held as one (time, column, row) array for each entry."""

    items: tuple[jax.Array, ...]
    shape: tuple[int, ...] = field(metadata={"static": True})


def _is_entries(value: Any) -> bool:
    return isinstance(value, Entries)


def join(tree: Any) -> Any:
    """Ordinary arrays in place of any ``Entries``."""

    def stack(value: Any) -> Any:
        if not _is_entries(value):
            return value
        if not value.items:
            return jnp.zeros((*value.shape, 1, 1, 1))
        stacked = jnp.stack(jnp.broadcast_arrays(*value.items))
        return stacked.reshape(value.shape + stacked.shape[1:])

    return jax.tree.map(stack, tree, is_leaf=_is_entries)


def during(tree: Any, stretch: Any, length: int) -> Any:
    """One of the equal stretches of the time axis, from whatever has one."""

    def cut(x: jax.Array) -> jax.Array:
        if x.shape[-3] == 1:
            return x
        stretches = x.reshape(*x.shape[:-3], x.shape[-3] // length, length, *x.shape[-2:])
        return lax.dynamic_index_in_dim(stretches, stretch, x.ndim - 3, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(cut, tree)


def years_onto_time_axis(tree: Any) -> Any:
    """What a scan over years has stacked on a first axis, along the time axis instead."""

    def merge(x: jax.Array) -> jax.Array:
        x = jnp.moveaxis(x, 0, -4)
        return x.reshape(*x.shape[:-4], x.shape[-4] * x.shape[-3], *x.shape[-2:])

    return jax.tree.map(merge, tree)


class Whole:
    @staticmethod
    def split(tree: Any) -> Any:
        return tree

    @staticmethod
    def lift(function: Callable[..., Any], bounds: Bounds | None = None) -> Callable[..., Any]:
        def over(axes_left: int, arguments: Any) -> Any:
            if axes_left == 0:
                return function(*arguments)
            axes = jax.tree.map(lambda x: -1 if x.shape[-1] > 1 else None, arguments)
            arguments = jax.tree.map(lambda x: x if x.shape[-1] > 1 else x[..., 0], arguments)
            inner = functools.partial(over, axes_left - 1)
            if not jax.tree.leaves(axes):
                return jax.tree.map(lambda x: x[..., None], inner(arguments))
            return jax.vmap(inner, (axes,), -1)(arguments)

        return lambda *arguments: over(3, arguments)

    @staticmethod
    def staged(function: Callable[..., Any], bounds: Bounds | None, arguments: Any) -> Staged:
        return Staged(arguments, lambda arguments: Whole.lift(function)(*arguments))


class Unrolled:
    @staticmethod
    def split(tree: Any) -> Any:
        def entries(x: jax.Array) -> Entries:
            return Entries(tuple(x[index] for index in np.ndindex(x.shape[:-3])), x.shape[:-3])

        return jax.tree.map(entries, tree)

    @staticmethod
    def lift(function: Callable[..., Any], bounds: Bounds | None = None) -> Callable[..., Any]:
        def lifted(*arguments: Any) -> Any:
            shared, finish = Unrolled.staged(function, bounds, arguments)
            return finish(shared)

        return lifted

    @staticmethod
    def staged(function: Callable[..., Any], bounds: Bounds | None, arguments: Any) -> Staged:
        """Do now what is shared between cells. Left in the loop over cells, XLA would repeat it for each."""
        paths, tree = jax.tree.flatten_with_path(arguments, is_leaf=_is_entries)
        examples = [jax.ShapeDtypeStruct(value.shape, jnp.result_type(float)) for _, value in paths]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(tree, examples))
        graph = Graph()
        inputs = [graph.inputs(k, x.shape, bounds(path) if bounds else ANY) for k, (path, x) in enumerate(paths)]
        outputs = unroll(graph, closed, inputs)
        wanted = [int(number) for output in outputs for number in output.ravel()]
        if graph.has_opaque(graph.ancestors(wanted)):
            return Staged(arguments, lambda arguments: Unrolled.split(Whole.lift(function)(*join(arguments))))
        evaluation = Evaluation(graph, wanted, [entries.items for _, entries in paths])

        def finish(shared: Any) -> Any:
            values = iter(evaluation.finish(shared))
            results = [Entries(tuple(next(values) for _ in range(output.size)), output.shape) for output in outputs]
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return Staged(evaluation.shared, finish)


Layout = Whole | Unrolled
