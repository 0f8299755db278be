"""Take a jaxpr apart into a graph of scalars. Arrays become NumPy arrays of node numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcoexist.declared import is_traced
from jaxcoexist.engine.equations import ModelError
from jaxcoexist.engine.graph import Graph

_ELEMENTWISE = frozenset(
    "abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type cos cosh digamma "  # noqa: SIM905
    "div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt "
    "max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan "
    "tanh xor".split()
)
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"})
# Primitives that only move entries, and which of their operands are indices rather than data.
_INDEXED = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "pad": slice(0, 0),
    "tile": slice(0, 0),
}


def _broadcast(x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    return np.broadcast_to(np.expand_dims(x, [a for a in range(len(shape)) if a not in broadcast_dimensions]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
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
}


def unroll(graph: Graph, closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Add a closed jaxpr's work to the graph, and return the nodes of its outputs."""
    values: dict[Any, np.ndarray] = dict(zip(closed.jaxpr.invars, inputs, strict=True))
    for variable, constant in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        values[variable] = _constant(graph, constant, variable.aval)

    def read(atom: Any) -> np.ndarray:
        return _constant(graph, atom.val, atom.aval) if isinstance(atom, Literal) else np.asarray(values[atom])

    for equation in closed.jaxpr.eqns:
        results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results if equation.primitive.multiple_results else [results], strict=True))
    return [read(atom) for atom in closed.jaxpr.outvars]


def _constant(graph: Graph, value: Any, aval: Any) -> np.ndarray:
    if is_traced(value) or not isinstance(aval.dtype, np.dtype) or aval.dtype.kind == "c":
        return graph.opaque(f"outside value {id(value)}", (), aval.shape)
    return graph.constants(np.asarray(value, aval.dtype))


def _known(graph: Graph, numbers: np.ndarray, aval: Any) -> np.ndarray | None:
    nodes = [graph.nodes[number] for number in numbers.ravel()]
    if any(node.operation != "constant" for node in nodes):
        return None
    return np.array([node.detail[0] for node in nodes], aval.dtype).reshape(numbers.shape)


def _eagerly(equation: Any, operands: Sequence[Any]) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(equation.primitive.bind(*map(jax.numpy.asarray, operands), **equation.params))


def _along_last(graph: Graph, operation: str, x: np.ndarray, dtype: Any) -> np.ndarray:
    if x.shape[-1] == 0:
        return graph.constants(np.full(x.shape[:-1], {"add": 0, "mul": 1}.get(operation, np.nan), dtype))
    rows = x.reshape(-1, x.shape[-1])
    return np.array([graph.apply(operation, row) for row in rows], dtype=int).reshape(x.shape[:-1])


def _elementwise(graph: Graph, operation: str, operands: Sequence[np.ndarray], detail: Any = None) -> np.ndarray:
    each = [
        graph.apply(operation, nodes, detail)
        for nodes in zip(*(x.flat for x in np.broadcast_arrays(*operands)), strict=True)
    ]
    return np.array(each, dtype=int).reshape(np.broadcast_shapes(*(x.shape for x in operands)))


def _contract(graph: Graph, equation: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    contracted, batch = equation.params["dimension_numbers"]

    def arrange(x: np.ndarray, side: int) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in (*batch[side], *contracted[side])]
        groups = (list(batch[side]), free, list(contracted[side]))
        sizes = [int(np.prod([x.shape[axis] for axis in group])) for group in groups]
        return np.transpose(x, [axis for group in groups for axis in group]).reshape(sizes)

    products = _elementwise(graph, "mul", [arrange(left, 0)[:, :, None], arrange(right, 1)[:, None]])
    aval = equation.outvars[0].aval
    return _along_last(graph, "add", products, aval.dtype).reshape(aval.shape)


def _apply(graph: Graph, equation: Any, operands: list[np.ndarray]) -> Any:
    name, params = equation.primitive.name, equation.params
    avals = [atom.aval for atom in equation.invars]
    if name in _CALLS:
        graph.has_custom_derivatives |= name.startswith("custom")
        return unroll(graph, params.get("jaxpr") or params["call_jaxpr"], operands)
    if name in _MOVES:
        return _MOVES[name](*operands, **params)
    result = equation.outvars[0].aval if equation.outvars else None
    if result is not None and isinstance(result.dtype, np.dtype) and result.dtype.kind != "c":
        if name == "iota":
            counts = np.arange(result.shape[params["dimension"]], dtype=result.dtype)
            return _broadcast(graph.constants(counts), result.shape, [params["dimension"]])
        if name == "convert_element_type" and avals[0].dtype == result.dtype:
            return operands[0]
        if name in _ELEMENTWISE:
            # Index arithmetic is done now, so that indexing can be resolved.
            if name == "convert_element_type" or result.dtype.kind != "f":
                known = [_known(graph, x, aval) for x, aval in zip(operands, avals, strict=True)]
                if all(value is not None for value in known):
                    cast = name == "convert_element_type"
                    return graph.constants(np.asarray(known[0], result.dtype) if cast else _eagerly(equation, known))
            return _elementwise(graph, name, operands, (equation.primitive, tuple(sorted(params.items()))))
        if name in _REDUCTIONS:
            axes = list(params["axes"])
            last = np.moveaxis(operands[0], axes, range(-len(axes), 0))
            count = int(np.prod([operands[0].shape[axis] for axis in axes]))
            return _along_last(graph, _REDUCTIONS[name], last.reshape(*result.shape, count), result.dtype)
        if name == "dot_general":
            return _contract(graph, equation, *operands)
        if name in _INDEXED and (moved := _index(graph, equation, operands)) is not None:
            return moved
    # Addresses in the description would make the same code look different in another process.
    description = re.sub(r"0x[0-9a-f]+", "", f"{name} {params}")
    arguments = [int(number) for operand in operands for number in operand.ravel()]
    results = [graph.opaque(f"{description} {k}", arguments, v.aval.shape) for k, v in enumerate(equation.outvars)]
    return results if equation.primitive.multiple_results else results[0]


def _index(graph: Graph, equation: Any, operands: list[np.ndarray]) -> np.ndarray | None:
    """Run an indexing primitive on the node numbers themselves, if its indices are constants."""
    indices = range(len(operands))[_INDEXED[equation.primitive.name]]
    arguments = [
        _known(graph, x, atom.aval) if k in indices else x.astype(np.float32)
        for k, (x, atom) in enumerate(zip(operands, equation.invars, strict=True))
    ]
    if any(argument is None for argument in arguments) or len(graph.nodes) >= 2**24:
        return None
    _check_in_range(equation, arguments)
    moved = _eagerly(equation, arguments)
    return moved.astype(int) if np.isfinite(moved).all() and not equation.params.get("fill_value") else None


def _check_in_range(equation: Any, arguments: list[Any]) -> None:
    """Where NumPy refuses an index past the end, JAX quietly reads the last entry or drops the update."""
    name, params, shape = equation.primitive.name, equation.params, arguments[0].shape
    if name == "dynamic_slice":
        starts = list(enumerate(arguments[1:]))
    elif name == "scatter" or (name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS"):
        numbers = params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        starts = [(axis, arguments[1][..., k]) for k, axis in enumerate(axes)]
    else:
        return
    for axis, index in starts:
        if np.any((index < 0) | (index >= shape[axis])):
            raise ModelError(
                f"The equations index past the end of an array of {shape[axis]} entries. Code counts from 0, "
                "so N[0] is the first species, although names such as Y1 count from 1."
            )
