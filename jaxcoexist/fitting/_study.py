"""A sheet of plants and what to fit to it, cut into problems that share no parameter."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxcoexist.fitting._forms import YIELDS, Form, Scale
from jaxcoexist.fitting._likelihood import Design, Entry, Likelihood, Problem
from jaxcoexist.fitting._noise import LogNormal, Noise
from jaxcoexist.fitting._request import Request, entry_name
from jaxcoexist.read._plants import count_column, some

Value = TypeVar("Value")
# Every problem is padded to one multiple of this many plants, so that they all share a compilation.
_PADDING = 32


def neighbors_of(plants: pd.DataFrame) -> list[str]:
    """Every kind of neighbour, which includes any focal species that was never one."""
    if not isinstance(plants, pd.DataFrame):
        raise TypeError(f"fit needs the table that jc.read.plants gives, but got {type(plants).__name__}.")
    counted = [name[2:-1] for name in map(str, plants.columns) if name == count_column(name[2:-1])]
    if not (counted and {"focal", "response"} <= set(plants.columns) and len(plants) and plants.columns.is_unique):
        raise ValueError(
            "The plants need at least one row, and one column each of focal, response and N[name] for every "
            f"neighbour, as jc.read.plants gives. They have {len(plants)} rows and {some(plants.columns)}."
        )
    _refuse_rows(plants, plants["focal"].isna().to_numpy(), "focal is missing", "Fill it in, or drop them.")
    return list(dict.fromkeys([*counted, *map(str, plants["focal"])]))


def level_name(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _refuse_rows(plants: pd.DataFrame, wrong: np.ndarray, problem: str, cure: str) -> None:
    if wrong.any():
        rows = "row" if wrong.sum() == 1 else f"{wrong.sum()} rows:"
        raise ValueError(f"{problem} in {rows} {some(plants.index[wrong])}. {cure}")


def _numbers(plants: pd.DataFrame, column: str, low: float = -math.inf) -> np.ndarray:
    values = pd.to_numeric(plants[column], errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse_rows(plants, ~np.isfinite(values), f"{column} is not a number", "Correct it, or drop those plants.")
    _refuse_rows(plants, values < low, f"{column} is negative", "Correct it, or drop those plants.")
    return values


def needed_columns(plants: pd.DataFrame, request: Request, noise: Noise) -> pd.DataFrame:
    """A checked copy of the rows and columns that the fit uses."""
    neighbors = neighbors_of(plants)
    plants = plants[plants["focal"].astype(str).isin(request.species).to_numpy()]
    data: dict[str, Any] = {"focal": list(map(str, plants["focal"])), "response": _numbers(plants, "response", 0)}
    for column in map(count_column, neighbors):
        data[column] = _numbers(plants, column, 0) if column in plants else np.zeros(len(plants))
    if request.by:
        missing = plants[request.by].isna().to_numpy()
        _refuse_rows(plants, missing, f"{request.by} is missing", "Fill it in, or drop those plants.")
        data[request.by] = list(map(level_name, plants[request.by]))
    data |= {column: _numbers(plants, column) for columns in request.covariates.values() for column in columns}
    if isinstance(noise, LogNormal):
        cure = "Use noise='negative_binomial', which allows zeros. Dropping them would overstate the seeds."
        _refuse_rows(plants, np.equal(data["response"], 0), "Lognormal noise cannot give the zero seeds", cure)
    kept = pd.DataFrame(data, plants.index)
    kept.attrs["response"] = plants.attrs.get("response", "response")
    return kept


@dataclass(frozen=True)
class Study:
    form: Form
    noise: Noise
    plants: pd.DataFrame
    request: Request

    @functools.cached_property
    def neighbors(self) -> list[str]:
        return neighbors_of(self.plants)

    @functools.cached_property
    def levels(self) -> list[str]:
        """The treatments or years, with numbers in their order and words as they first come."""
        names = list(dict.fromkeys(self.plants[self.request.by])) if self.request.by else []
        return sorted(names, key=int) if all(map(str.isdecimal, names)) else names

    @functools.cached_property
    def centres(self) -> dict[str, float]:
        """Each covariate's mean, which is where the terms that depend on it are reported."""
        return {name: float(self.plants[name].mean()) for names in self.request.covariates.values() for name in names}

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        order, request = list(self.centres), self.request
        slopes = tuple((term, order.index(name)) for term, names in request.covariates.items() for name in names)
        levels = len(self.levels) if request.varying else 0
        return Likelihood(self.form, self.noise, len(self.neighbors), levels, frozenset(request.varying), slopes)

    def design(self, plants: pd.DataFrame) -> Design:
        level = np.zeros((len(plants), self.likelihood.levels))
        for k in range(self.likelihood.levels):
            level[:, k] = plants[self.request.by] == self.levels[k]
        covariates = plants[list(self.centres)].to_numpy(float) - list(self.centres.values())
        return Design(plants[list(map(count_column, self.neighbors))].to_numpy(float), level, covariates)

    @functools.cached_property
    def problems(self) -> list[Problem]:
        apart = bool(self.request.by) and not self.request.varying
        groups = {}
        for species in self.request.species:
            for level in range(len(self.levels)) if apart else [None]:
                own = True if level is None else self.plants[self.request.by] == self.levels[level]
                groups[species, level] = np.flatnonzero((self.plants["focal"] == species) & own)
        size = _PADDING * math.ceil(max(map(len, groups.values())) / _PADDING)
        return [self._problem(species, level, rows, size) for (species, level), rows in groups.items()]

    def _problem(self, species: str, level: int | None, rows: np.ndarray, size: int) -> Problem:
        plants = self.plants.iloc[np.resize(rows, size)]
        design, entries = self.design(plants), self.likelihood.entries
        real = jax.tree.map(lambda array: array[: len(rows)], design)
        low, high = np.transpose([self._bounds(species, entry) for entry in entries])
        fixed = np.array([self._working(self.request.fixed, species, entry) for entry in entries])
        seen = np.array([_plants_that_bear_on(entry, real) for entry in entries])
        seeds = plants["response"].to_numpy(float)
        return Problem(self.likelihood, species, level, rows, design, seeds, low, high, fixed, seen)

    def name(self, species: str, entry: Entry) -> str:
        """As R writes an interaction, a slope is ``Y[oat]:rain``."""
        name = entry_name(
            entry.term.name, species, *([] if entry.neighbor is None else [self.neighbors[entry.neighbor]])
        )
        return name if entry.covariate is None else f"{name}:{list(self.centres)[entry.covariate]}"

    def _setting(self, settings: Mapping[str, Value], species: str, entry: Entry) -> Value | None:
        return settings.get(self.name(species, entry._replace(covariate=None)), settings.get(entry.term.name))

    def _working(self, settings: Mapping[str, float], species: str, entry: Entry) -> float:
        """A value that the user gave, or NaN. It leaves the term no slope."""
        value = self._setting(settings, species, entry)
        return math.nan if value is None else float(entry.term.scale.working(value)) if entry.covariate is None else 0

    def _bounds(self, species: str, entry: Entry) -> list[float]:
        term = entry.term
        if entry.covariate is not None:
            return [-math.inf, math.inf]
        low, high = self._setting(self.request.bounds, species, entry) or (term.low, term.high)
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if term in self.noise.terms:
            low, high = max(low, term.low), min(high, term.high)
        return sorted(term.scale.working([low if term.scale is Scale.PLAIN else max(low, 0.0), high]))

    def starts(self, problem: Problem, count: int) -> np.ndarray:
        """Starting points from weak competition to strong, each with the yield that would explain the seeds."""
        plants = len(problem.rows)
        seeds, crowd = problem.seeds[:plants], np.sum(problem.design.counts, 1)[:plants]
        typical = crowd[crowd > 0].mean() if crowd.any() else 1.0
        strength, random = np.geomspace(0.01, 3, count), np.random.default_rng(0)
        columns = []
        for entry in self.likelihood.entries:
            term, given = entry.term, self._working(self.request.start, problem.species, entry)
            if term.start is not None:
                guess = np.full(count, term.start)
            elif term.per_neighbor:
                guess = strength / typical
            elif term.name in YIELDS:
                guess = (seeds.mean() or 1.0) * (1 + strength)
            else:
                guess = random.lognormal(0, 1, count) * (np.arange(count) > 0) + (np.arange(count) == 0)
            guess = term.scale.working(guess) * (entry.covariate is None)
            # A user's start replaces half of the guesses, so that a poor one cannot spoil the fit.
            columns.append(np.where((np.arange(count) % 2 == 0) & ~np.isnan(given), given, guess))
        guesses = np.clip(np.transpose(columns), problem.low, problem.high)
        return np.where(np.isnan(problem.fixed), guesses, problem.fixed)


def _plants_that_bear_on(entry: Entry, design: Design) -> int:
    counts, level = np.asarray(design.counts), np.asarray(design.level)
    bears = np.ones(len(counts), bool) if entry.neighbor is None else counts[:, entry.neighbor] > 0
    return int(np.sum(bears if entry.level is None else bears & (level[:, entry.level] > 0)))
