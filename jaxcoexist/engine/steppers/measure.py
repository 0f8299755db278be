"""Terms to be summed over the moments of a block."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.backends.layout import during, join
from jaxcoexist.numerics import fast_log

Sums = Float[jax.Array, "term column row"]


@dataclass(frozen=True)
class Measure:
    # A function of one cell's parameters, variables, ``extras`` and ``unrelated``, which gives a vector of terms.
    terms: Callable[[Any, Any, Any, Any], jax.Array]
    count: int
    extras: Any
    # The parameters of an unrelated year, for each moment.
    unrelated: Any
    # For each moment, unless all count alike. Idle years have none.
    weights: Float[jax.Array, "moment 1 1"] | None
    # The terms are growth factors, and their logs are to be summed.
    of_factors: bool
    tapered: bool
    # False in the burn-in, when the sums are thrown away.
    wanted: jax.Array
    # The one term is the invader's growth.
    of_invader: bool = False
    # If the terms are growth, the same function with a pulse's number last, for what that pulse adds to them.
    in_pulse: Callable[[Any, Any, Any, Any, int], jax.Array] | None = None

    @property
    def of_growth(self) -> bool:
        return self.in_pulse is not None

    @property
    def telescopes(self) -> bool:
        """Whether a block's total is the factor by which the invader grew over it, so that no moment is needed."""
        return self.of_invader and self._multiplies

    @property
    def _multiplies(self) -> bool:
        """Factors are multiplied over a block, with one log at its end."""
        return self.of_factors and not self.tapered

    def blank(self, cells: Cells) -> Any:
        return cells.layout.split(jnp.full((self.count, 1, cells.columns, cells.rows), self._multiplies, float))

    def add(self, total: Any, terms: Any, weights: jax.Array | None, length: int) -> Any:
        """``total`` with the terms of ``length`` more moments."""
        combine = operator.mul if self._multiplies else operator.add

        def one(total: jax.Array, x: jax.Array) -> jax.Array:
            if weights is not None:
                w = jnp.expand_dims(weights, range(x.ndim - 3))
                x = jnp.where(w > 0, x, 1.0 if self.of_factors else 0.0)
                x = x if not self.tapered else fast_log.weighted_log(x, w) if self.of_factors else w * x
            # Slices fuse into one pass over the cells, which a reduction does not.
            moments = [lax.slice_in_dim(x, k, k + 1, axis=-3) if x.shape[-3] > 1 else x for k in range(length)]
            return combine(total, functools.reduce(combine, moments))

        return jax.tree.map(one, total, terms)

    def add_moment(self, cells: Cells, total: Any, k: jax.Array, values: Any, variables: Any) -> Any:
        terms = cells.lift(self.terms)(values, variables, self.extras, during(self.unrelated, k, 1))
        return self.add(total, terms, during(self.weights, k, 1), 1)

    def over(self, cells: Cells, values: Any, moments: Any, count: int, group: int) -> Any:
        """The total over ``count`` recorded moments, taken ``group`` in each pass over the cells."""
        shared, terms = cells.staged(self.terms, values, moments, self.extras, self.unrelated)

        # Each group's inputs are cut out a turn ahead. Cut in the same pass, they stop it vectorising.
        def one(k: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            total, (inputs, weights) = carry
            return self.add(total, terms(inputs), weights, group), during((shared, self.weights), k + 1, group)

        groups = count // group if cells.counted else jnp.where(self.wanted, count // group, 0)
        return lax.fori_loop(0, groups, one, (self.blank(cells), during((shared, self.weights), 0, group)))[0]

    def sums(self, total: Any) -> Sums:
        whole = join(total)[:, 0]
        return fast_log.log(whole) if self._multiplies else whole
