"""Whether species persist together, from the rates at which they invade every community that lacks one."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcoexist.analyses.communities.subcommunities import Subcommunities
from jaxcoexist.analyses.rates import outcomes
from jaxcoexist.status import Status

# The linear programme takes a rate that is infinite as this large, and a least sum below this as none.
_HUGE, _ROUNDING = 1e6, 1e-9


class Verdict(NamedTuple):
    #: None for undetermined.
    permanent: bool | None
    reason: str


class Signs(NamedTuple):
    """For each community that persists: its members, and who can and cannot invade it, each as the bits of a number."""

    vertices: Int[np.ndarray, " vertex"]
    gains: Int[np.ndarray, " vertex"]
    losses: Int[np.ndarray, " vertex"]
    everyone: int

    @classmethod
    def of(cls, found: Subcommunities) -> Signs:
        vertices, bits = np.flatnonzero(found.persists), 1 << np.arange(found.members.shape[1])
        signs = np.where(found.members, 0, outcomes.signs(found.rate, found.rate_se))[vertices]
        return cls(vertices, (signs > 0) @ bits, (signs < 0) @ bits, int(bits.sum()))

    @property
    def closed(self) -> Bool[np.ndarray, " vertex"]:
        return (self.vertices | self.losses) == self.everyone

    @property
    def unclear(self) -> Bool[np.ndarray, " vertex"]:
        return (self.vertices | self.gains | self.losses) != self.everyone

    def edges(self) -> Iterator[tuple[int, int]]:
        """Between places in ``vertices``."""
        for place, (source, gains) in enumerate(zip(self.vertices, self.gains, strict=True)):
            reached = ((self.vertices & ~source & ~gains) == 0) & ((source & ~self.vertices & ~self.losses) == 0)
            yield from ((place, target) for target in np.flatnonzero(reached).tolist() if target != place)


def _doubt(found: Subcommunities, signs: Signs, subsets: np.ndarray) -> tuple[int, str] | None:
    """A subset whose fate is unclear, which could hide a community that cannot be invaded."""
    for subset in subsets.tolist():
        if found.status[subset] in (Status.UNBOUNDED, Status.NOT_FINITE):
            return subset, "grows without bound or is not finite"
        # A subset that does not persist should collapse onto exactly one smaller community.
        rests = (((signs.vertices & ~subset) == 0) & ((signs.gains & subset) == 0)).sum()
        if rests == 0:
            return subset, "had not settled; raise steps and burn_in"
        if rests > 1:
            return subset, "has alternative outcomes, and the unstable state between them was not found"
    return None


def _has_weights(rates: Float[np.ndarray, "community species"]) -> bool:
    """Hofbauer's criterion: whether some positive weights make the sum of the rates positive in every community."""
    from scipy.optimize import linprog

    count, species = rates.shape
    if not count or not (rates > -np.inf).all():
        return False
    # The unknowns are the weights, which sum to 1, and the least of the sums.
    best = linprog(
        c=[*np.zeros(species), -1],
        A_ub=np.column_stack([-np.minimum(rates, _HUGE), np.ones(count)]),
        b_ub=np.zeros(count),
        A_eq=[[*np.ones(species), 0]],
        b_eq=[1],
        bounds=[*[(0, None)] * species, (None, None)],
    )
    return bool(best.success and -best.fun > _ROUNDING)


def _on_a_cycle(found: Subcommunities, signs: Signs, needed: int) -> Verdict:
    rate, margin = (np.where(found.members, 0, x)[signs.vertices] for x in (found.rate, 2 * found.rate_se))
    least, most, bits = rate - margin, rate + margin, 2**needed - 1
    lacks_one, proper = (signs.vertices & bits) != bits, signs.vertices != signs.everyone
    if _has_weights(least[lacks_one, :needed]) or _has_weights(least[proper]):
        return Verdict(True, "the graph has a cycle, which repels by Hofbauer's criterion")
    if (lacks_one == proper).all() and _has_weights(-most[proper & (signs.vertices != 0)]):
        return Verdict(False, "the graph has a cycle, which attracts by Hofbauer's criterion")
    return Verdict(None, "the graph has a cycle, which Hofbauer's criterion does not decide")


def decide(found: Subcommunities, labels: Sequence[Hashable], *, needed: int) -> Verdict:
    """Whether the first ``needed`` members persist together. Any others may be lost."""

    def written(subset: int) -> str:
        return "{" + ", ".join(str(label) for j, label in enumerate(labels) if subset >> j & 1) + "}"

    if (found.status == Status.ALTERNATIVE_ATTRACTORS).any():
        return Verdict(None, "the rates depend on a total that the start decides")
    signs, bits = Signs.of(found), 2**needed - 1
    lacks_one = (signs.vertices & bits) != bits
    if len(blocked := signs.vertices[signs.closed & lacks_one]):
        return Verdict(False, f"no missing species can invade {written(blocked[0])}")
    if len(unclear := signs.vertices[signs.unclear & lacks_one]):
        return Verdict(None, f"a rate of invasion into {written(unclear[0])} is within its error of zero")
    graph = nx.DiGraph(edge for edge in signs.edges() if lacks_one[list(edge)].all())
    verdict = Verdict(True, "every proper subcommunity can be invaded")
    verdict = verdict if nx.is_directed_acyclic_graph(graph) else _on_a_cycle(found, signs, needed)
    # The fate of the whole community follows from that of its parts, unless it runs away.
    subsets, failed = np.arange(len(found.persists)), np.isin(found.status, (Status.UNBOUNDED, Status.NOT_FINITE))
    doubt = _doubt(found, signs, subsets[~found.persists & (((subsets & bits) != bits) | failed)])
    return Verdict(None, f"{written(doubt[0])} {doubt[1]}") if doubt and verdict.permanent is not None else verdict
