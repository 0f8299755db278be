"""Some of a model's species as a model of their own."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.analyses import selection
from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.structure import split
from jaxcoexist.contract.wrap import is_wrapped
from jaxcoexist.declared import Labelled
from jaxcoexist.engine import devices, model_calls, stagger
from jaxcoexist.env import Series, Steps
from jaxcoexist.env._base import Environment

Kind = TypeVar("Kind", bound=Model)


def _taken(value: Labelled, axes: range, chosen: Sequence[int]) -> Labelled:
    """A value that is one number for all the species has none of these axes."""
    for axis in axes:
        value = value.take(axis, chosen) if axis < np.ndim(value.numbers) else value
    return value


def _part_of(model: Model, name: str, species_axes: int, chosen: Sequence[int]) -> Any:
    value = getattr(model, name)
    if isinstance(value, Series | Steps):
        return value.replace(values=_taken(value._labelled("values"), range(1, 1 + species_axes), chosen))
    if isinstance(value, Environment):
        fields = {field: _taken(value._labelled(field), range(species_axes), chosen) for field in value._entrywise}
        return value.replace(**fields)
    return _taken(model._labelled(name), range(species_axes), chosen).numbers


def _kind_for(model: Kind, chosen: Sequence[int]) -> type[Kind]:
    """``from_growth`` keeps its starting densities in the class."""
    if not (is_wrapped(model) and model.initial()):
        return type(model)
    start = model.initial()["N"][list(chosen)]
    return type(type(model).__name__, (type(model),), {"initial": lambda self: {"N": start}})


def _one_year(model: Model, scale: np.ndarray) -> tuple[jax.Array, Arrays]:
    """The growth and the other state, from a multiple of the start and at the mean parameters."""
    structure, values = split(model)[0], {}
    for spec in structure.specs:
        value = getattr(model, spec.name)
        values[spec.name] = jnp.broadcast_to(value.mean() if isinstance(value, Environment) else value, spec.shape)
    year = structure.build(values)
    state = model_calls.initial(year)
    N = (state.pop("N").T * scale).T
    limiting = model_calls.factors(year, N, state)
    return model_calls.growth(year, limiting, False), model_calls.other_state(year, N, state, limiting)


def _same_equations(whole: Model, part: Model, chosen: list[int]) -> bool:
    scale = np.zeros(len(whole.species))
    scale[chosen] = stagger(len(chosen))
    with devices.on_host():
        growth, state = _one_year(whole, scale)
        try:
            own_growth, own_state = _one_year(part, scale[chosen])
        except model_calls.ModelError:
            return False

    def same(x: Any, y: Any) -> bool:
        return x.shape == y.shape and np.allclose(x, y, rtol=1e-9, atol=0, equal_nan=True)

    def same_state(x: Any, y: Any) -> bool:
        return same(x, y) or (x.shape[:1] == scale.shape and same(np.asarray(x)[chosen], y))

    return same(np.asarray(growth)[chosen], own_growth) and all(same_state(x, own_state[k]) for k, x in state.items())


def subset(model: Kind, species: Sequence[Hashable]) -> Kind:
    """A smaller model with only these species, in this order. They keep their names and their parameters.

    It is an error if the equations single out species by position, since they would then change.

    >>> import jaxcoexist as jc
    >>> pool = jc.models.Ricker(G=1, Y=[2, 3, 4], s=0, alpha=1, species=["a", "b", "c"])
    >>> jc.subset(pool, ["c", "a"])
    Ricker(G=1.0, Y=[4.0, 2.0], s=0.0, alpha=1.0, species=('c', 'a'))
    """
    chosen = selection.positions(model, species)
    if not chosen:
        raise ValueError(f"species is empty; name some of {', '.join(map(str, model.species))}.")
    parts = {
        name: _part_of(model, name, parameter.species_axes, chosen)
        for name, parameter in model._parameters().items()
        if parameter.species_axes
    }
    smaller = _kind_for(model, chosen)(**model._arguments() | parts | {"species": [model.species[j] for j in chosen]})
    if not _same_equations(model, smaller, chosen):
        raise ValueError(
            f"The equations of {type(model).__name__} depend on the number or the order of its species, so a smaller "
            "model would behave differently. Declare whatever differs between species as jc.per_species or "
            "jc.pairwise, or keep the whole model and use jc.sweep_pairs or absent=."
        )
    return smaller
