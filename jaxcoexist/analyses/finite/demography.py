"""Which models say enough about births and deaths to be run with whole individuals."""

from __future__ import annotations

import warnings

import jax
import jax.numpy as jnp

from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.engine import devices, function_digest, model_calls, trace_equations


def survivors_digest(analysis: str, model: Model) -> str | None:
    """What a store knows the model's ``survivors`` by, if it has any. A model that cannot be served is refused."""
    structure, name = split(model)[0], type(model).__name__
    if structure.continuous or structure.subdivided:
        lack = "is in continuous time" if structure.continuous else "has stages or patches"
        raise ValueError(
            f"{analysis} needs a model in discrete time with one density a species, but {name} {lack}. Its equations "
            "do not say how chance acts on each individual. jc.sweep gives its invasion rates."
        )
    if not model_calls.has_survivors(structure.kind):
        if callable(getattr(structure.kind, "survivors", None)):
            warnings.warn(
                f"{name} has its own growth but inherits survivors, so all of its growth is taken as offspring. Give "
                "it a method survivors(self, factors) of its own.",
                stacklevel=3,
            )
        return None
    with devices.on_host():
        shapes = {spec.name: spec.shape for spec in structure.specs}, trace_equations(structure).factors
        example = [{name: jax.ShapeDtypeStruct(x, jnp.result_type(float)) for name, x in one.items()} for one in shapes]
        return function_digest(lambda x: model_calls.survivors(structure.build(x[0]), x[1]), example)
