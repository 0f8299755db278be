"""Evaluate a graph of scalars on (time, column, row) arrays, with as little work as possible in every cell."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp

from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.numerics import fast_log

# A value is held as a product of factors of different shapes, so that G * Y * exp(-C) * exp(-A) costs one
# multiplication a cell however it was bracketed.
Factors = list[jax.Array]
_FOLDS = {"add": jnp.add, "max": jnp.maximum, "min": jnp.minimum}


def _has_columns(parts: Factors) -> bool:
    return any(part.shape[1] > 1 for part in parts)


def _grouped(parts: Factors) -> Factors:
    by_shape: dict[tuple[int, ...], jax.Array] = {}
    for part in parts:
        by_shape[part.shape] = by_shape[part.shape] * part if part.shape in by_shape else part
    return list(by_shape.values())


def _product(parts: Factors) -> jax.Array:
    return functools.reduce(jnp.multiply, sorted(parts, key=lambda x: (x.shape[2], x.size)))


class Evaluation:
    """Construction computes the nodes that do not vary in every direction, and ``finish`` the rest."""

    def __init__(self, graph: Graph, outputs: list[int], inputs: Sequence[Sequence[jax.Array]]) -> None:
        self._graph, self._outputs, self._inputs = graph, outputs, inputs
        self._known: dict[int, Factors] = {}
        self._later: list[int] = []
        for number in graph.ancestors(outputs):
            if self._is_shared(number):
                self._known[number] = self._apply(number, self._known)
            else:
                self._later.append(number)

    def _is_shared(self, number: int) -> bool:
        operation, arguments, _ = self._graph.nodes[number]
        if not all(argument in self._known for argument in arguments):
            return False
        parts = [part for argument in arguments for part in self._known[argument]]
        everywhere = all(any(part.shape[axis] > 1 for part in parts) for axis in range(3))
        return not everywhere or operation == "mul" or self._is_reciprocal(number, self._known)

    def _is_reciprocal(self, number: int, known: dict[int, Factors]) -> bool:
        """Whether a division can be one reciprocal a row and a multiplication a cell."""
        operation, arguments, _ = self._graph.nodes[number]
        if operation != "div" or known[arguments[1]][0].dtype.kind != "f":
            return False
        return _has_columns(known[arguments[0]]) and not _has_columns(known[arguments[1]])

    def _apply(self, number: int, known: dict[int, Factors]) -> Factors:
        operation, arguments, detail = self._graph.nodes[number]
        parts = [part for argument in arguments for part in known[argument]]
        values: Iterable[jax.Array] = (_product(known[argument]) for argument in arguments)
        if operation == "input":
            return [self._inputs[detail[0]][detail[1]]]
        if operation == "constant":
            return [jnp.full((1, 1, 1), *detail)]
        if operation == "mul":
            return _grouped(parts) if _has_columns(parts) else [functools.reduce(jnp.multiply, values)]
        if self._is_reciprocal(number, known):
            return _grouped([*known[arguments[0]], 1 / _product(known[arguments[1]])])
        if operation in _FOLDS:
            return [functools.reduce(_FOLDS[operation], values)]
        if operation == "convert_element_type":
            return [x.astype(dict(detail[1])["new_dtype"]) for x in values]
        if operation == "log":
            return [fast_log.log(*values)]
        return [detail[0].bind(*jnp.broadcast_arrays(*values), **dict(detail[1]))]

    @property
    def shared(self) -> dict[int, Factors]:
        """What ``finish`` needs of the nodes computed so far."""
        used = {
            *self._outputs,
            *(argument for number in self._later for argument in self._graph.nodes[number].arguments),
        }
        return {number: self._known[number] for number in used & self._known.keys()}

    def finish(self, shared: dict[int, Factors]) -> list[jax.Array]:
        """The outputs, from ``shared`` or a stretch of its time axis."""
        known = dict(shared)
        for number in self._later:
            known[number] = self._apply(number, known)
        return [_product(known[number]) for number in self._outputs]
