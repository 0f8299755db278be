"""The part of a fit that makes one model: some species, in one treatment, at one value of each covariate."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcoexist.contract.model import Model
from jaxcoexist.declared import REQUIRED, Parameter
from jaxcoexist.fitting._estimate import Estimate, Verdict
from jaxcoexist.fitting._forms import SEED_BANK
from jaxcoexist.fitting._likelihood import Design, Entry
from jaxcoexist.fitting._request import choose_species, entry_name, match
from jaxcoexist.fitting._study import Study, level_name
from jaxcoexist.read._plants import count_column, some

MEANINGS = {
    Verdict.NEVER_SEEN: "never seen together",
    Verdict.NOT_IDENTIFIED: "not identified by the data",
    Verdict.NOT_CONVERGED: "did not converge",
    Verdict.ON_BOUND: "on a bound",
}


class Item(NamedTuple):
    """One entry of one estimate."""

    estimate: Estimate
    place: int
    entry: Entry
    name: str
    neighbor: str | None
    level: str | None

    @property
    def species(self) -> str:
        return self.estimate.problem.species

    @property
    def verdict(self) -> Verdict:
        return self.estimate.verdicts[self.place]

    @property
    def label(self) -> str:
        return self.name if self.level is None else f"{self.name} in {self.level}"


def list_problems(items: Iterable[Item], verdicts: Iterable[Verdict] = MEANINGS, most: int = 6) -> list[str]:
    """A sentence for each kind of problem that these items have."""
    items = list(items)
    labels = {verdict: [item.label for item in items if item.verdict is verdict] for verdict in verdicts}
    return [f"{MEANINGS[v].capitalize()} ({len(x)}): {some(x, most)}." for v, x in labels.items() if x]


@dataclass(frozen=True)
class View:
    study: Study
    #: All of the study's, chosen or not.
    everything: list[Estimate]
    species: list[str]
    level: str | None = None
    covariates: dict[str, float] = dataclasses.field(default_factory=dict)

    def select(self, species: str | Iterable[str] | None, conditions: Mapping[str, Any]) -> View:
        study, level, covariates = self.study, self.level, dict(self.covariates)
        known = [*filter(None, [study.request.by]), *study.centres]
        for name, value in conditions.items():
            if not known:
                raise ValueError(f"No parameter of this fit depends on {name}. Fit with by= or covariate= for that.")
            column = match("treatment or covariate", name, known)
            if column == study.request.by:
                # Punctuation tells treatments apart, as in N and -N.
                level = match(column, level_name(value), study.levels, str.casefold)
            else:
                covariates[column] = _covariate(study, column, value)
        chosen = self.species if species is None else choose_species(species, self.species)
        return View(study, self.everything, chosen, level, covariates)

    @property
    def estimates(self) -> list[Estimate]:
        found = [e for name in self.species for e in self.everything if e.problem.species == name]
        return [e for e in found if self._includes(e.problem.level)]

    def _includes(self, level: int | None) -> bool:
        return level is None or self.level in (None, self.study.levels[level])

    def items(self) -> Iterator[Item]:
        study = self.study
        for estimate in self.estimates:
            for place, entry in enumerate(study.likelihood.entries):
                level = estimate.problem.level if entry.level is None else entry.level
                if self._includes(level):
                    neighbor = None if entry.neighbor is None else study.neighbors[entry.neighbor]
                    name = study.name(estimate.problem.species, entry)
                    yield Item(estimate, place, entry, name, neighbor, None if level is None else study.levels[level])

    def needed(self) -> list[Item]:
        """The items that enter the model."""
        terms = self.study.form.terms
        return [item for item in self.items() if item.entry.term in terms and item.neighbor in (None, *self.species)]

    def setting(self) -> Design:
        """A plant with no neighbours in the chosen conditions."""
        study = self.study
        if study.request.by and self.level is None:
            raise ValueError(
                f"The parameters differ by {study.request.by} ({some(study.levels)}). Choose one, as in "
                f"fit.select({{{study.request.by!r}: {study.levels[0]!r}}}), or pass fit.types to jc.env.year_types."
            )
        plant = dict.fromkeys(map(count_column, study.neighbors), 0.0) | study.centres | self.covariates
        design = study.design(pd.DataFrame([plant]).assign(**{study.request.by or "focal": self.level}))
        return Design(*(np.asarray(part)[0] for part in design))

    def require_values(self) -> None:
        """Refuse to go on unless the data gave every parameter of the model."""
        self.setting()
        lacking = [item for item in self.needed() if not item.verdict.has_value]
        if lacking:
            usable = largest_set_without(self.species, lacking)
            choose = f"Choose species whose parameters are all known, as in fit.select(species={usable}), or fix"
            raise ValueError(
                f"The fit lacks {len(lacking)} of the model's parameters. {' '.join(list_problems(lacking))} "
                f"{choose if usable else 'Add plants, fit a simpler form, or fix'} those parameters at values that "
                f"you can defend, as in jc.fit(..., **{{{lacking[0].name.partition(':')[0]!r}: value}})."
            )

    def parameters(self) -> dict[str, pd.Series | pd.DataFrame]:
        self.require_values()
        for sentence in list_problems(self.needed(), [Verdict.ON_BOUND]):
            where = "The model takes them at the bound, so judge its results by fit.draws."
            warnings.warn(f"{sentence} {where}", stacklevel=3)
        study, setting = self.study, self.setting()
        values = [study.likelihood.values(estimate.vector, setting) for estimate in self.estimates]
        found = {}
        for term in study.form.terms:
            rows = np.array([own[term.name] for own in values])
            found[term.name] = (
                pd.DataFrame(rows, self.species, study.neighbors)[self.species]
                if term.per_neighbor
                else pd.Series(rows, self.species)
            )
        return found

    def seed_bank(self) -> dict[str, pd.Series]:
        """Those of G and s that were given, with NaN for any species that was not."""
        fixed = self.study.request.fixed
        return {
            name: pd.Series({k: fixed.get(entry_name(name, k), fixed.get(name, np.nan)) for k in self.species})
            for name in SEED_BANK
            if any(key.partition("[")[0] == name for key in fixed)
        }

    def model(self, parameters: Mapping[str, Any]) -> Model:
        """``parameters`` may also replace G and s."""
        kind, given = self.study.form.model, {k: x for k, x in self.seed_bank().items() if k not in parameters}
        required = [name for name in SEED_BANK if kind.declarations()[name].default is REQUIRED]
        lacking = [name for name in required if name not in {*given, *parameters}]
        lacking += [entry_name(name, k) for name, values in given.items() for k in values.index[values.isna()]]
        if lacking:
            raise ValueError(
                f"The model needs {some(lacking)}, which seed counts cannot show. Give germination and seed survival "
                "to the fit, as in G=1, s=0 for no seed bank."
            )
        return kind(**parameters, **given, species=self.species)

    def columns(self, estimate: Estimate, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """The model's fitted parameters in each of one species' vectors, by the names that ``over`` takes."""
        values = self.study.likelihood.values(vectors, self.setting())
        return {
            item.name: np.asarray(values[item.entry.term.name])[(..., item.entry.neighbor) if item.neighbor else ...]
            for item in self.needed()
            if item.estimate is estimate and item.entry.covariate is None and item.verdict is not Verdict.FIXED
        }

    def table_of_draws(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """With the columns in the model's order."""
        if not columns:
            raise ValueError("Every parameter of the model is fixed, so there is nothing to draw.")
        names = [
            entry_name(term.name, *labels)
            for term in self.study.form.terms
            for labels in itertools.product(self.species, repeat=1 + term.per_neighbor)
        ]
        table = pd.DataFrame({name: columns[name] for name in names if name in columns})
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="draw"))


def _covariate(study: Study, column: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{column} must be a single number, but got {value!r}.") from None
    Parameter(0).check(column, number)
    low, high = study.plants[column].min(), study.plants[column].max()
    if not low <= number <= high:
        warnings.warn(f"{column} = {number:g} is outside the data, which run from {low:g} to {high:g}.", stacklevel=4)
    return number


def largest_set_without(species: list[str], lacking: list[Item]) -> list[str]:
    """As many of the species as can form a model that needs none of these items."""
    import networkx

    graph = networkx.complete_graph(len(species))
    for item in lacking:
        i, j = species.index(item.species), species.index(item.neighbor or item.species)
        graph.remove_nodes_from([i] * (i == j))
        graph.remove_edges_from([(i, j)])
    return [species[k] for k in sorted(networkx.max_weight_clique(graph, weight=None)[0])]
