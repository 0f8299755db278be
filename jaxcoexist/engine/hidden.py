"""Notice that part of an invader is kept in the other state, where it drains away while the species is absent.

Its growth then depends on the ratio of that part to its own density, which the limit of no invader loses.
"""

from __future__ import annotations

import functools

import numpy as np

from jaxcoexist.engine.community import Community
from jaxcoexist.engine.symbolic import audit
from jaxcoexist.engine.symbolic.inert import fed_by
from jaxcoexist.engine.symbolic.tracing import Arguments, TracedEquations

# Shares of the starting density. A guard against 0/0 hides the ratio below it, so several depths are tried.
_DEPTHS = (1e-3, 1e-6, 1e-9)
# Making both ten times as rare changes growth by less than this share of what doubling the one does.
_UNCHANGED = 0.1
_LEAST_EFFECT = 1e-4


def hidden_part(community: Community) -> str:
    """What to tell the model's author, or nothing."""
    equations = community.equations.local or community.equations
    if community.invader is None or not audit.can_call(equations):
        return ""
    if not (name := _in_a_ratio(equations, community.invader)):
        return ""
    structure = equations.structure
    kind = "ContinuousStructuredModel" if structure.continuous else "StructuredModel"
    return (
        f"In {structure.kind.__name__}, a rare species' growth depends on the ratio of {name} to its own density, and "
        f"both vanish when it is absent, so its invasion rate is not defined. If {name} is a part of the species, such "
        f"as a stage, subclass jc.{kind}. If it is the species in another place, use jc.Landscape."
    )


@functools.lru_cache(maxsize=64)
def _in_a_ratio(equations: TracedEquations, invader: int) -> str | None:
    """The name of such a variable."""
    if not equations.state:
        return None
    points, is_invader = audit.points(equations), np.arange(equations.structure.count) == invader
    values = {spec.name: points[spec.name][0].reshape(spec.shape) for spec in equations.structure.specs}
    with_it, without = (fed_by(equations, values, N) for N in (np.ones(len(is_invader)), 1.0 * ~is_invader))
    own = {name: with_it[name] & ~without[name] for name in equations.state}
    usual = {name: np.full(shape, 0.5) for name, shape in equations.state.items()}
    start = audit.call(equations, Arguments(values, np.ones(len(is_invader)), usual)).first_N

    def growth(depth: float, doubled: str | None = None) -> float:
        rare = depth * start[invader]
        state = {name: np.where(own[name], rare * (1 + (name == doubled)), x) for name, x in usual.items()}
        return float(audit.call(equations, Arguments(values, np.where(is_invader, rare, start), state)).growth[invader])

    def is_ratio(name: str, depth: float) -> bool:
        effect = abs(growth(depth / 10, doubled=name) - growth(depth / 10))
        return effect > _LEAST_EFFECT and abs(growth(depth / 10) - growth(depth)) < _UNCHANGED * effect

    return next((name for name in own for depth in _DEPTHS if own[name].any() and is_ratio(name, depth)), None)
