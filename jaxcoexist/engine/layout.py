"""Two ways to run a function of one cell on many cells.

Every array in a kernel ends in three axes (time, row, column), each of length 1 wherever the value does
not change along it. Rows differ in their residents and columns do not, so broadcasting is what shares a
trajectory. ``Whole`` keeps a model's arrays as they are and uses ``vmap``. ``Unrolled`` holds one array for
each entry, which XLA fuses and vectorises far better, and suits models with few species.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.engine import fast_log
from jaxcoexist.engine.graph import ANY, Graph
from jaxcoexist.engine.unroll import unroll

Bounds = Callable[[tuple[Any, ...]], tuple[float, float]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """An array of one cell, held as one (time, row, column) array for each entry."""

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


class Unrolled:
    @staticmethod
    def split(tree: Any) -> Any:
        def entries(x: jax.Array) -> Entries:
            return Entries(tuple(x[index] for index in np.ndindex(x.shape[:-3])), x.shape[:-3])

        return jax.tree.map(entries, tree)

    @staticmethod
    def lift(function: Callable[..., Any], bounds: Bounds | None = None) -> Callable[..., Any]:
        """``bounds`` gives the range of an argument from its path, which lets needless guards be dropped."""

        def lifted(*arguments: Any) -> Any:
            paths, tree = jax.tree.flatten_with_path(arguments, is_leaf=_is_entries)
            examples = [jax.ShapeDtypeStruct(value.shape, jnp.result_type(float)) for _, value in paths]
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*tree.unflatten(examples))
            graph = Graph()
            inputs = [
                graph.inputs(k, value.shape, bounds(path) if bounds else ANY) for k, (path, value) in enumerate(paths)
            ]
            outputs = unroll(graph, closed, inputs)
            needed = graph.ancestors(number for output in outputs for number in output.ravel())
            if any(graph.nodes[number].operation == "opaque" for number in needed):
                return Unrolled.split(Whole.lift(function)(*join(arguments)))
            value = _evaluate(graph, needed, [entries.items for _, entries in paths])
            results = [Entries(tuple(map(value, output.ravel())), output.shape) for output in outputs]
            return jax.tree.structure(shapes).unflatten(results)

        return lifted


_FOLDS = {"add": jnp.add, "max": jnp.maximum, "min": jnp.minimum}


def _evaluate(graph: Graph, needed: list[int], inputs: list[tuple[jax.Array, ...]]) -> Callable[[int], jax.Array]:
    # A product is kept as one factor for each shape, so that G * Y * exp(-C) * exp(-A) costs one
    # multiplication a cell however it was bracketed.
    factors: dict[int, dict[tuple[int, ...], jax.Array]] = {}

    @functools.cache
    def value(number: int) -> jax.Array:
        return functools.reduce(jnp.multiply, sorted(factors[number].values(), key=lambda x: (x.shape[1], x.size)))

    def product(parts: list[jax.Array]) -> dict[tuple[int, ...], jax.Array]:
        by_shape: dict[tuple[int, ...], jax.Array] = {}
        for part in parts:
            by_shape[part.shape] = by_shape[part.shape] * part if part.shape in by_shape else part
        return by_shape

    def is_wide(parts: list[jax.Array]) -> bool:
        return any(part.shape[-1] > 1 for part in parts)

    for number in needed:
        operation, arguments, detail = graph.nodes[number]
        parts = [part for argument in arguments for part in factors[argument].values()]
        if operation == "input":
            parts = [inputs[detail[0]][detail[1]]]
        elif operation == "constant":
            parts = [jnp.full((1, 1, 1), *detail)]
        elif operation == "mul":
            parts = parts if is_wide(parts) else [functools.reduce(jnp.multiply, map(value, arguments))]
        elif operation == "div" and is_wide(parts) and _is_narrow_float(value(arguments[1])):
            parts = [*factors[arguments[0]].values(), 1 / value(arguments[1])]
        elif operation in _FOLDS:
            parts = [functools.reduce(_FOLDS[operation], map(value, arguments))]
        elif operation == "log":
            parts = [fast_log.log(value(arguments[0]))]
        else:
            parts = [detail[0].bind(*jnp.broadcast_arrays(*map(value, arguments)), **dict(detail[1]))]
        factors[number] = product(parts)
    return value


def _is_narrow_float(x: jax.Array) -> bool:
    return x.dtype.kind == "f" and x.shape[-1] == 1
