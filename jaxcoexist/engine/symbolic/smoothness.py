"""Whether an invader's growth could hide a narrow feature between two values of one of its own parameters.

No sample of values or of years can show that it does not: a spike may come in one year of a thousand. The equations
can. A spike or a window needs a threshold, or two bends that act on each other, as in exp(-x²) or x⁸⁰ (1 - x)⁸⁰. Short
polynomials and sums of single bends, such as exp(-a P) or 1/(1 + α N), have tails that reach any value nearby.
"""

from __future__ import annotations

import functools
import math
from enum import IntEnum

import numpy as np

from jaxcoexist.contract.landscape import scale_of
from jaxcoexist.engine.symbolic.dependence import dependence
from jaxcoexist.engine.symbolic.graph import Graph, Node
from jaxcoexist.engine.symbolic.tracing import TracedEquations

_LINEAR = frozenset({"add", "sub", "neg", "stop_gradient"})
_ONE_WAY_BENDS = frozenset({"exp", "expm1", "exp2", "log", "log1p", "sqrt", "rsqrt", "cbrt"})
_POWERS = frozenset({"square", "pow", "integer_pow"})


class _Shape(IntEnum):
    """Of a node, as a function of the parameter."""

    CONSTANT = 0
    STRAIGHT = 1
    MONOTONE = 2
    BENT = 3
    ANY = 4

    def bent(self, into: _Shape) -> _Shape:
        return {_Shape.CONSTANT: self, _Shape.STRAIGHT: into}.get(self, _Shape.ANY)


def _sum(terms: list[_Shape]) -> _Shape:
    return max(*terms, _Shape.BENT) if sum(map(bool, terms)) > 1 and max(terms) > _Shape.STRAIGHT else max(terms)


def _product(factors: list[_Shape]) -> _Shape:
    if sum(x > _Shape.STRAIGHT for x in factors) > 1:
        return _Shape.ANY
    return max(*factors, _Shape.BENT) if sum(map(bool, factors)) > 1 else max(factors)


def _marks_failure(graph: Graph, choice: Node, shapes: dict[int, _Shape]) -> bool:
    """Whether it chooses NaN on one side of some value. The node at that end of the axis then shows it."""
    test, *cases = (graph.nodes[x] for x in choice.arguments)
    is_one_sided = (
        test.operation in ("lt", "le", "gt", "ge") and _sum([shapes[x] for x in test.arguments]) < _Shape.BENT
    )
    return is_one_sided and any(x.operation == "constant" and math.isnan(x.detail[0]) for x in cases)


def _shape(graph: Graph, node: Node, shapes: dict[int, _Shape]) -> _Shape:
    if not any(operands := [shapes[x] for x in node.arguments]):
        return _Shape.CONSTANT
    if node.operation in _LINEAR:
        return _sum(operands)
    if node.operation == "mul":
        return _product(operands)
    if node.operation == "div":
        return _product([operands[0], operands[1].bent(_Shape.MONOTONE)])
    if node.operation in _ONE_WAY_BENDS | _POWERS and sum(map(bool, operands)) == 1:
        return max(operands).bent(_Shape.BENT if node.operation in _POWERS else _Shape.MONOTONE)
    # A choice that the parameter makes is a threshold, unless it only marks a failure.
    if node.operation == "select_n" and (not operands[0] or _marks_failure(graph, node, shapes)):
        return max(operands[1:])
    return _Shape.ANY


@functools.lru_cache(maxsize=256)
def is_smooth_in(equations: TracedEquations, present: tuple[bool, ...], invader: int, leaf: str) -> bool:
    """In any entries of a leaf that the residents do not feel."""
    name, _, field = leaf.partition(".")
    if (local := equations.local) is not None:
        # What is left is dispersal, which only mixes the patches.
        names = [spec.name for spec in local.structure.specs if name in (spec.name, scale_of(spec.name))]
        return all(is_smooth_in(local, present, invader, ".".join(filter(None, (x, field)))) for x in names)
    graph, felt = Graph(), dependence(equations, present, invader).trajectory
    growth = int(equations.unroll(graph, equations.inputs(graph, np.array(present))).growth[invader])
    shapes: dict[int, _Shape] = {}
    for number in graph.ancestors([growth]):
        node = graph.nodes[number]
        if node.operation == "input" and node.detail[0] == name and node.detail not in felt:
            # An environment bends its fields, as a lognormal does its mean.
            shapes[number] = _Shape.MONOTONE if field else _Shape.STRAIGHT
        else:
            shapes[number] = _shape(graph, node, shapes)
    return shapes[growth] < _Shape.ANY
