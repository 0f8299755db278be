"""Arithmetic that serves both NumPy's arrays and JAX's tracers."""

from __future__ import annotations

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import PyTree

#: Either kind. Their stubs share no type.
Array: TypeAlias = Any
#: Any nest of arrays.
Tree: TypeAlias = PyTree
Nest = TypeVar("Nest")


def library(x: Array) -> ModuleType:
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def special(x: Array) -> ModuleType:
    if library(x) is jnp:
        return jax.scipy.special
    # SciPy is slow to import.
    import scipy.special

    return scipy.special


def fraction(logit: Array, like: Array) -> Array:
    """Never 0 or 1, even in the precision of ``like``. Either could kill a whole population."""
    info = np.finfo(like.dtype)
    return library(logit).clip(special(logit).expit(logit), float(info.tiny), 1 - float(info.epsneg))


def choose(condition: jax.Array, new: Nest, old: Nest) -> Nest:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def of_rows(arrays: Nest, rows: np.ndarray | slice) -> Nest:
    """Along the last axis, which is left alone if it has the length 1."""
    if isinstance(rows, slice):
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., rows], arrays)
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else x.take(rows, axis=-1), arrays)
