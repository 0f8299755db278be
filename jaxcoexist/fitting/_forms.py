"""How a plant's seeds depend on its neighbours: the built-in forms, and a user's own function."""

from __future__ import annotations

import enum
import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.declared import REQUIRED, Parameter, per_species
from jaxcoexist.models import BevertonHolt, Ricker
from jaxcoexist.numerics import captured
from jaxcoexist.numerics.fast_log import log

#: What a year's seed counts cannot show, and the model needs.
SEED_BANK = {"G": Parameter(1, 0, 1), "s": Parameter(1, 0, 1)}
#: What people call the seeds of a plant grown alone.
YIELDS = ("Y", "lam", "lambda_")


class Scale(enum.Enum):
    """The scale on which a parameter is searched for, and on which its interval is symmetric."""

    PLAIN = enum.auto()
    LOG = enum.auto()
    RECIPROCAL = enum.auto()

    def working(self, natural: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(natural) if self is Scale.LOG else self.natural(np.asarray(natural, float))

    def natural(self, working: Any, library: ModuleType = np) -> Any:
        with np.errstate(over="ignore", divide="ignore"):
            return working if self is Scale.PLAIN else library.exp(working) if self is Scale.LOG else 1 / working

    def slope(self, working: float) -> float:
        """How fast the natural value changes with the working one, without its sign."""
        return 1.0 if self is Scale.PLAIN else float(self.natural(working)) ** (1 if self is Scale.LOG else 2)


@dataclass(frozen=True)
class Term:
    """A parameter of one focal species, with its default bounds."""

    name: str
    per_neighbor: bool = False
    scale: Scale = Scale.PLAIN
    low: float = -math.inf
    high: float = math.inf
    start: float | None = None


@dataclass(frozen=True)
class Form:
    name: str
    terms: tuple[Term, ...]
    #: The log of one plant's expected seeds, from its neighbours' counts and the terms as keywords.
    log_seeds: Callable[..., jax.Array]
    model: type[Model]


def _beverton_holt(N: jax.Array, Y: jax.Array, alpha: jax.Array) -> jax.Array:
    return jnp.log(Y) - log(1 + alpha @ N)


def _ricker(N: jax.Array, Y: jax.Array, alpha: jax.Array) -> jax.Array:
    return jnp.log(Y) - alpha @ N


_Y = Term("Y", scale=Scale.LOG, low=0)
BUILT_IN = {
    # Facilitation puts a pole in this form, so it is allowed only on request.
    "BevertonHolt": Form("BevertonHolt", (_Y, Term("alpha", True, low=0)), _beverton_holt, BevertonHolt),
    "Ricker": Form("Ricker", (_Y, Term("alpha", True)), _ricker, Ricker),
}


def form_of(model: Any) -> Form:
    for form in BUILT_IN.values():
        if model is form.model:
            return form
    if isinstance(model, Model | type) or not callable(model):
        raise TypeError(
            "fit needs the class jc.models.BevertonHolt or jc.models.Ricker, or a function that gives one plant's "
            f"seeds, such as lambda N, Y, alpha: Y / (1 + alpha @ N), but got {getattr(model, '__name__', model)!r}."
        )
    return _from_function(model)


def _term(argument: inspect.Parameter) -> Term:
    name, declared = argument.name, argument.default
    if name in SEED_BANK or argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
        raise ValueError(f"The function's parameters need plain names other than G and s; change {argument}.")
    if not isinstance(declared, Parameter):
        start = REQUIRED if declared is argument.empty else declared
        declared = Parameter(1 + name.startswith("alpha"), 0 if name in YIELDS else -math.inf, default=start)
    if not declared.species_axes or declared.ndim or not isinstance(declared.default, int | float | type(REQUIRED)):
        raise ValueError(f"The default of {name} must be a starting number, jc.per_species(...) or jc.pairwise(...).")
    scale = Scale.LOG if declared.positive or (name in YIELDS and declared.low >= 0) else Scale.PLAIN
    first = None if declared.default is REQUIRED else float(declared.default)
    return Term(name, declared.species_axes == 2, scale, declared.low, declared.high, first)


def _from_function(function: Callable[..., jax.Array]) -> Form:
    """A new form each time, which is compiled anew, since the function may read a global that has changed."""
    terms = tuple(map(_term, list(inspect.signature(function).parameters.values())[1:]))
    if not terms:
        raise ValueError("The function must take the neighbours' counts, and then at least one parameter.")

    def log_seeds(N: jax.Array, **values: jax.Array) -> jax.Array:
        with captured.afresh():
            return log(function(N, **values))

    name = getattr(function, "__name__", "").strip("<>") or "function"
    return Form(name, terms, log_seeds, _annual_model(name, function, terms))


@functools.lru_cache(maxsize=64)
def _annual_model(name: str, function: Callable[..., jax.Array], terms: tuple[Term, ...]) -> type[Model]:
    """Annual plants with a seed bank, whose seedlings set the seeds that the function gives."""

    def factors(self: Any, N: jax.Array, state: Arrays) -> Arrays:
        return {"seedlings": self.G * N}

    def growth(self: Any, factors: Arrays) -> jax.Array:
        values = {term.name: getattr(self, term.name) for term in terms}
        seeds = jax.vmap(lambda own: function(factors["seedlings"], **own))(values)
        return self.s * (1 - self.G) + self.G * seeds

    def generation_time(self: Any) -> jax.Array:
        return 1 / (1 - self.s * (1 - self.G))

    declared = {t.name: Parameter(1 + t.per_neighbor, 0 if t.scale is Scale.LOG else -math.inf) for t in terms}
    declared |= {"G": per_species(0, 1, default=1.0), "s": per_species(0, 1, default=0.0)}
    return type(name, (Model,), {**declared, "factors": factors, "growth": growth, "generation_time": generation_time})
