"""The invasion graph of Hofbauer and Schreiber (2022)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import networkx as nx
import numpy as np

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.communities.other_state import with_other_state
from jaxcoexist.analyses.communities.permanence import Signs, Verdict, decide
from jaxcoexist.analyses.communities.subcommunities import Subcommunities, survey
from jaxcoexist.contract.model import Model
from jaxcoexist.engine import Settings, check_life_cycle
from jaxcoexist.grid.axes import Over
from jaxcoexist.grid.progress import bar
from jaxcoexist.grid.run import Options, choose_settings, run, takes_options
from jaxcoexist.grid.tiles import Analysis, Arrays, Tile, Variable, status_variable
from jaxcoexist.status import Status

MOST_SPECIES = 13
_ANSWERS = ["no", "yes", "undetermined", "not_computed"]


@dataclass(frozen=True)
class InvasionGraph:
    """Communities are frozensets of species labels. Each node has the dicts ``rate`` and ``rate_se``."""

    graph: nx.DiGraph
    species: tuple[Hashable, ...]
    #: None, for undetermined, if a sign is within its error.
    acyclic: bool | None
    #: Whether all the species persist together. None, for undetermined, if ``reason`` says so.
    permanent: bool | None
    #: The attracting communities that no missing species can invade.
    end_states: list[frozenset[Hashable]]
    reason: str

    @property
    def verdict(self) -> str:
        return {True: "permanent", False: "not permanent", None: "undetermined"}[self.permanent]

    def __repr__(self) -> str:
        ends = ", ".join(_written(community, self.species) for community in self.end_states) or "none"
        return (
            f"InvasionGraph({self.verdict}: {self.reason}; {len(self.graph)} communities, "
            f"{self.graph.number_of_edges()} edges; end states: {ends})"
        )


def _written(community: frozenset[Hashable], species: tuple[Hashable, ...]) -> str:
    return "{" + ", ".join(str(label) for label in species if label in community) + "}"


def build(found: Subcommunities, species: tuple[Hashable, ...]) -> InvasionGraph:
    signs = Signs.of(found)
    nodes = [frozenset(label for j, label in enumerate(species) if vertex >> j & 1) for vertex in signs.vertices]
    graph = nx.DiGraph()
    for node, vertex in zip(nodes, signs.vertices, strict=True):
        rate, error = (np.where(found.members[vertex], 0, x[vertex]).tolist() for x in (found.rate, found.rate_se))
        graph.add_node(node, rate=dict(zip(species, rate, strict=True)), rate_se=dict(zip(species, error, strict=True)))
    graph.add_edges_from((nodes[source], nodes[target]) for source, target in signs.edges())
    has_cycle = not nx.is_directed_acyclic_graph(graph)
    attracting = (found.attracts & ~(found.crashes & has_cycle))[signs.vertices]
    verdict = decide(found, species, needed=len(species))
    return InvasionGraph(
        graph=graph,
        species=species,
        acyclic=None if signs.unclear.any() and not has_cycle else not has_cycle,
        permanent=verdict.permanent,
        end_states=[nodes[k] for k in np.flatnonzero(signs.closed & attracting)],
        reason=verdict.reason,
    )


def _examined(model: Model, settings: Settings) -> tuple[InvasionGraph, Subcommunities]:
    found = survey(model, settings)
    graph = build(found, model.species)
    verdict = with_other_state(model, Verdict(graph.permanent, graph.reason), settings, most=MOST_SPECIES)
    return replace(graph, permanent=verdict.permanent, reason=verdict.reason), found


def _graph_tile(tile: Tile) -> Arrays:
    species = tile.model.species
    results = {name: np.zeros(tile.shape, int) for name in ("permanent", "acyclic", "end_states", "status")}
    results["in_end_state"] = np.zeros((*tile.shape, len(species)), int)
    for cell in np.ndindex(tile.shape):
        values = {key: np.broadcast_to(value, tile.shape)[cell] for key, value in tile.values.items()}
        graph, found = _examined(selection.model_at(tile.model, values), tile.settings)
        for name in ("permanent", "acyclic"):
            results[name][cell] = 2 if getattr(graph, name) is None else getattr(graph, name)
        results["end_states"][cell] = len(graph.end_states)
        results["in_end_state"][cell] = [any(label in end for end in graph.end_states) for label in species]
        failures = found.status[~found.persists & np.isin(found.status, (Status.UNBOUNDED, Status.NOT_FINITE))]
        results["status"][cell] = failures.max(initial=0)
    return results


@takes_options
def invasion_graph(model: Model, over: Over = None, **options: Unpack[Options]) -> Any:
    """Which communities can persist, which lead to which, and whether all the species persist together.

    The result has ``graph`` (networkx), ``acyclic``, ``permanent``, ``end_states`` and a ``reason``.
    ``permanent`` is None, and ``verdict`` "undetermined", where a sign is within error, or the graph has a cycle
    that Hofbauer's criterion does not decide. A permanent community must also outlast the loss of any other population.
    With ``over`` or ``store``, the answers for each cell come as a Dataset instead. The limit is 13
    species, since every subset is simulated.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[5, 5, 2], s=0, alpha=[[1, 0.5, 0], [0.5, 1, 0], [1, 1, 1]])
    >>> jc.invasion_graph(model).end_states
    [frozenset({1, 2})]
    """
    count = len(selection.invaders_of(model, None)[0])
    if count > MOST_SPECIES:
        raise ValueError(
            f"An invasion graph of {count} species has 2^{count} subcommunities, and the limit is "
            f"{MOST_SPECIES} species. Choose fewer, or study the pairs with jc.sweep_pairs."
        )
    if over is None and options.get("store") is None and options.get("client") is None:
        check_life_cycle(model)
        with bar("invasion_graph", 1, "graphs", options.get("progress")) as shown:
            graph, _ = _examined(model, choose_settings(model, options))
            shown.update()
        return graph
    variables = {
        "permanent": Variable((), "whether all the species persist together", np.int8, _ANSWERS),
        "acyclic": Variable((), "whether the invasion graph has no cycle", np.int8, _ANSWERS),
        "end_states": Variable((), "number of end states", np.int16),
        "in_end_state": Variable(("species",), "whether the species is in some end state", np.int8, _ANSWERS),
        "status": status_variable(),
    }
    analysis = Analysis("invasion_graph", _graph_tile, variables, {"species": list(model.species)}, weight=2**12)
    return run(analysis, model, over, options)
