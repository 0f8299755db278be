"""Which parameters a community depends on, and which species are alike, read from the graph."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxcoexist.contract.landscape import dispersal_of, scale_of
from jaxcoexist.contract.subdivided import MIX
from jaxcoexist.engine.model_calls import ModelError
from jaxcoexist.engine.symbolic import audit
from jaxcoexist.engine.symbolic.graph import Entry, Graph
from jaxcoexist.engine.symbolic.tracing import Arguments, Outputs, TracedEquations, numbers


@dataclass(frozen=True)
class Dependence:
    """The parameter entries that matter to one community."""

    trajectory: frozenset[Entry]
    resident_growth: frozenset[Entry]
    invader: frozenset[Entry]
    # Those that reach a step function, directly or through the state. Autodiff cannot see what they do there.
    through_jumps: frozenset[Entry]
    # The same for a kink, such as that of min or abs.
    through_kinks: frozenset[Entry]
    # Whether the graph gave the numbers of the equations themselves. If not, no code may be generated from one.
    is_faithful: bool = True


@functools.lru_cache(maxsize=256)
def dependence(equations: TracedEquations, present: tuple[bool, ...], invader: int | None) -> Dependence:
    if equations.local is not None:
        return _in_landscape(equations, dependence(equations.local, present, invader), present, invader)
    graph, here = Graph(), np.array(present)
    results = equations.unroll(graph, equations.inputs(graph, here))
    growth = np.stack([results.growth, results.log_growth, *(pulse.growth for pulse in results.pulses)])
    residents, invading = numbers(growth[:, here]), [] if invader is None else numbers(growth[:, invader])
    if invading and graph.is_zero(invading[0]) and not results.pulses:
        _check_per_capita(equations)
    # An invader's mix is its own affair. Without an invader, every species' mix is part of the trajectory.
    followed = here | (invader is None)
    other, first = (_of_species(equations, state, followed) for state in (results.other, results.first_state))
    stepping = [*residents, *numbers(other), *numbers([pulse._replace(growth=None) for pulse in results.pulses])]
    moving = [*stepping, *numbers([results.first_N[here], first])]
    needed = graph.ancestors([*stepping, *invading])
    every = frozenset((spec.name, k) for spec in equations.structure.specs for k in range(spec.size))
    if not all(audit.agrees(equations, graph, results, used, here) for used in (moving, invading) if used):
        jumps, kinks = (every if nodes else frozenset() for nodes in (graph.jumps, graph.kinks))
        return Dependence(every, graph.entries(residents), every, jumps, kinks, is_faithful=False)

    def reaching(nodes: set[int]) -> frozenset[Entry]:
        direct = graph.entries(nodes.intersection(needed))
        return direct | graph.entries(moving) if _has_state(direct) else direct

    return Dependence(
        # Columns would each have mixes of their own, and those start afresh.
        trajectory=every if equations.structure.subdivided and invader is None else graph.entries(moving),
        resident_growth=graph.entries(residents),
        invader=graph.entries(invading),
        through_jumps=reaching(graph.jumps),
        through_kinks=reaching(graph.kinks),
    )


def _has_state(entries: frozenset[Entry]) -> bool:
    return any(name.startswith(".") for name, _ in entries)


def _of_species(equations: TracedEquations, state: dict[str, np.ndarray], species: np.ndarray) -> dict[str, np.ndarray]:
    """The state, with the mixes of only these species."""
    return state | {MIX: state[MIX][species]} if equations.structure.subdivided else state


def _in_landscape(
    equations: TracedEquations, local: Dependence, present: tuple[bool, ...], invader: int | None
) -> Dependence:
    """What matters in one patch matters in all, and so does the dispersal of whoever is there."""
    structure, specs = equations.structure, {spec.name: spec for spec in equations.structure.specs}

    def everywhere(entries: frozenset[Entry], movers: Iterable[int] = ()) -> frozenset[Entry]:
        found = {("dispersal", j) for j in movers}
        for spec, entry in ((specs[name], entry) for name, entry in entries if name in specs):
            width = spec.leaf_shape[-1] if spec.patches else 1
            found.update((spec.name, entry * width + patch) for patch in range(width))
            if scale := specs.get(scale_of(spec.name)):
                found.add((scale.name, entry * scale.size // math.prod(spec.local_shape)))
        return frozenset(found)

    residents = np.flatnonzero(present).tolist()
    moving = everywhere(local.trajectory, residents) | {(dispersal_of(name), 0) for name in structure.kind.populations}
    if equations.local and equations.local.structure.subdivided:
        moving |= {(dispersal_of("stage"), k) for k in range(equations.local.state[MIX][1])}
    if invader is None:
        moving = frozenset((spec.name, k) for spec in structure.specs for k in range(math.prod(spec.leaf_shape)))

    def reaching(entries: frozenset[Entry]) -> frozenset[Entry]:
        return everywhere(entries) | moving if _has_state(entries) else everywhere(entries)

    return Dependence(
        trajectory=moving,
        resident_growth=everywhere(local.resident_growth, residents),
        invader=everywhere(local.invader, [] if invader is None else [invader]),
        through_jumps=reaching(local.through_jumps),
        through_kinks=reaching(local.through_kinks),
        is_faithful=local.is_faithful,
    )


def _check_per_capita(equations: TracedEquations) -> None:
    structure, graph = equations.structure, Graph()
    for j in range(structure.count):
        if not graph.is_zero(
            equations.unroll(graph, equations.inputs(graph, np.arange(structure.count) != j)).growth[j]
        ):
            return
    meaning = "(1/N) dN/dt" if structure.continuous else "N(t+1)/N(t)"
    doubt = (
        f"{structure.kind.__name__}.growth is zero for every absent species. It must be growth per "
        f"capita, {meaning}, written without multiplying or dividing by the species' own density."
    )
    if structure.continuous:
        raise ModelError(doubt)
    warnings.warn(f"{doubt} If it is, as when the rare find no mate, every rate is -inf.", stacklevel=2)


def _taken(equations: TracedEquations, inputs: Arguments[np.ndarray], species: np.ndarray) -> Arguments[np.ndarray]:
    values = {f.name: inputs.parameters[f.name][np.ix_(*[species] * f.species_axes)] for f in equations.structure.specs}
    return Arguments(values, inputs.N[species], _of_species(equations, inputs.state, species))


def _same(
    equations: TracedEquations, whole: Outputs[np.ndarray], species: np.ndarray, part: Outputs[np.ndarray]
) -> bool:
    """Whether ``part`` is what ``whole`` gives for these species, node for node."""
    chosen = whole._replace(**{name: getattr(whole, name)[species] for name in ("growth", "log_growth", "first_N")})
    other, first = (_of_species(equations, state, species) for state in (whole.other, whole.first_state))
    chosen = chosen._replace(other=other, first_state=first)
    pulses = tuple(pulse._replace(growth=pulse.growth[species]) for pulse in whole.pulses)
    return numbers(chosen._replace(factors={}, pulses=pulses)) == numbers(part._replace(factors={}))


@functools.lru_cache(maxsize=64)
def is_symmetric(equations: TracedEquations) -> bool:
    """Whether renumbering the species only renumbers the results. If so, one kernel serves every invader."""
    if equations.local is not None:
        return is_symmetric(equations.local)
    graph, species = Graph(), np.arange(equations.structure.count)
    inputs = equations.inputs(graph)
    plain = equations.unroll(graph, inputs)
    # A swap and a rotation generate every permutation.
    orders = (np.concatenate([species[:2][::-1], species[2:]]), np.roll(species, 1))
    if not all(
        _same(equations, plain, order, equations.unroll(graph, _taken(equations, inputs, order))) for order in orders
    ):
        return False
    return audit.agrees(equations, graph, plain, numbers(plain._replace(factors={})), species >= 0)


@functools.lru_cache(maxsize=64)
def reduces_to(equations: TracedEquations, smaller: TracedEquations) -> bool:
    """Whether any few species, with the rest absent, obey the equations of a model that has only them."""
    if smaller.state != equations.state or not is_symmetric(equations):
        return False
    graph, few = Graph(), np.arange(smaller.structure.count)
    present = np.isin(np.arange(equations.structure.count), few)
    inputs = equations.inputs(graph, present)
    whole, part = equations.unroll(graph, inputs), smaller.unroll(graph, _taken(equations, inputs, few))
    return _same(equations, whole, few, part) and audit.agrees(
        equations, graph, whole, numbers(part._replace(factors={})), present
    )
