"""A model split into its form, which keys compiled code, and its numbers, which do not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.landscape import Landscape
from jaxcoexist.contract.model import ContinuousModel, Model
from jaxcoexist.contract.subdivided import Subdivided
from jaxcoexist.declared import Option, Parameter, Patches, is_traced
from jaxcoexist.env import Series, Steps
from jaxcoexist.env._base import Cycle, Environment
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.numerics.arrays import Array


@dataclass(frozen=True)
class ParameterSpec:
    """One parameter as the equations see it."""

    name: str
    shape: tuple[int, ...]
    species_axes: int
    bounds: tuple[float, float]
    environment: type[Environment] | None
    resampled: bool
    patches: Patches | None = None

    @property
    def leaf_shape(self) -> tuple[int, ...]:
        """The shape in which it is given. That has one value for all the patches, if only their draws differ."""
        return (*self.shape[:-1], 1) if self.patches and not self.patches.tabled else self.shape

    @property
    def draw_shape(self) -> tuple[int, ...]:
        """The shape of a year's random numbers."""
        return (*self.shape[:-1], 1) if self.patches and not self.patches.independent else self.shape

    @property
    def local_shape(self) -> tuple[int, ...]:
        """Its shape in one patch."""
        return self.shape[:-1] if self.patches else self.shape

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def varies_as(self, kind: type[Environment]) -> bool:
        return self.environment is not None and issubclass(self.environment, kind)

    def in_order(self, years: Array, order: Array) -> Array:
        """An array that has time on its first axis and then this parameter's, with the species in another order."""
        for axis in range(self.species_axes if years.ndim > 1 else 0):
            years = years.take(order, axis=1 + axis, mode="clip")
        return years

    def leaf_axes(self) -> dict[str, tuple[int, ...]]:
        """The arrays that make up this parameter, and which of their axes run over species."""
        axes = tuple(range(self.species_axes))
        if self.environment is None:
            return {self.name: axes}
        special = {"values": tuple(axis + 1 for axis in axes)}
        return {
            f"{self.name}.{field}": axes if field in self.environment._entrywise else special.get(field, ())
            for field in self.environment._parameters()
        }


@dataclass(frozen=True)
class Structure:
    kind: type[Model]
    options: tuple[tuple[str, Any], ...]
    count: int
    specs: tuple[ParameterSpec, ...]
    #: Whether the equations were seen to write into an array, as ``.at[].set`` does.
    writes: bool = False

    @property
    def continuous(self) -> bool:
        return issubclass(self.kind, ContinuousModel)

    @property
    def pulsed(self) -> bool:
        return issubclass(self.kind, ContinuousModel) and self.kind.pulses is not ContinuousModel.pulses

    @property
    def subdivided(self) -> bool:
        """Whether species have stages or patches."""
        return issubclass(self.kind, Subdivided)

    @property
    def local(self) -> Structure | None:
        """The model in one patch, if this is a landscape."""
        if not issubclass(self.kind, Landscape):
            return None
        own = (self.spec(name) for name in self.kind._local._parameters())
        specs = tuple(replace(spec, shape=spec.local_shape, patches=None) for spec in own)
        return replace(self, kind=self.kind._local, specs=specs)

    @property
    def varying(self) -> tuple[ParameterSpec, ...]:
        return tuple(spec for spec in self.specs if spec.environment is not None)

    @property
    def random(self) -> bool:
        return any(spec.resampled or spec.varies_as(Distribution) for spec in self.specs)

    @property
    def irregular(self) -> bool:
        """Whether the years are random or come from a record, so that no smooth pattern is to be expected."""
        return self.random or any(spec.varies_as(Series) for spec in self.specs)

    @property
    def periodic(self) -> tuple[ParameterSpec, ...]:
        return tuple(spec for spec in self.specs if spec.varies_as(Cycle))

    def spec(self, leaf: str) -> ParameterSpec:
        return next(spec for spec in self.specs if spec.name == leaf.partition(".")[0])

    def bounds(self, leaf: str) -> tuple[float, float]:
        spec = self.spec(leaf)
        if spec.environment is None:
            return spec.bounds
        field = spec.environment._parameters()[leaf.partition(".")[2]]
        return field.low, field.high

    def build(self, values: Mapping[str, Any]) -> Model:
        """The model of one year, whose parameters are plain arrays."""
        own = {"species": tuple(range(1, self.count + 1)), "_species_given": False, "_writes": self.writes}
        return self.kind._unflatten((*self.options, *own.items()), [values[spec.name] for spec in self.specs])

    def for_species(self, count: int) -> Structure:
        """The same form with another number of species."""
        specs = (replace(f, shape=(count,) * f.species_axes + f.shape[f.species_axes :]) for f in self.specs)
        return replace(self, count=count, specs=tuple(specs))

    def reorder(self, leaves: Mapping[str, Any], order: Any) -> dict[str, Any]:
        """The same numbers with the species in another order, or with only some of them."""
        reordered = dict(leaves)
        for spec in self.specs:
            for leaf, axes in spec.leaf_axes().items():
                for axis in axes:
                    library = jnp if is_traced((reordered[leaf], order)) else np
                    reordered[leaf] = library.take(reordered[leaf], order, axis=axis)
        return reordered


def split(model: Model) -> tuple[Structure, dict[str, Any]]:
    """A model's structure, and its arrays at full shape under names such as ``Y`` and ``G.rho``."""
    if not isinstance(model, Model):
        hint = " Call the class with its parameters." if isinstance(model, type) else ""
        raise TypeError(f"The first argument must be a model such as jc.models.Lottery(...), not {model!r}.{hint}")
    specs, options, leaves = [], [], {}
    for name, declaration in model.declarations().items():
        value = getattr(model, name)
        if isinstance(declaration, Option):
            options.append((name, value))
            continue
        specs.append(_spec(name, declaration, value, model._shape(name)))
        leaves.update(_arrays(specs[-1], value))
    return Structure(type(model), tuple(options), len(model.species), tuple(specs)), leaves


def _spec(name: str, parameter: Parameter, value: Any, shape: tuple[int, ...]) -> ParameterSpec:
    environment = type(value) if isinstance(value, Environment) else None
    resampled = isinstance(value, Series) and bool(value.resample)
    if (patches := parameter.patches) is not None:
        shape = (*(shape[:-1] if patches.tabled else shape), patches.number)
    return ParameterSpec(
        name, shape, parameter.species_axes, (parameter.low, parameter.high), environment, resampled, patches
    )


def _arrays(spec: ParameterSpec, value: Any) -> dict[str, Any]:
    def spread(array: Any, shape: tuple[int, ...]) -> Any:
        array = array[..., None] if spec.patches and not spec.patches.tabled else array
        return (jnp if is_traced(array) else np).broadcast_to(array, shape)

    if not isinstance(value, Environment):
        return {spec.name: spread(value, spec.leaf_shape)}
    fields = {field: getattr(value, field) for field in value._parameters()}
    for field in value._entrywise:
        fields[field] = spread(fields[field], spec.leaf_shape)
    if isinstance(value, Series | Steps):
        years = value.values.reshape(value.values.shape + (1,) * (len(spec.shape) + 1 - value.values.ndim))
        fields["values"] = spread(years, (len(years), *spec.shape))
    return {f"{spec.name}.{field}": array for field, array in fields.items()}
