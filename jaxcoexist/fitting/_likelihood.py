"""One focal species' parameters as a vector, and what they predict for one plant."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcoexist._compat import quick_compiling
from jaxcoexist.engine import devices
from jaxcoexist.fitting._forms import Form
from jaxcoexist.fitting._noise import Noise, Seeds
from jaxcoexist.fitting._terms import SD, ZEROS, Numbers, Term

Vector = Float[Array, " entry"]
Scalar = Float[Array, ""]
Result = TypeVar("Result")


class Design(NamedTuple):
    """What surrounds each plant. Without the first axis, it is one plant."""

    counts: Float[np.ndarray, "*plant neighbor"]
    #: 1 under the plant's treatment or year, and 0 under the others.
    level: Float[np.ndarray, "*plant level"]
    #: Less their means.
    covariates: Float[np.ndarray, "*plant covariate"]
    #: For each input of the form, a column's value or a neighbour's position.
    inputs: Float[np.ndarray, "*plant input"]
    log_offset: Float[np.ndarray, "*plant"]
    #: Plants with the same number share a random effect.
    group: Int[np.ndarray, "*plant"]


class Sample(NamedTuple):
    """One version of the responses. A weight counts how often a plant was drawn, and is 0 for padding."""

    seeds: Seeds
    weights: Float[np.ndarray, "*sample plant"]


class Entry(NamedTuple):
    """What a place in the vector means. With a covariate, it is the term's slope along that covariate."""

    term: Term
    neighbor: int | None
    level: int | None
    covariate: int | None


class Effect(NamedTuple):
    """A random effect, which is normal and is added to a term or to its log."""

    term: str
    on_log: bool
    #: With padding.
    groups: int
    #: Of the quadrature.
    nodes: int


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
    #: The form's inputs that are counts of neighbours.
    counted: frozenset[str]
    zeros: bool
    effect: Effect | None

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.form.terms, *self.noise.terms, *[ZEROS] * self.zeros, *[SD] * bool(self.effect))

    @functools.cached_property
    def entries(self) -> list[Entry]:
        """In the order of the terms."""
        found = []
        for term in self.terms:
            rows: list[tuple[int | None, int | None]] = [(None, None)]
            if term.name in self.varying:
                rows = [(level, None) for level in range(self.levels)]
            rows += [(None, covariate) for name, covariate in self.slopes if name == term.name]
            neighbors = range(self.neighbors) if term.per_neighbor else [None]
            found += [Entry(term, neighbor, *row) for row in rows for neighbor in neighbors]
        return found

    def among(self, *terms: Term) -> np.ndarray:
        """Which entries belong to these terms."""
        return np.array([entry.term in terms for entry in self.entries])

    @property
    def curve(self) -> slice:
        """The form's entries, which come first."""
        return slice(0, int(self.among(*self.form.terms).sum()))

    def working(self, term: Term, vector: Numbers, plant: Design) -> Numbers:
        """A term's working value for one plant. In NumPy, either argument may have further axes in front."""
        width = self.neighbors if term.per_neighbor else 1
        places = np.flatnonzero(self.among(term))[::width].tolist()
        parts = [(self.entries[k], vector[..., k : k + width] * _load(self.entries[k], plant)) for k in places]
        (_, total), *others = parts
        for entry, part in others:
            # A covariate multiplies the odds, which makes the logit linear in it.
            multiplies = term is ZEROS and entry.covariate is not None
            total = total * (np if isinstance(vector, np.ndarray) else jnp).exp(part) if multiplies else total + part
        return total if term.per_neighbor else total[..., 0]

    def natural(self, term: Term, vector: Numbers, plant: Design) -> Numbers:
        return term.scale.natural(self.working(term, vector, plant))

    def spread(self, vector: Numbers, plant: Design) -> Numbers:
        """The noise's own parameter, or 0 if it has none."""
        return self.working(self.noise.terms[0], vector, plant) if self.noise.terms else 0 * vector[..., 0]

    def share_of_zeros(self, vector: np.ndarray, plant: Design) -> np.ndarray:
        return self.natural(ZEROS, vector, plant) if self.zeros else 0 * vector[..., 0]

    def log_mean(self, vector: Vector, plant: Design, effect: Scalar | float = 0.0) -> Scalar:
        """The log of the curve, which leaves out any extra zeros."""
        values = {term.name: self.natural(term, vector, plant) for term in self.form.terms}
        for k, name in enumerate(self.form.inputs):
            given = jnp.asarray(plant.inputs[k])
            values[name] = plant.counts @ (jnp.arange(self.neighbors) == given) if name in self.counted else given
        if self.effect and not self.effect_scales_seeds:
            value = values[self.effect.term]
            values[self.effect.term], effect = value * jnp.exp(effect) if self.effect.on_log else value + effect, 0.0
        return self.form.log_seeds(plant.counts, **values) + plant.log_offset + effect

    @property
    def effect_scales_seeds(self) -> bool:
        """Whether there is a random effect that is known only to multiply the seeds."""
        return bool(self.effect and self.form.model and self.effect.term == "Y")

    def log_density(self, vector: Vector, plant: Design, seeds: Seeds, log_mean: Scalar) -> Scalar:
        """Without its constant."""
        density = self.noise.log_density(seeds, log_mean, self.spread(vector, plant))
        return self.noise.with_zeros(seeds, density, self.working(ZEROS, vector, plant)) if self.zeros else density

    def compiled(self, kernel: Callable[..., Result]) -> Callable[..., Result]:
        """A function whose first argument is a likelihood, compiled for this one."""
        if (kernel, self) not in self.form.compiled:
            own = functools.partial(kernel, self)
            self.form.compiled[kernel, self] = jax.jit(own, compiler_options=quick_compiling())
        return cast(Callable[..., Result], self.form.compiled[kernel, self])

    def means(self, vector: np.ndarray, design: Design, effects: np.ndarray | None = None) -> np.ndarray:
        """The curve for each plant, given the random effect of each."""
        effects = np.zeros(len(design.counts)) if effects is None else effects
        with devices.on_host():
            return np.exp(self.compiled(_log_means)(vector, design, effects))


def _load(entry: Entry, plant: Design) -> np.ndarray | float:
    """What multiplies an entry in its term's working value."""
    if entry.covariate is not None:
        return plant.covariates[..., entry.covariate, None]
    return 1.0 if entry.level is None else plant.level[..., entry.level, None]


def _log_means(likelihood: Likelihood, vector: Vector, design: Design, effects: jax.Array) -> Float[Array, " plant"]:
    return jax.vmap(likelihood.log_mean, (None, 0, 0))(vector, design, effects)


def take(batch: Result, chosen: np.ndarray | list[int] | slice | int) -> Result:
    return jax.tree.map(lambda array: array[chosen], batch)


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

    @property
    def groups(self) -> int:
        """How many random effects there are."""
        return int(self.design.group.max(initial=-1)) + 1

    def idle_slopes(self, vectors: np.ndarray) -> np.ndarray:
        """The slopes of extra zeros where there are none, which change nothing and so cannot be found."""
        zeros = self.likelihood.among(ZEROS)
        slopes = zeros & [entry.covariate is not None for entry in self.likelihood.entries]
        return slopes & (vectors == self.low)[..., zeros & ~slopes].all(-1, keepdims=True)

    def repeated(self, times: int) -> Sample:
        return Sample(Seeds.of(np.tile(self.seeds, (times, 1))), np.tile(self.weights, (times, 1)))
