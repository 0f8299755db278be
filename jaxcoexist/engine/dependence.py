"""What a model's equations depend on, read from their graph."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcoexist.contract.structure import Structure
from jaxcoexist.declared import is_traced
from jaxcoexist.engine import equations
from jaxcoexist.engine.equations import ModelError
from jaxcoexist.engine.graph import Graph
from jaxcoexist.engine.unroll import unroll

Entry = tuple[str, int]
# Past this many operations a year, unrolled code takes longer to compile than it saves.
_UNROLL_LIMIT = 420


@dataclass(frozen=True)
class Outline:
    """A model's equations, traced once."""

    jaxpr: Any
    results: Any
    state: dict[str, tuple[int, ...]]
    factors: dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Dependence:
    """The parameter entries that matter to one community."""

    trajectory: frozenset[Entry]
    resident_growth: frozenset[Entry]
    invader: frozenset[Entry]
    unrollable: bool
    custom_derivatives: bool


def _everything(structure: Structure, values: Any, N: jax.Array, state: Any) -> dict[str, Any]:
    model = structure.build(values)
    limiting = equations.factors(model, N, state)
    start = equations.initial(model)
    return {
        "species": [*(equations.growth(model, limiting, log) for log in (False, True)), start.pop("N")],
        "other": [equations.other_state(model, N, state, limiting), start],
        "factors": limiting,
    }


def outline(structure: Structure) -> Outline:
    return _outline(structure, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
def _outline(structure: Structure, dtype: Any) -> Outline:
    values = {form.name: jax.ShapeDtypeStruct(form.shape, dtype) for form in structure.forms}
    state = jax.eval_shape(lambda v: equations.initial(structure.build(v)), values)
    N = state.pop("N")
    jaxpr, results = jax.make_jaxpr(functools.partial(_everything, structure), return_shape=True)(values, N, state)
    if not structure.kind.__module__.startswith("jaxcoexist.models"):
        _check_repeatable(structure, jaxpr, jax.make_jaxpr(functools.partial(_everything, structure))(values, N, state))
    shapes = [{name: x.shape for name, x in group.items()} for group in (state, results["factors"])]
    return Outline(jaxpr, jax.tree.structure(results), *shapes)


def _check_repeatable(structure: Structure, *traces: Any) -> None:
    """Equations are traced once, so a number that NumPy draws in them would be the same in every year."""
    constants = []
    for trace in traces:
        graph = Graph()
        unroll(graph, trace, [graph.inputs(k, x.shape) for k, x in enumerate(trace.in_avals)])
        constants.append({repr(node.detail) for node in graph.nodes if node.operation == "constant"})
    if constants[0] != constants[1]:
        raise ModelError(
            f"The equations of {structure.kind.__name__} give other numbers each time they are called, as np.random "
            "does. Add a parameter for the noise, and give it an environment such as jc.env.Normal(0, 1)."
        )


def _unrolled(graph: Graph, structure: Structure, present: Any, order: Any = None) -> dict[str, Any]:
    sketch = outline(structure)
    values = {form.name: graph.inputs(form.name, form.shape, form.bounds) for form in structure.forms}
    zero = graph.constants(np.zeros((), jnp.result_type(float)))
    N = np.where(present, graph.inputs(".N", (structure.count,)), zero)
    state = {name: graph.inputs("." + name, shape) for name, shape in sketch.state.items()}
    if order is not None:
        N = N[order]
        for form in structure.forms:
            values[form.name] = values[form.name][np.ix_(*[order] * form.species_axes)]
    return sketch.results.unflatten(unroll(graph, sketch.jaxpr, jax.tree.leaves((values, N, state))))


def _numbers(tree: Any) -> list[int]:
    return [int(number) for leaf in jax.tree.leaves(tree) for number in np.ravel(leaf)]


@functools.lru_cache(maxsize=256)
def is_symmetric(structure: Structure) -> bool:
    """Whether renumbering the species only renumbers the results. If so, one kernel serves every invader."""
    graph, numbers = Graph(), np.arange(structure.count)
    plain = _unrolled(graph, structure, True)
    # A swap and a rotation generate every permutation.
    for order in (np.concatenate([numbers[:2][::-1], numbers[2:]]), np.roll(numbers, 1)):
        moved = _unrolled(graph, structure, True, order)
        if _numbers([[x[order] for x in plain["species"]], plain["other"]]) != _numbers(
            [moved["species"], moved["other"]]
        ):
            return False
    return True


@functools.lru_cache(maxsize=256)
def digest(structure: Structure) -> str:
    """A fingerprint of the equations, helper functions and captured constants included."""
    with jax.enable_x64(True):
        graph = Graph()
        return graph.digest(_numbers(_unrolled(graph, structure, True)))


def probe(structure: Structure) -> list[float]:
    """What the equations give at a few fixed points. Unlike the digest, it outlives a change in how they are traced."""

    def spread(shape: tuple[int, ...], salt: str) -> np.ndarray:
        steps = np.arange(1, 1 + np.prod(shape, dtype=int)).reshape(shape)
        return 0.5 + 0.4 * np.sin(steps * (1 + zlib.crc32(salt.encode()) % 997))

    @jax.jit
    def summary(values: Any, N: jax.Array, state: Any) -> jax.Array:
        results = _everything(structure, values, N, state)
        x = jnp.nan_to_num(jnp.arctan(ravel_pytree([results["species"], results["other"]])[0]))
        return x @ spread(x.shape, "weights")

    values = {f.name: np.clip(spread(f.shape, f.name), *f.bounds) for f in structure.forms}
    with jax.enable_x64(True):
        N, state = (
            spread((structure.count,), "N"),
            {name: spread(s, name) for name, s in outline(structure).state.items()},
        )
        return [
            float(summary(values, *jax.tree.map(functools.partial(np.multiply, scale), (N, state))))
            for scale in (0.01, 0.3, 5, 100)
        ]


@functools.lru_cache(maxsize=4096)
def dependence(structure: Structure, present: tuple[bool, ...], invader: int | None) -> Dependence:
    graph = Graph()
    results = _unrolled(graph, structure, present)
    residents = [x[list(present)] for x in results["species"]]
    invading = [] if invader is None else [x[invader] for x in results["species"][:2]]
    # A continuous rate may well be zero when the invader's partners are absent too.
    everyone_else = np.arange(structure.count) != invader
    if (
        invading
        and graph.is_zero(invading[0])
        and (
            not structure.continuous or graph.is_zero(_unrolled(graph, structure, everyone_else)["species"][0][invader])
        )
    ):
        meaning = "(1/N) dN/dt" if structure.continuous else "N(t+1)/N(t)"
        raise ModelError(
            f"{structure.kind.__name__}.growth is zero for every absent species. It must be growth per "
            f"capita, {meaning}, written without multiplying or dividing by the species' own density."
        )

    def entries(tree: Any) -> frozenset[Entry]:
        nodes = (graph.nodes[number] for number in graph.ancestors(_numbers(tree)))
        return frozenset(node.detail for node in nodes if node.operation == "input")

    needed = graph.ancestors(_numbers([residents[:2], results["other"][0], invading]))
    opaque = any(graph.nodes[number].operation == "opaque" for number in needed)
    work = sum(max(len(graph.nodes[number].arguments) - 1, 1) for number in needed if graph.nodes[number].arguments)
    return Dependence(
        trajectory=entries([residents, results["other"]]),
        resident_growth=entries(residents[:2]),
        invader=entries(invading),
        unrollable=not opaque and work <= _UNROLL_LIMIT,
        custom_derivatives=graph.has_custom_derivatives,
    )


def check_absent_is_inert(
    structure: Structure, leaves: Mapping[str, Any], present: tuple[bool, ...], invader: int
) -> None:
    """Refuse a model in which the invader's parameters change the residents' growth.

    The graph can only say that they might, so a suspicion is confirmed on numbers.
    """
    used = dependence(structure, present, invader).resident_growth
    suspects = [
        (form, entry)
        for form in structure.forms
        for entry in range(form.size if form.species_axes else 0)
        if (form.name, entry) in used and invader in np.unravel_index(entry, form.shape)[: form.species_axes]
    ]
    if not suspects or is_traced(leaves):
        return
    with jax.ensure_compile_time_eval():
        values = {
            form.name: jnp.asarray(leaves[form.name]) if form.environment is None else jnp.full(form.shape, 0.5)
            for form in structure.forms
        }

        def resident_growth(values: dict[str, jax.Array]) -> jax.Array:
            model = structure.build(values)
            state = equations.initial(model)
            N = jnp.where(np.array(present), state.pop("N"), 0)
            return equations.growth(model, equations.factors(model, N, state), False)[np.array(present)]

        before = resident_growth(values)
        for form, entry in [] if is_traced(before) else suspects:
            changed = values[form.name].ravel().at[entry].apply(lambda x: 0.7 * x + 0.1).reshape(form.shape)
            if not np.allclose(before, resident_growth({**values, form.name: changed}), 1e-5, 0, equal_nan=True):
                raise ModelError(
                    f"In {structure.kind.__name__}, the residents' growth depends on the {form.name} of a "
                    "species that is absent. Limiting factors must come from the species present, so weight "
                    f"each species' part by its density, as in jnp.sum(self.{form.name} * N). If {form.name} "
                    "does not belong to the species, declare it with jc.shared."
                )


def function_digest(function: Any, example: Any) -> str:
    """The same kind of fingerprint for any function of one pytree."""
    graph = Graph()
    inputs = [graph.inputs(jax.tree_util.keystr(path), x.shape) for path, x in jax.tree.leaves_with_path(example)]
    return graph.digest(_numbers(unroll(graph, jax.make_jaxpr(function)(example), inputs)))
