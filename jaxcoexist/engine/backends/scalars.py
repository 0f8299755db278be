"""An accelerator's arrays: one for each scalar within a call, which XLA fuses well, and few between calls."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxcoexist.engine.symbolic import numeric
from jaxcoexist.engine.symbolic.graph import Graph, Node
from jaxcoexist.engine.symbolic.unroll import Nodes, unroll
from jaxcoexist.numerics import jaxprs
from jaxcoexist.numerics.arrays import Array, Tree
from jaxcoexist.numerics.interpreter import Pass, while_operands

_COMMUTATIVE = {"add": jnp.add, "mul": jnp.multiply, "max": jnp.maximum, "min": jnp.minimum}
# The comparisons of a binary search, which the graph does not know to be elementwise.
_ORDERINGS = ("le_to", "lt_to")
# An array with more entries than this, such as a distribution's table, stays whole.
_MOST_ENTRIES = 256
#: An array that has been taken apart, or one that is whole.
_Value: TypeAlias = Nodes | jax.Array


def of_scalars(function: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, from and to the parts into which ``split`` cuts its arrays."""
    wholes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jaxprs.type_of, function.jaxpr.invars)]
    parts = [[x.update(shape=())] * x.size if _is_small(x.shape) else [x] for x in wholes]

    def evaluate(parts: list[list[jax.Array]]) -> list[list[jax.Array]]:
        scalars = _Scalars()
        taking_apart = Pass(scalars.apply, loop=scalars.loop, constant=scalars.constant, differentiable=False)
        results = taking_apart.run(function, [scalars.given(x, y.shape) for x, y in zip(parts, wholes, strict=True)])
        return [scalars.parts(x) for x in results]

    return jax.make_jaxpr(evaluate)(parts)


class _Scalars:
    """A graph whose nodes become arrays when they are needed. What it cannot hold is done on whole arrays."""

    def __init__(self) -> None:
        self._graph = Graph()
        self._arrays: dict[int, jax.Array] = {}

    def given(self, parts: Sequence[jax.Array], shape: tuple[int, ...]) -> _Value:
        if not _is_small(shape):
            return parts[0]
        nodes = self._graph.inputs(len(self._graph.nodes), shape)
        self._arrays.update(zip(nodes.ravel().tolist(), parts, strict=True))
        return nodes

    def constant(self, value: ArrayLike, aval: ShapedArray) -> _Value:
        if _is_small(aval.shape) and not jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            return self._graph.constants(np.asarray(value, aval.dtype))
        return jnp.asarray(value, aval.dtype)

    def parts(self, x: _Value) -> list[jax.Array]:
        if not isinstance(x, np.ndarray):
            return split(x, kept_axes=0)
        for number in self._graph.ancestors(x.flat):
            if number not in self._arrays:
                self._arrays[number] = _evaluated(self._graph.nodes[number], self._arrays)
        return [self._arrays[number] for number in x.flat]

    def apply(self, equation: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        if (nodes := self._taken_apart(equation, operands)) is not None:
            return nodes
        wholes = [self._whole(x, jaxprs.type_of(atom)) for x, atom in zip(operands, equation.invars, strict=True)]
        return [self.given(self.parts(x), x.shape) for x in jaxprs.bind(equation, wholes)]

    def _taken_apart(self, equation: JaxprEqn, operands: list[_Value]) -> list[Nodes] | None:
        nodes = [x for x in operands if isinstance(x, np.ndarray)]
        if len(nodes) < len(operands) or not all(_is_small(jaxprs.type_of(x).shape) for x in equation.outvars):
            return None
        if (name := equation.primitive.name) in _ORDERINGS:
            compare = np.vectorize(lambda *pair: self._graph.apply(name, pair, (equation.primitive, ())), [int])
            return [compare(*nodes)]
        alone = jax.make_jaxpr(functools.partial(jaxprs.bind, equation))([atom.aval for atom in equation.invars])
        results = unroll(self._graph, alone, nodes)
        return None if any(self._graph.has_opaque(x.flat) for x in results) else results

    def _whole(self, x: _Value, aval: ShapedArray) -> jax.Array:
        return joined(jnp.zeros(aval.shape, aval.dtype), self.parts(x)) if isinstance(x, np.ndarray) else x

    def loop(self, equation: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        """A ``while`` stays a loop, whose test and body are taken apart."""
        if equation.primitive.name != "while":
            return self.apply(equation, operands)
        test, turn = (jaxpr_as_fun(of_scalars(equation.params[name])) for name in ("cond_jaxpr", "body_jaxpr"))
        for_test, for_turn, first = while_operands(equation, [self.parts(x) for x in operands])
        last = lax.while_loop(
            lambda now: test(*jax.tree.leaves(for_test), *now)[0],
            lambda now: list(turn(*jax.tree.leaves(for_turn), *now)),
            jax.tree.leaves(first),
        )
        shapes = [jaxprs.type_of(x).shape for x in equation.outvars]
        return list(map(self.given, jax.tree.unflatten(jax.tree.structure(first), last), shapes))


def _is_small(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) <= _MOST_ENTRIES


def _evaluated(node: Node, arrays: dict[int, jax.Array]) -> jax.Array:
    operands = [arrays[argument] for argument in node.arguments]
    if node.operation == "constant":
        return jnp.asarray(*node.detail)
    if node.operation in _COMMUTATIVE:
        return functools.reduce(_COMMUTATIVE[node.operation], operands)
    if node.operation == "convert_element_type":
        return lax.convert_element_type(operands[0], **numeric.settings(node.detail))
    return node.detail[0].bind(*operands, **dict(node.detail[1]))


def split(tree: Tree, *, kept_axes: int) -> Tree:
    """Each array as the list of its entries, which keep its last axes. A large array is its own one part."""

    def parts(x: jax.Array) -> list[jax.Array]:
        shape = x.shape[: x.ndim - kept_axes]
        return [x[index] for index in np.ndindex(shape)] if _is_small(shape) else [x]

    return jax.tree.map(parts, tree)


def joined(like: Tree, entries: Tree) -> Tree:
    return jax.tree.map(lambda x, parts: jnp.stack(parts).reshape(x.shape) if parts else x, like, entries)


def packed(tree: Tree, concatenate: Callable[[list[Array]], Array]) -> dict[str, Array]:
    """The small arrays of each type as one, since every array that a call returns costs a launch."""
    groups = collections.defaultdict(list)
    for place, x in enumerate(jax.tree.leaves(tree)):
        shape, cells = x.shape[:-2], x.shape[-2:]
        groups[_group(place, shape, x.dtype)].append(x.reshape(math.prod(shape), *cells))
    return {name: concatenate(group) if len(group) > 1 else group[0] for name, group in groups.items()}


def unpacked(groups: dict[str, Array], like: Tree) -> Tree:
    """``like`` has the shapes of one cell."""
    rest, arrays = dict(groups), []
    for place, x in enumerate(jax.tree.leaves(like)):
        name = _group(place, x.shape, x.dtype)
        entries, rest[name] = rest[name][: x.size], rest[name][x.size :]
        arrays.append(entries.reshape(*x.shape, *entries.shape[-2:]))
    return jax.tree.unflatten(jax.tree.structure(like), arrays)


def _group(place: int, shape: tuple[int, ...], dtype: np.dtype) -> str:
    return dtype.name if _is_small(shape) else f"array {place}"
