"""Reports of the results that are not Datasets."""

from __future__ import annotations

from jaxcoexist.analyses.communities.invasion_graph import InvasionGraph
from jaxcoexist.analyses.derivatives.optimize import Design
from jaxcoexist.fitting import Fit
from jaxcoexist.reports import _phrases as phrases
from jaxcoexist.reports._layout import Report, Table, Verbatim
from jaxcoexist.status import Status


def describe(result: object) -> Report:
    if isinstance(result, InvasionGraph):
        return _graph(result)
    if isinstance(result, Design):
        return _design(result)
    if isinstance(result, Fit):
        title, _, *lines = repr(result).splitlines()
        return Report(title, [Verbatim(lines)])
    raise TypeError(
        "report takes the result of an analysis with its attributes, as in jc.report(jc.sweep(model)), but got "
        f"a plain {type(result).__name__}."
    )


def _graph(result: InvasionGraph) -> Report:
    def written(community: frozenset[object]) -> str:
        return "{" + ", ".join(str(label) for label in result.species if label in community) + "}"

    rows = [
        [written(community), str(label), phrases.number(node["rate"][label], node["rate_se"][label])]
        for community, node in sorted(result.graph.nodes.items(), key=lambda item: -len(item[0]))
        for label in result.species
        if label not in community
    ]
    ends = phrases.listed([written(community) for community in result.end_states]) or "none"
    together = {True: "All the species", False: "Not all the species", None: "It is open whether all the species"}
    blocks = [
        f"{together[result.permanent]} persist together ({result.verdict}): {result.reason}.",
        f"End states, which no missing species can invade: {ends}.",
    ]
    title = f"invasion_graph of {len(result.species)} species"
    return Report(title, [*blocks, Table(["residents", "invader", "rate ± standard error"], rows, 2)])


def _design(result: Design) -> Report:
    values = Table(["parameter", "value"], [[name, f"{x:.6g}"] for name, x in result.parameters.items()])
    statuses = [Status(int(code)) for code in result.status]
    rows = [
        [str(label), phrases.number(rate, error), status.name.lower()]
        for label, rate, error, status in zip(result.model.species, result.rate, result.rate_se, statuses, strict=True)
    ]
    advice = [f"{status.name.lower()}: {phrases.ADVICE[status]}" for status in dict.fromkeys(statuses) if status]
    rates = Table(["invader", "rate ± standard error", "status"], rows)
    title = f"optimize of {type(result.model).__name__}: {'success' if result.success else 'no success'}"
    return Report(title, [result.message, values, rates, *(advice or ["Nothing is flagged."])])
