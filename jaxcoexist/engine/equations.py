"""Call a model's methods, and report the usual mistakes in their author's terms."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Arrays, ContinuousModel, Model
from jaxcoexist.declared import is_traced


class ModelError(ValueError):
    """A model's equations break the contract."""


_ADVICE = (
    (jax.errors.TracerArrayConversionError, "calls NumPy on a model value. Use jax.numpy: jnp.exp, not np.exp"),
    (
        jax.errors.TracerBoolConversionError,
        "uses Python's if, and, or, min or max on a model value. Use jnp.where(condition, a, b), "
        "jnp.minimum or jnp.maximum",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "selects entries by a condition. Use jnp.where(condition, values, 0), which keeps the shape",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "turns a model value into a Python number, as float() and the math module do. Use jax.numpy",
    ),
)
LIBRARIES = tuple(str(Path(module.__file__ or "").parent) for module in (jax, np))


def _call(model: Model, method: str, *arguments: Any) -> Any:
    try:
        return getattr(model, method)(*arguments)
    except ModelError:
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if not f.filename.startswith(LIBRARIES)]
        place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno}: {frames[-1].line})" if frames else ""
        advice = next((text for kind, text in _ADVICE if isinstance(error, kind)), None)
        if advice is None:
            advice = f"failed with {type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
            if not frames:
                advice += f". It must be declared as {method}{_signature(method)}"
        raise ModelError(f"{type(model).__name__}.{method}{place} {advice}.") from error


def _signature(method: str) -> str:
    return f"({', '.join(inspect.signature(getattr(ContinuousModel, method)).parameters)})"


def _floats(model: Model, method: str, result: Any) -> Arrays:
    if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
        raise ModelError(f'{type(model).__name__}.{method} must return a dict such as {{"C": ...}}.')
    return {name: jnp.asarray(value, float) for name, value in result.items()}


def factors(model: Model, N: jax.Array, state: Arrays) -> Arrays:
    return _floats(model, "factors", _call(model, "factors", N, state))


def growth(model: Model, limiting: Arrays, log: bool) -> jax.Array:
    """The growth factor, or with ``log`` its logarithm, which in continuous time is the rate itself."""
    method = "log_growth" if log else "growth"
    result = _call(model, method, limiting)
    count = len(model.species)
    shape = jnp.shape(jnp.asarray(result)) if is_traced(result) or np.asarray(result).dtype.kind in "fiu" else None
    if shape != (count,):
        got = f"has shape {shape}" if shape is not None else f"is {type(result).__name__}"
        raise ModelError(
            f"{type(model).__name__}.{method} must return one value a species, shape ({count},), but its "
            f"result {got}. For a matrix times a vector write alpha @ N."
        )
    return jnp.asarray(result, float)


def initial(model: Model) -> Arrays:
    """The start of every variable, with "N" as one density a species."""
    start = _floats(model, "initial", _call(model, "initial"))
    count = len(model.species)
    N = start.get("N", jnp.ones(()))
    if N.shape not in ((), (count,)):
        raise ModelError(f'{type(model).__name__}.initial must give "N" as a number or {count} values.')
    return {**start, "N": jnp.broadcast_to(N, (count,))}


def other_state(model: Model, N: jax.Array, state: Arrays, limiting: Arrays) -> Arrays:
    """Next year's other state or, in continuous time, its rate of change."""
    method = "change" if isinstance(model, ContinuousModel) else "advance"
    result = _floats(model, method, _call(model, method, N, state, limiting))
    expected, found = ({name: x.shape for name, x in sorted(d.items())} for d in (state, result))
    if expected != found:
        raise ModelError(
            f"{type(model).__name__}.{method} must return the variables that initial() starts, in the same "
            f"shapes: {expected}, but it returns {found}."
        )
    return result
