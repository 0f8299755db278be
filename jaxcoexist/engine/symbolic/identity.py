"""What a stored result records of its equations. Unlike the fingerprint, it ignores the order of their terms."""

from __future__ import annotations

import functools
import hashlib
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcoexist.contract.landscape import Landscape
from jaxcoexist.contract.structure import Structure
from jaxcoexist.engine import devices
from jaxcoexist.engine.symbolic import audit, indexing
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.tracing import Arguments, TracedEquations, has_own_log_growth, numbers, trace_equations
from jaxcoexist.engine.symbolic.unroll import unroll
from jaxcoexist.numerics import captured, jaxprs

# Stores of format 1 know these by their own fingerprints, and not by what is in them.
_UNOPENED = ("scan", *jaxprs.CHECKPOINTS)


def digest(structure: Structure) -> str:
    """A hash of the equations, helper functions and captured constants included."""
    with devices.on_host():
        return _digest(trace_equations(structure))


@functools.lru_cache(maxsize=64)
def _digest(traced: TracedEquations) -> str:
    if traced.local is not None and issubclass(kind := traced.structure.kind, Landscape):
        by_patch = [(spec.name, *spec.patches) for spec in traced.structure.specs if spec.patches]
        return hashlib.sha256(f"{_digest(traced.local)} {kind._spread.digest} {by_patch}".encode()).hexdigest()[:16]
    graph = Graph()
    return graph.digest(numbers(traced.unroll(graph, traced.inputs(graph), _UNOPENED)))


def function_digest(function: Callable[[Any], jax.Array], example: Any) -> str:
    """The same kind of hash for any function of one pytree."""
    graph = Graph()
    inputs = [graph.inputs(jax.tree_util.keystr(path), x.shape) for path, x in jax.tree.leaves_with_path(example)]
    outputs = unroll(graph, captured.trace(function, example)[0], inputs, unopened=_UNOPENED)
    indexing.refuse(graph.overruns)
    return graph.digest(numbers(outputs))


def _spread(shape: tuple[int, ...], salt: str) -> np.ndarray:
    steps = np.arange(1, 1 + np.prod(shape, dtype=int)).reshape(shape)
    return 0.5 + 0.4 * np.sin(steps * (1 + zlib.crc32(salt.encode()) % 997))


def probe(structure: Structure) -> list[float]:
    """What the equations give at a few fixed points. It outlives a change in how they are traced.

    Stores of format 1 hold these numbers, so the way they are made must never change.
    """
    values = {spec.name: np.clip(_spread(spec.shape, spec.name), *spec.bounds) for spec in structure.specs}

    def summary(traced: TracedEquations, scale: float) -> float:
        state = {name: scale * _spread(shape, name) for name, shape in traced.state.items()}
        arguments = Arguments(values, scale * _spread((structure.count,), "N"), state)
        found = audit.call(traced, arguments)
        if not (structure.continuous or has_own_log_growth(structure.kind)):
            found = found._replace(log_growth=_log_growth(structure, values, found.growth, found.factors))
        x = np.nan_to_num(np.arctan(np.concatenate([np.ravel(x) for x in jax.tree.leaves(found._replace(factors={}))])))
        return float(x @ _spread(x.shape, "weights"))

    with devices.on_host(), np.errstate(all="ignore"):
        traced = trace_equations(structure)
        return [summary(traced, scale) for scale in (0.01, 0.3, 5, 100)]


def _log_growth(structure: Structure, values: dict[str, np.ndarray], growth: np.ndarray, factors: Any) -> np.ndarray:
    if np.all(np.abs(growth) > 1e-300):
        return np.log(growth)
    return np.asarray(jax.jit(lambda v, f: structure.build(v).log_growth(f))(values, factors))
