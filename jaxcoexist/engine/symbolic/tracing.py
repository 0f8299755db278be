"""A model's equations as they are now: traced afresh for each analysis, and known by their fingerprint."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxcoexist.contract.landscape import Landscape
from jaxcoexist.contract.model import Arrays, ContinuousModel, Model
from jaxcoexist.contract.pulse import Pulse
from jaxcoexist.contract.structure import Structure
from jaxcoexist.contract.subdivided import MIX, Subdivided
from jaxcoexist.engine import model_calls
from jaxcoexist.engine.model_calls import ModelError
from jaxcoexist.engine.symbolic import coarse, indexing
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.unroll import unroll
from jaxcoexist.memory import memory_limit
from jaxcoexist.numerics import captured, jaxprs, overwriting

T = TypeVar("T")
Shapes = dict[str, tuple[int, ...]]
_UNIQUE = itertools.count()
# A structured model that makes a larger array than this is not taken apart.
_MOST_ENTRIES = 1500
# A year holds about this many arrays of the largest size at once.
_LARGE_ARRAYS = 8


class Arguments(NamedTuple, Generic[T]):
    parameters: dict[str, T]
    N: T
    state: dict[str, T]


class Outputs(NamedTuple, Generic[T]):
    """All that the equations give. ``log_growth`` is ``growth`` again unless the model has its own."""

    growth: T
    log_growth: T
    first_N: T
    other: dict[str, T]
    first_state: dict[str, T]
    factors: dict[str, T]
    pulses: tuple[Pulse, ...] = ()


@dataclass(frozen=True)
class TracedEquations:
    """Two of these are equal only if they compute the same, so one can key a cache."""

    structure: Structure
    fingerprint: str
    # Whether the fingerprint means the same in another process.
    portable: bool
    jaxpr: ClosedJaxpr = field(compare=False, repr=False)
    tree: PyTreeDef = field(compare=False, repr=False)
    state: Shapes = field(compare=False)
    factors: Shapes = field(compare=False)
    # For a landscape, the equations of one patch, which is studied in its place.
    local: TracedEquations | None = field(default=None, compare=False)
    # The entries of the largest array that a year makes.
    bulk: int = field(default=1, compare=False)

    def spelling(self) -> tuple[object, ...] | None:
        """What identifies these equations to the cache on disk, whatever their class is called."""
        structure = self.structure
        spec = (structure.count, structure.specs, structure.continuous, structure.kind._logged())
        variables = (tuple(self.state), tuple(self.factors), str(self.tree), structure.subdivided, self.local)
        return (self.fingerprint, *spec, variables, has_own_log_growth(structure.kind)) if self.portable else None

    @property
    def shown(self) -> Shapes:
        """The shapes of the state as results give it."""
        kind = self.structure.kind
        shapes = {name: shape[name in kind._frequencies() :] for name, shape in self.state.items()}
        if self.local is not None and self.local.structure.subdivided:
            count, stages = self.local.state[MIX]
            shapes[MIX] = (count, stages, self.state[MIX][1] // stages)
        return shapes | {f"{kind._dimension}_density": shapes[MIX]} if issubclass(kind, Subdivided) else shapes

    def inputs(self, graph: Graph, present: Any = True) -> Arguments[np.ndarray]:
        """Nodes for the arguments. A parameter's are named after it, and a variable's with a dot in front."""
        zero = graph.constants(np.zeros((), self.jaxpr.in_avals[-1].dtype))  # type: ignore[attr-defined]
        return Arguments(
            {spec.name: graph.inputs(spec.name, spec.shape, spec.bounds) for spec in self.structure.specs},
            np.where(present, graph.inputs(".N", (self.structure.count,)), zero),
            {name: graph.inputs("." + name, shape) for name, shape in self.state.items()},
        )

    def unroll(
        self, graph: Graph, inputs: Arguments[np.ndarray], unopened: Collection[str] = ()
    ) -> Outputs[np.ndarray]:
        if self.structure.subdivided and self.bulk > _MOST_ENTRIES:
            return self._stand_in(graph, inputs)
        return self.in_full(graph, inputs, unopened)

    def in_full(
        self, graph: Graph, inputs: Arguments[np.ndarray], unopened: Collection[str] = ()
    ) -> Outputs[np.ndarray]:
        outputs = unroll(graph, self.jaxpr, jax.tree.leaves(inputs), unopened=unopened)
        indexing.refuse(graph.overruns)
        return self.tree.unflatten(outputs)

    def _stand_in(self, graph: Graph, inputs: Arguments[np.ndarray]) -> Outputs[np.ndarray]:
        jumps = any(map(coarse.has_jump, self.jaxpr.eqns))
        each, common = coarse.nodes(graph, self.structure, self.fingerprint, inputs, jumps=jumps)

        def spread(shapes: Shapes) -> dict[str, np.ndarray]:
            return {name: np.broadcast_to(each[:, None] if name == MIX else common, x) for name, x in shapes.items()}

        return Outputs(each, each, each, spread(self.state), spread(self.state), spread(self.factors))


def numbers(tree: Any) -> list[int]:
    """The nodes in any nest of arrays."""
    return [int(number) for leaf in jax.tree.leaves(tree) for number in np.ravel(leaf)]


def has_own_log_growth(kind: type[Model]) -> bool:
    return kind.log_growth not in (Model.log_growth, ContinuousModel.log_growth)


def everything(structure: Structure, values: Arrays, N: jax.Array, state: Arrays) -> Outputs[jax.Array]:
    model = structure.build(values)
    limiting = model_calls.factors(model, N, state)
    start, growth = model_calls.initial(model), model_calls.growth(model, limiting, False)
    log_growth = model_calls.growth(model, limiting, True) if has_own_log_growth(structure.kind) else growth
    other = model_calls.other_state(model, N, state, limiting)
    return Outputs(
        growth, log_growth, start.pop("N"), other, start, limiting, model_calls.pulses(model, N, state, limiting)
    )


def trace_equations(structure: Structure) -> TracedEquations:
    """In the current precision. A user's functions may read globals that have changed, so they are traced again."""
    built_in = structure.kind.__module__.startswith("jaxcoexist.models")
    if built_in and not any(callable(option) for _, option in structure.options):
        return _built_in(structure, jnp.result_type(float))
    return _trace(structure)


@functools.lru_cache(maxsize=64)
def _built_in(structure: Structure, dtype: np.dtype) -> TracedEquations:
    return _trace(structure, trusted=True)


def _trace(structure: Structure, *, trusted: bool = False) -> TracedEquations:
    # Stored results know the equations by this trace, so it is of them as they are written.
    structure = replace(structure, writes=False)
    local = None if structure.local is None else trace_equations(structure.local)
    values = {spec.name: jax.ShapeDtypeStruct(spec.shape, jnp.result_type(float)) for spec in structure.specs}
    state = jax.eval_shape(lambda v: model_calls.initial(structure.build(v)), values)
    arguments = Arguments(values, state.pop("N"), state)
    jaxpr, results = captured.trace(lambda x: everything(structure, *x), arguments)
    bulk = coarse.largest_array(jaxpr)
    _check_room(structure, state, bulk)
    digest, complete = jaxprs.fingerprint([jaxpr, *_unseen_parts(structure, jaxpr, arguments)])
    if not trusted and digest not in _REPEATABLE:
        _check_repeatable(structure, jaxpr, arguments)
        _REPEATABLE.add(digest)
    shapes = [{name: x.shape for name, x in group.items()} for group in (state, results.factors)]
    unique = digest if complete else f"{digest} {next(_UNIQUE)}"
    structure = replace(structure, writes=overwriting.has_writes(jaxpr.eqns))
    return TracedEquations(
        structure, unique, complete, jaxpr, jax.tree.structure(results), shapes[0], shapes[1], local, bulk
    )


def _check_room(structure: Structure, state: Arrays, bulk: int) -> None:
    """XLA ends the process if it cannot allocate an array."""
    needed = _LARGE_ARRAYS * bulk * jnp.result_type(float).itemsize
    if bulk > _MOST_ENTRIES and needed > (free := memory_limit()):
        size = f"{structure.count:,} species"
        if structure.subdivided:
            count = structure.kind._spread.count if issubclass(structure.kind, Landscape) else state[MIX].shape[1]
            size = f"{count:,} {'patches' if structure.local else 'stages or points of its mesh'}"
        raise MemoryError(
            f"One cell of {structure.kind.__name__}, with {size}, needs about {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:.1f} GB of memory is free. Use fewer."
        )


def _unseen_parts(structure: Structure, jaxpr: ClosedJaxpr, arguments: Arguments[Any]) -> list[ClosedJaxpr]:
    """What some kernels use beyond the equations: generation times, survivors and the rules of custom derivatives."""
    parts = []
    # A mistake in one of these is reported by the analysis that needs it.
    with contextlib.suppress(Exception):
        parts.append(captured.trace(lambda v: structure.build(v).generation_time(), arguments.parameters)[0])
    with contextlib.suppress(Exception):
        if model_calls.has_survivors(structure.kind):
            parts.append(captured.trace(functools.partial(_survivors, structure), arguments)[0])
    if any(one.primitive.name.startswith("custom") for top in jaxpr.eqns for one in jaxprs.nested(top)):
        with contextlib.suppress(Exception):
            parts.append(jax.make_jaxpr(lambda x: jax.jvp(lambda y: everything(structure, *y), (x,), (x,)))(arguments))
    return parts


def _survivors(structure: Structure, arguments: Arguments[jax.Array]) -> jax.Array:
    model = structure.build(arguments.parameters)
    return model_calls.survivors(model, model_calls.factors(model, arguments.N, arguments.state))


_REPEATABLE: set[str] = set()


def _check_repeatable(structure: Structure, jaxpr: ClosedJaxpr, arguments: Arguments[Any]) -> None:
    """A kernel holds one trace, so a number that NumPy draws in the equations would be the same in every year."""
    again = jax.make_jaxpr(lambda x: everything(structure, *x))(arguments)
    if jaxprs.fingerprint([jaxpr]).digest != jaxprs.fingerprint([again]).digest:
        raise ModelError(
            f"The equations of {structure.kind.__name__} give other numbers each time they are called, as np.random "
            "does. Add a parameter for the noise, and give it an environment such as jc.env.Normal(0, 1)."
        )
