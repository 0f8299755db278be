"""A model of annual plants with a seed bank, whose seedlings set the seeds that fitted forms give."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.declared import Parameter, per_species, shared
from jaxcoexist.fitting._forms import Function
from jaxcoexist.fitting._terms import SD, Scale, Term

# Enough to average a lognormal effect whose standard deviation is 3 to one part in a million.
_NODES = 21


class Curve(NamedTuple):
    """One form, and the positions in the model of the species that have it."""

    seeds: Function
    terms: tuple[Term, ...]
    members: tuple[int, ...]
    #: The inputs that count neighbours, with the neighbour's position in the fit for each member.
    counted: tuple[tuple[str, tuple[int, ...]], ...]
    #: The other inputs, each with its value.
    columns: tuple[tuple[str, float], ...]


class Community(NamedTuple):
    """All that the model's class depends on."""

    name: str
    curves: tuple[Curve, ...]
    #: Where each of the fit's neighbours stands, when the model's species are put first and the absent ones after.
    order: tuple[int, ...]
    #: For each term with a value for each neighbour, the absent neighbours' values by species.
    absent: tuple[tuple[str, tuple[tuple[float, ...], ...]], ...]
    #: The inputs that are parameters of the model. The rest keep their values.
    adjustable: frozenset[str]
    #: The parameter by which the seeds are multiplied, if there is one.
    multiplier: str | None
    #: The term whose random effect is averaged over, if any, and whether that is on its log.
    averaged: str | None
    on_log: bool

    @property
    def size(self) -> int:
        return sum(len(curve.members) for curve in self.curves)


def _as_fitted(community: Community, seedlings: jax.Array, values: Arrays) -> tuple[jax.Array, Arrays]:
    """With every neighbour in the place that it had in the fit, since a form may find one by its position."""
    order, count = np.array(community.order), community.size
    if community.order == tuple(range(count)):
        return seedlings, values
    widened = {
        name: jnp.concatenate([values[name], np.array(rows, values[name].dtype)], 1)[:, order]
        for name, rows in community.absent
    }
    return jnp.concatenate([seedlings, np.zeros(len(order) - count, seedlings.dtype)])[order], values | widened


def _one_plant(
    community: Community, curve: Curve, N: jax.Array, columns: Mapping[str, object], own: Arrays
) -> jax.Array:
    if community.averaged is None:
        return curve.seeds(N, **own, **columns)
    name, own = community.averaged, dict(own)
    sd, value = own.pop(SD.name), own.pop(name)

    def at(node: jax.Array) -> jax.Array:
        changed = value * jnp.exp(sd * node) if community.on_log else value + sd * node
        return curve.seeds(N, **own, **columns, **{name: changed})

    nodes, weights = (jnp.asarray(x, N.dtype) for x in hermegauss(_NODES))
    return jax.vmap(at)(nodes) @ (weights / weights.sum())


def _seeds(community: Community, model: Model, seedlings: jax.Array) -> jax.Array:
    values, curves = {name: getattr(model, name) for name in model.declarations()}, community.curves
    if len(seedlings) == community.size:
        seedlings, values = _as_fitted(community, seedlings, values)
    elif len(curves) > 1 or curves[0].counted:
        raise ValueError("This model has the species of its fit. For fewer, use fit.select(species=[...]).model.")
    # Analyses try the equations with other numbers of species, and check for themselves that they still hold.
    parts = []
    for curve in curves:
        rows = np.array(curve.members) if len(curves) > 1 else slice(None)
        names = [term.name for term in curve.terms] + [SD.name] * bool(community.averaged)
        own = {name: values[name][rows] for name in names}
        own |= {name: seedlings[np.array(places)] for name, places in curve.counted}
        columns = {name: values[name] if name in community.adjustable else x for name, x in curve.columns}
        parts.append(jax.vmap(functools.partial(_one_plant, community, curve, seedlings, columns))(own))
    back = np.argsort([member for curve in curves for member in curve.members])
    seeds = jnp.concatenate(parts)[back] if len(curves) > 1 else parts[0]
    return seeds * values[community.multiplier] if community.multiplier else seeds


def _declarations(community: Community) -> dict[str, Parameter]:
    terms = [term for curve in community.curves for term in curve.terms]
    signed = {term.name for term in terms if term.scale is not Scale.LOG}
    found = {t.name: Parameter(1 + t.per_neighbor, -math.inf if t.name in signed else 0) for t in terms}
    if community.multiplier:
        found[community.multiplier] = per_species(0, doc="a plant's expected seeds over those that its form gives")
    if community.averaged:
        found[SD.name] = per_species(0, doc=f"standard deviation of the random effect on {community.averaged}")
    columns = (pair for curve in community.curves for pair in curve.columns)
    found |= {name: shared(default=x) for name, x in columns if name in community.adjustable}
    return found | {"G": per_species(0, 1, default=1.0), "s": per_species(0, 1, default=0.0)}


@functools.lru_cache(maxsize=64)
def model_class(community: Community) -> type[Model]:
    class Annuals(Model):
        G: jax.Array
        s: jax.Array

        def factors(self, N: jax.Array, state: Arrays) -> Arrays:
            return {"seedlings": self.G * N}

        def growth(self, factors: Arrays) -> jax.Array:
            return self.s * (1 - self.G) + self.G * _seeds(community, self, factors["seedlings"])

        def survivors(self, factors: Arrays) -> jax.Array:
            return self.s * (1 - self.G)

        def generation_time(self) -> jax.Array:
            return 1 / (1 - self.s * (1 - self.G))

    return type(community.name, (Annuals,), dict(_declarations(community)))
