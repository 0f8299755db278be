"""One focal species' parameters as a vector, and its likelihood as a JAX function of that vector."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcoexist.fitting._forms import Form, Term
from jaxcoexist.fitting._noise import Noise, Seeds

Vector = Float[Array, " entry"]


class Design(NamedTuple):
    """What surrounds each plant. Without the first axis, it is one plant."""

    counts: Float[ArrayLike, "*plant neighbor"]
    #: 1 under the plant's treatment or year, and 0 under the others.
    level: Float[ArrayLike, "*plant level"]
    #: Less their means.
    covariates: Float[ArrayLike, "*plant covariate"]


class Sample(NamedTuple):
    """One version of the responses. A weight counts how often a plant was drawn, and is 0 for padding."""

    seeds: Seeds
    weights: Float[ArrayLike, "*sample plant"]


class Entry(NamedTuple):
    """What a place in the vector means. With a covariate, it is the term's slope along that covariate."""

    term: Term
    neighbor: int | None
    level: int | None
    covariate: int | None


@dataclass(frozen=True)
class Likelihood:
    """Everything that a compiled search depends on, apart from the number of plants."""

    form: Form
    noise: Noise
    neighbors: int
    levels: int
    #: The terms that have a value for each level.
    varying: frozenset[str]
    #: Pairs of a term and a covariate on which it depends.
    slopes: tuple[tuple[str, int], ...]

    @functools.cached_property
    def entries(self) -> list[Entry]:
        """The form's entries, and last the noise's."""
        found = []
        for term in (*self.form.terms, *self.noise.terms):
            rows: list[tuple[int | None, int | None]] = [(None, None)]
            if term.name in self.varying:
                rows = [(level, None) for level in range(self.levels)]
            rows += [(None, covariate) for name, covariate in self.slopes if name == term.name]
            neighbors = range(self.neighbors) if term.per_neighbor else [None]
            found += [Entry(term, neighbor, *row) for row in rows for neighbor in neighbors]
        return found

    @property
    def curve(self) -> slice:
        return slice(0, len(self.entries) - len(self.noise.terms))

    @property
    def spread(self) -> slice:
        return slice(self.curve.stop, len(self.entries))

    def values(self, vector: Vector | np.ndarray, plant: Design) -> dict[str, jax.Array]:
        """The form's terms for one plant. In NumPy, ``vector`` may have further axes in front."""
        library, values = np if isinstance(vector, np.ndarray) else jnp, {}
        for term in self.form.terms:
            places = [k for k, entry in enumerate(self.entries) if entry.term is term]
            width = self.neighbors if term.per_neighbor else 1
            parts = [vector[..., k : k + width] for k in places[::width]]
            loads = [self.load(self.entries[k], plant) for k in places[::width]]
            total = term.scale.natural(sum(part * load for part, load in zip(parts, loads, strict=True)), library)
            values[term.name] = total if term.per_neighbor else total[..., 0]
        return values

    @staticmethod
    def load(entry: Entry, plant: Design) -> ArrayLike:
        """What multiplies an entry in its term's working value."""
        if entry.covariate is not None:
            return plant.covariates[..., entry.covariate]  # type: ignore[index]
        return 1.0 if entry.level is None else plant.level[..., entry.level]  # type: ignore[index]

    def log_mean(self, vector: Vector, plant: Design) -> Float[Array, ""]:
        return self.form.log_seeds(plant.counts, **self.values(vector, plant))

    def cost(self, vector: Vector, design: Design, sample: Sample) -> Float[Array, ""]:
        """Minus the log-likelihood, without its constant."""
        log_means = jax.vmap(self.log_mean, (None, 0))(vector, design)
        return -jnp.sum(sample.weights * self.noise.log_density(sample.seeds, log_means, vector[self.spread]))

    def means(self, vector: np.ndarray, design: Design) -> np.ndarray:
        with jax.enable_x64(True):
            return np.exp(_log_means(self, vector, design))


@functools.partial(jax.jit, static_argnums=0)
def _log_means(likelihood: Likelihood, vector: Vector, design: Design) -> Float[Array, " plant"]:
    return jax.vmap(likelihood.log_mean, (None, 0))(vector, design)


@dataclass(frozen=True)
class Problem:
    """The plants that are fitted together: one focal species, in one level if no parameter spans the levels."""

    likelihood: Likelihood
    species: str
    level: int | None
    #: The plants' positions in the study. ``design`` and ``seeds`` go on past them with padding.
    rows: np.ndarray
    design: Design
    seeds: np.ndarray
    #: By entry, on the working scale. ``fixed`` is NaN where the user gave no value.
    low: np.ndarray
    high: np.ndarray
    fixed: np.ndarray
    #: By entry: how many plants bear on it.
    seen: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.fixed) & (self.seen > 0)

    @property
    def weights(self) -> np.ndarray:
        return (np.arange(len(self.seeds)) < len(self.rows)).astype(float)

    def repeated(self, times: int) -> Sample:
        return Sample(Seeds.of(np.tile(self.seeds, (times, 1))), np.tile(self.weights, (times, 1)))
