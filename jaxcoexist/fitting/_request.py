"""The arguments of ``jc.fit``, checked and put in the plain form in which a fit is saved."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcoexist.contract.species import plain_name
from jaxcoexist.declared import Labelled, Parameter, as_numbers, has_labels, labelled, suggest
from jaxcoexist.env._base import Environment
from jaxcoexist.fitting._forms import SEED_BANK, Form, Scale, Term
from jaxcoexist.fitting._noise import Noise
from jaxcoexist.read._plants import some

Columns = str | Mapping[str, str | Sequence[str]] | None
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Request:
    """The keys of the last three are terms, such as ``alpha``, or their entries, such as ``alpha[oat,rye]``."""

    species: list[str]
    by: str | None
    #: The terms that differ by level. If there are none, the levels are fitted apart.
    varying: list[str]
    covariates: dict[str, list[str]]
    fixed: dict[str, float]
    bounds: dict[str, list[float | None]]
    start: dict[str, float]


def entry_name(term: str, *species: str) -> str:
    return f"{term}[{','.join(species)}]"


def match(kind: str, name: object, known: Iterable[str], plain: Callable[[str], str] = plain_name) -> str:
    """The known name that this one spells, exactly or once both are made ``plain``."""
    known = list(known)
    found = [k for k in known if k == str(name)] or [k for k in known if plain(k) == plain(str(name))]
    if len(found) != 1:
        raise ValueError(f"There is no {kind} {str(name)!r}.{suggest(str(name), known)} Choose from {some(known, 30)}.")
    return found[0]


def choose_species(wanted: str | Iterable[object], known: Iterable[str]) -> list[str]:
    names = [match("focal species", name, known) for name in ([wanted] if isinstance(wanted, str) else wanted)]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"species must be a list of different names, but got {wanted!r}.")
    return names


class Checker:
    """Reads the arguments against the names that the form, the noise and the sheet have."""

    def __init__(self, form: Form, noise: Noise, species: list[str], neighbors: list[str], columns: list[str]) -> None:
        self.form, self.species, self.neighbors, self.columns = form, species, neighbors, columns
        self.terms = {term.name: term for term in (*form.terms, *noise.terms)}
        if len(self.terms) < len(form.terms) + len(noise.terms):
            raise ValueError(f"{noise.name} noise has its own {noise.terms[0].name}; rename the function's parameter.")

    def request(
        self, by: Columns, covariate: Columns, fixed: Mapping[str, Any], bounds: Bounds, start: Mapping[str, float]
    ) -> Request:
        groups = self._columns("by", by)
        columns = {column for names in groups.values() for column in names}
        if len(columns) > 1:
            raise ValueError(f"by takes one column, but got {some(sorted(columns))}. Join them into a new column.")
        covariates = self._columns("covariate", covariate)
        if both := columns & {column for names in covariates.values() for column in names}:
            raise ValueError(f"{both.pop()} is given to both by and covariate. Keep one.")
        values = {key: x for name in sorted(fixed, key=lambda n: "[" in n) for key, x in self._fix(name, fixed[name])}
        return Request(
            self.species,
            next(iter(columns), None),
            [] if isinstance(by, str) else list(groups),
            covariates,
            values,
            {self._key("bounds", name, self.terms): self._bounds(name, pair) for name, pair in bounds.items()},
            {self._key("start", name, self.terms): self._number(name, x) for name, x in start.items()},
        )

    def _columns(self, argument: str, given: Columns) -> dict[str, list[str]]:
        terms = [term.name for term in self.form.terms]
        if not isinstance(given, str | Mapping | None):
            raise TypeError(f"{argument} must be a column's name, or a dict such as {{'Y': 'year'}}, not {given!r}.")
        wanted = dict.fromkeys(terms, given) if isinstance(given, str) else given or {}
        return {
            match(f"parameter for {argument} called", term, terms): [
                match("column", name, self.columns) for name in ([names] if isinstance(names, str) else names)
            ]
            for term, names in wanted.items()
        }

    def _is_pairwise(self, stem: str) -> bool:
        return stem in self.terms and self.terms[stem].per_neighbor

    def _key(self, argument: str, name: str, known: Iterable[str]) -> str:
        parts = re.fullmatch(r"(.+?)\[(.+)\]", name)
        stem, known = parts[1] if parts else name, list(known)
        if stem not in known:
            raise ValueError(f"{argument}: there is no parameter {stem!r}.{suggest(stem, known)} Use {some(known)}.")
        if not parts:
            return stem
        labels = parts[2].split(",") if self._is_pairwise(stem) else [parts[2]]
        if self._is_pairwise(stem) and len(labels) != 2:
            raise ValueError(f"{name} needs a focal species and a neighbour, as in {stem}[{labels[0]},{labels[0]}].")
        return entry_name(stem, *(match("species", label.strip(), self.neighbors) for label in labels))

    def _number(self, name: str, value: Any) -> float:
        stem, number = name.partition("[")[0], as_numbers(name, value)
        if number.ndim:
            raise ValueError(f"{name} must be a single number here, but got {value!r}.")
        positive = self.terms.get(stem, Term(stem)).scale is not Scale.PLAIN
        SEED_BANK.get(stem, Parameter(0, positive=positive)).check(name, number)
        return float(number)

    def _bounds(self, name: str, pair: Any) -> list[float | None]:
        try:
            low, high = pair
            low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        except (TypeError, ValueError):
            raise ValueError(f"The bounds of {name} must be a pair such as (0, None), but got {pair!r}.") from None
        floor = -math.inf if self.terms[name.partition("[")[0]].scale is Scale.PLAIN else 0
        if not max(low, floor) < high:
            raise ValueError(f"The bounds of {name}, {pair!r}, leave no room. To fix it, pass it as a keyword.")
        return [x if math.isfinite(x) else None for x in (low, high)]

    def _fix(self, name: str, value: Any) -> list[tuple[str, float]]:
        key = self._key("fit", name, [*self.terms, *SEED_BANK])
        if isinstance(value, Environment):
            raise ValueError(
                f"Give {name} a number here, and its environment later with fit.model.replace({name}=...)."
            )
        if "[" in key or not (has_labels(value) or np.ndim(value)):
            return [(key, self._number(key, value))]
        entries: list[tuple[tuple[str, ...], Any]] = [((label,), x) for label, x in self._by_species(key, value)]
        if self._is_pairwise(key):
            entries = [((*row, label), x) for row, values in entries for label, x in self._by_species(key, values)]
        named = [(entry_name(key, *labels), labelled(key, x).numbers) for labels, x in entries]
        # A gap is fitted.
        return [(entry, self._number(entry, x)) for entry, x in named if not np.isnan(x).all()]

    def _by_species(self, name: str, value: Any) -> list[tuple[str, Any]]:
        if isinstance(value, Mapping):
            rows = list(value.items())
        else:
            found = labelled(name, value)
            labels = next(filter(None, found.axes), self.species)
            if found.numbers.shape[:1] != (len(labels),):
                raise ValueError(f"{name} must have a value for each of {some(labels)}, or be a dict by species.")
            rows = [(label, Labelled(row, found.axes[1:])) for label, row in zip(labels, found.numbers, strict=True)]
        if name in SEED_BANK:
            # A table of seed banks often covers more species than one sheet. Any that it lacks are named later.
            known = set(map(plain_name, self.neighbors))
            rows = [(label, row) for label, row in rows if plain_name(str(label)) in known]
        return [(match(f"species for {name} called", label, self.neighbors), row) for label, row in rows]
