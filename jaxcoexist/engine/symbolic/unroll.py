"""Take a jaxpr apart into a graph of scalars. Arrays become NumPy arrays of node numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxcoexist.declared import is_traced
from jaxcoexist.engine.symbolic import indexing, numeric
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.numerics import jaxprs
from jaxcoexist.numerics.interpreter import Pass, Rule

Nodes = np.ndarray
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
# On truth values, the least is "and" and the greatest is "or".
_TRUTH_REDUCTIONS = {"reduce_and": "min", "reduce_or": "max"}
_RUNNING = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_STEPS = jaxprs.COMPARISONS | {"sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_KINKS = frozenset({"max", "min", "abs", "clamp", "reduce_max", "reduce_min"})
_ORDERINGS = frozenset({"sort", "top_k", "cummax", "cummin"})


def _broadcast(x: Nodes, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> Nodes:
    return np.broadcast_to(np.expand_dims(x, [a for a in range(len(shape)) if a not in broadcast_dimensions]), shape)


def _slice(x: Nodes, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Nodes:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda x, new_sizes, dimensions, **_: np.transpose(x, dimensions or range(x.ndim)).reshape(new_sizes),
    "squeeze": lambda x, dimensions, **_: np.squeeze(x, tuple(dimensions)),
    "transpose": lambda x, permutation, **_: np.transpose(x, permutation),
    "rev": lambda x, dimensions, **_: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "unstack": lambda x, axis, **_: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "copy": lambda x, **_: x,
    "tile": lambda x, reps, **_: np.tile(x, reps),
    "pad": indexing.pad,
}


def unroll(
    graph: Graph,
    closed: ClosedJaxpr,
    inputs: Sequence[Nodes],
    *,
    loop: Rule[Nodes] | None = None,
    unopened: Collection[str] = (),
) -> list[Nodes]:
    """Add a closed jaxpr's work to the graph, and return the nodes of its outputs.

    A loop that cannot be written out is opaque unless there is a rule for it. So are the ``unopened`` primitives.
    """

    def call(equation: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
        # Whoever wrote such a function has vouched for its derivative.
        if equation.primitive.name not in jaxprs.CUSTOM and equation.params.get("name") != jaxprs.SEAMLESS:
            return unrolling.enter(equation, operands)
        before = set(graph.jumps), set(graph.kinks)
        results = unrolling.enter(equation, operands)
        graph.jumps, graph.kinks = before
        return results

    primitive = functools.partial(_apply, graph)
    unrolling = Pass(
        rules=dict.fromkeys(jaxprs.CALLS | jaxprs.CUSTOM, call) | dict.fromkeys(unopened, primitive),
        otherwise=primitive,
        loop=loop or primitive,
        constant=functools.partial(_constant, graph),
        differentiable=False,
    )
    return unrolling.run(closed, inputs)


def _is_real(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "fiub"


def _constant(graph: Graph, value: Any, aval: Any) -> Nodes:
    if is_traced(value) or not _is_real(aval):
        return graph.opaque(f"outside value {id(value)}", (), aval.shape)
    return graph.constants(np.asarray(value, aval.dtype))


def _known(graph: Graph, numbers: Nodes) -> np.ndarray | None:
    nodes = [graph.nodes[number] for number in numbers.ravel()]
    if any(node.operation != "constant" for node in nodes):
        return None
    return np.array([node.detail[0] for node in nodes], nodes[0].detail[1] if nodes else int).reshape(numbers.shape)


def can_jump(equation: JaxprEqn) -> bool:
    """Whether a float goes in, and a step function of it comes out."""
    name = equation.primitive.name
    rounds = name == "convert_element_type" and not jaxprs.is_float(equation.outvars[0])
    return (rounds or name in _STEPS or "callback" in name) and any(map(jaxprs.is_float, equation.invars))


def _apply(graph: Graph, equation: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
    name = equation.primitive.name
    if name in _MOVES:
        moved = _MOVES[name](*operands, **equation.params)
        return [np.asarray(x) for x in (moved if equation.primitive.multiple_results else [moved])]
    real = len(equation.outvars) == 1 and all(_is_real(atom.aval) for atom in (*equation.invars, *equation.outvars))
    result = _arithmetic(graph, equation, operands) if real else None
    results = [np.asarray(result)] if result is not None else _opaque(graph, equation, operands)
    if any(map(can_jump, jaxprs.nested(equation))):
        graph.jumps.update(int(number) for nodes in results for number in nodes.ravel())
    if name in _KINKS and jaxprs.is_float(equation.outvars[0]):
        graph.kinks.update(int(x) for x in results[0].ravel() if graph.nodes[x].operation in _KINKS)
    if name in _ORDERINGS and jaxprs.is_float(equation.outvars[0]):
        graph.kinks.update(results[0].ravel().tolist())
    return results


def _opaque(graph: Graph, equation: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
    description = f"{equation.primitive.name} {jaxprs.fingerprint(sorted(equation.params.items())).digest}"
    arguments = [int(number) for operand in operands for number in operand.ravel()]
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    results = [graph.opaque(f"{description} {k}", arguments, aval.shape) for k, aval in enumerate(avals)]
    for nodes, aval in zip(results, avals, strict=True):
        if _is_real(aval) and aval.dtype.kind != "f":
            graph.opaque_types.update(dict.fromkeys(nodes.ravel().tolist(), aval.dtype))
    return results


def _arithmetic(graph: Graph, equation: JaxprEqn, operands: list[Nodes]) -> Nodes | None:
    """The nodes of a primitive's one result, or None if it cannot be taken apart."""
    name, params = equation.primitive.name, equation.params
    result: Any = equation.outvars[0].aval
    if name == "iota":
        counts = np.arange(result.shape[params["dimension"]], dtype=result.dtype)
        return _broadcast(graph.constants(counts), result.shape, [params["dimension"]])
    if name == "platform_index":
        # The branches of jnp.diag and its like differ only in speed, and the last serves every platform.
        return graph.constants(np.asarray(len(params["platforms"]) - 1, result.dtype))
    if name == "convert_element_type":
        return _convert(graph, operands[0], equation.invars[0].aval, result.dtype)
    if name in numeric.ELEMENTWISE or name == "add_any":
        detail = (equation.primitive, tuple(sorted(params.items())))
        return _each(graph, name.removesuffix("_any"), operands, detail, fold=result.dtype.kind != "f")
    if operation := (_REDUCTIONS | (_TRUTH_REDUCTIONS if result.dtype.kind == "b" else {})).get(name):
        axes = list(params["axes"])
        last = np.moveaxis(operands[0], axes, range(-len(axes), 0))
        count = int(np.prod([operands[0].shape[axis] for axis in axes]))
        return _along_last(graph, operation, last.reshape(*result.shape, count), result.dtype) if count else None
    if name in _RUNNING:
        return _running(graph, _RUNNING[name], operands[0], params["axis"], params["reverse"])
    if name == "dot_general" and result.dtype.kind != "b":
        return _contract(graph, equation, operands, result)
    return _index(graph, equation, operands, result)


def _each(graph: Graph, operation: str, operands: Sequence[Nodes], detail: Any = None, *, fold: bool = False) -> Nodes:
    """An elementwise operation. With ``fold``, one on constants is done now, so that indexing can be resolved."""

    def one(*numbers: int) -> int:
        nodes = [graph.nodes[number] for number in numbers] if fold else []
        if nodes and all(node.operation == "constant" for node in nodes):
            constants = [np.asarray(*node.detail) for node in nodes]
            return int(graph.constants(numeric.apply(operation, constants, detail)))
        return graph.apply(operation, numbers, detail)

    arrays = np.broadcast_arrays(*operands)
    return np.array([one(*x) for x in zip(*(x.flat for x in arrays), strict=True)], int).reshape(arrays[0].shape)


def _convert(graph: Graph, x: Nodes, aval: Any, dtype: np.dtype) -> Nodes:
    if aval.dtype == dtype:
        return x
    return _each(graph, "convert_element_type", [x], (None, (("new_dtype", dtype),)), fold=True)


def _along_last(graph: Graph, operation: str, x: Nodes, dtype: np.dtype) -> Nodes:
    return _each(graph, operation, list(np.moveaxis(x, -1, 0)), fold=dtype.kind != "f")


def _running(graph: Graph, operation: str, x: Nodes, axis: int, reverse: bool) -> Nodes:
    totals = np.moveaxis(x, axis, 0)[:: -1 if reverse else 1].copy()
    for k in range(1, len(totals)):
        totals[k] = _each(graph, operation, [totals[k - 1], totals[k]])
    return np.moveaxis(totals[:: -1 if reverse else 1], 0, axis)


def _contract(graph: Graph, equation: JaxprEqn, operands: list[Nodes], result: Any) -> Nodes:
    # A matrix product, unlike other arithmetic, takes operands of different types.
    left, right = (
        jaxprs.as_matrices(equation, _convert(graph, x, atom.aval, result.dtype), side)
        for side, (x, atom) in enumerate(zip(operands, equation.invars, strict=True))
    )
    if not left.shape[-1]:
        return graph.constants(np.zeros(result.shape, result.dtype))
    products = _each(graph, "mul", [left[:, :, None], right[:, None]], fold=result.dtype.kind != "f")
    return _along_last(graph, "add", products, result.dtype).reshape(result.shape)


def _index(graph: Graph, equation: JaxprEqn, operands: list[Nodes], result: Any) -> Nodes | None:
    """An indexing primitive whose indices are constants."""
    name = equation.primitive.name.replace("-", "_")
    if name in ("dynamic_slice", "dynamic_update_slice"):
        return _window(graph, operands, name == "dynamic_update_slice", result.shape)
    if name.partition("_")[0] not in ("gather", "scatter") or (indices := _known(graph, operands[1])) is None:
        return None
    if name != "gather":
        return _scatter(graph, equation, operands[0], indices, operands[2])
    position, inside = indexing.places(equation, operands[0].shape, indices, result.shape, graph.overruns)
    fill = 0 if inside.all() else graph.constants(np.asarray(equation.params["fill_value"], result.dtype))
    return np.where(inside, operands[0].ravel()[position], fill)


def _window(graph: Graph, operands: list[Nodes], writes: bool, shape: tuple[int, ...]) -> Nodes | None:
    x, starts = operands[0].copy(), _known(graph, np.array(operands[1 + writes :], int))
    if starts is None:
        return None
    if not writes:
        return x[indexing.window(x.shape, list(starts), shape, graph.overruns)]
    x[indexing.window(x.shape, list(starts), operands[1].shape, graph.overruns)] = operands[1]
    return x


def _scatter(graph: Graph, equation: JaxprEqn, x: Nodes, indices: np.ndarray, updates: Nodes) -> Nodes:
    position, inside = indexing.places(equation, x.shape, indices, updates.shape, graph.overruns)
    flat, combine = x.flatten(), equation.params["update_jaxpr"]
    for place, update in zip(position[inside], updates[inside], strict=True):
        if combine is not None:
            closed = ClosedJaxpr(combine, equation.params["update_consts"])
            (update,) = unroll(graph, closed, [np.asarray(flat[place]), np.asarray(update)])
        flat[place] = update
    return flat.reshape(x.shape)
