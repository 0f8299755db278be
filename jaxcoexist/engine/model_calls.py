"""Call a model's methods, and report the usual mistakes in their author's terms."""

from __future__ import annotations

import functools
import inspect
import re
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract.model import Arrays, ContinuousModel, Model
from jaxcoexist.contract.pulse import Pulse
from jaxcoexist.contract.subdivided import (
    MIX,
    ContinuousStructuredModel,
    Mix,
    Staged,
    StructuredModel,
    Subdivided,
    unless_negative,
    without_mix,
)
from jaxcoexist.declared import is_traced, suggest
from jaxcoexist.engine import frequencies
from jaxcoexist.numerics import captured, overwriting
from jaxcoexist.numerics.jaxprs import seamless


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
# Growth that was worked out another way may fall short of its survivors by so many roundings.
_ROUNDINGS = 64
LIBRARIES = tuple(str(Path(module.__file__ or "").parent) for module in (jax, np))


def advice_for(error: Exception) -> str | None:
    """What a user's function did wrong and the cure, if it is one of the usual mistakes."""
    # In Python ^ is "exclusive or", which JAX calls xor and NumPy bitwise_xor.
    if isinstance(error, TypeError) and re.search(r"xor\b|for \^", str(error)):
        return "uses ^, which is not a power in Python. Write x ** 2 for x ^ 2"
    if isinstance(error, TypeError) and re.search(r"not accept dtype float|integer or boolean type", str(error)):
        return (
            "uses a float as an index or a truth value. Parameters and state are always held as floats, so write "
            "x.astype(int) or x > 0"
        )
    return next((text for kind, text in _ADVICE if isinstance(error, kind)), None)


def _call(model: Model, method: str, *arguments: Any) -> Any:
    try:
        with captured.afresh():
            call = functools.partial(getattr(model, method), *arguments)
            return overwriting.on_copies(call) if model._writes else call()
    except ModelError:
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if not f.filename.startswith(LIBRARIES)]
        place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno}: {frames[-1].line})" if frames else ""
        advice = advice_for(error)
        if advice is None:
            advice = f"failed with {type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
            if not frames:
                advice += f". It must be declared as {method}{_signature(method)}"
        raise ModelError(f"{type(model).__name__}.{method}{place} {advice}.") from error


def _signature(method: str) -> str:
    method = "growth" if method == "survivors" else method
    declared = getattr(ContinuousStructuredModel, method, None) or getattr(StructuredModel, method)
    return f"({', '.join(inspect.signature(declared).parameters)})"


def _floats(model: Model, method: str, result: Any) -> Arrays:
    if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
        raise ModelError(f'{type(model).__name__}.{method} must return a dict such as {{"C": ...}}.')
    if isinstance(model, Subdivided) and MIX in result:
        raise ModelError(f"{type(model).__name__}.{method} returns {MIX!r}, a name that results need. Choose another.")
    return {name: jnp.asarray(value, float) for name, value in result.items()}


def _as_written(model: Model, N: jax.Array, state: Arrays) -> tuple[jax.Array, Arrays]:
    """With stages or patches, the model's own methods take the density in each, and no mix."""
    state = frequencies.as_shares(state, model._frequencies())
    if not isinstance(model, Subdivided):
        return N, state
    return (N * model._scale())[:, None] * state[MIX], without_mix(state)


def as_shown(model: Model, N: jax.Array, state: Arrays) -> Arrays:
    """The other state as results give it."""
    state = frequencies.as_shares(state, model._frequencies())
    return state | model._by_class(N, state[MIX]) if isinstance(model, Subdivided) else state


def factors(model: Model, N: jax.Array, state: Arrays) -> Arrays:
    found = _floats(model, "factors", _call(model, "factors", *_as_written(model, N, state)))
    return found | {MIX: state[MIX]} if isinstance(model, Subdivided) else found


def transitions(model: Subdivided, limiting: Arrays) -> jax.Array:
    """What a year does to each species' classes."""
    if not isinstance(model, Staged):
        return model._transitions(without_mix(limiting))
    result, stages = _call(model, model._method, without_mix(limiting)), model._classes
    shape, wanted = getattr(result, "shape", None), (len(model.species), stages, stages)
    if shape != wanted:
        got = f"is {type(result).__name__}" if shape is None else f"has shape {shape}"
        raise ModelError(
            f"{type(model).__name__}.{model._method} must return an array (species, to, from) of shape {wanted}, but "
            f"its result {got}. self.matrices([[...], ...]) makes one from the rows of a matrix."
        )
    return jnp.asarray(result, float)


@seamless
def _shares(parts: jax.Array, total: jax.Array, otherwise: jax.Array) -> jax.Array:
    some = total[:, None] > 0
    return jnp.where(some, parts * (1 / jnp.where(some, total[:, None], 1)), otherwise)


def carry(model: Subdivided, year: jax.Array, mix: Mix, species: slice) -> tuple[jax.Array, Mix]:
    """The growth factors of some species and their next mixes, from the year's ``transitions``."""
    return growth_and_mix(model, model._apply(year, mix, species), mix)


def growth_and_mix(model: Subdivided, parts: jax.Array, mix: Mix) -> tuple[jax.Array, Mix]:
    """From what ``_apply`` gives. In continuous time both are rates of change."""
    if not isinstance(model, ContinuousModel):
        return _total_and_shares(parts, mix)
    growth = parts.sum(axis=-1) / mix.sum(axis=-1)
    return growth, parts - growth[:, None] * mix


def _total_and_shares(parts: jax.Array, mix: Mix) -> tuple[jax.Array, Mix]:
    """A species that has no total keeps its ``mix``."""
    total = parts.sum(axis=-1)
    return total, _shares(parts, total, mix)


def total_and_mix(model: Subdivided, N: jax.Array) -> Arrays:
    """Densities as (species, class) in the engine's terms. A species with none has an even mix."""
    total = N.sum(axis=-1)
    return {"N": total / model._scale(), MIX: _shares(N, total, jnp.full_like(N, 1 / N.shape[-1]))}


def growth(model: Model, limiting: Arrays, log: bool) -> jax.Array:
    """The growth factor, or with ``log`` its logarithm, which in continuous time is the rate itself."""
    if isinstance(model, Subdivided) and not log:
        return carry(model, transitions(model, limiting), limiting[MIX], slice(None))[0]
    return _by_species(model, "log_growth" if log else "growth", limiting)


def has_survivors(kind: type[Model]) -> bool:
    return inspect.isfunction(getattr(kind, "survivors", None)) and kind._goes_with_growth("survivors")


def survivors(model: Model, limiting: Arrays) -> jax.Array:
    return _by_species(model, "survivors", limiting)


def survival_and_fecundity(model: Model, limiting: Arrays, growth: jax.Array) -> tuple[jax.Array | None, jax.Array]:
    """The two parts of ``growth``. The first is None if the model has none. The second is NaN if they are absurd."""
    if not has_survivors(type(model)):
        return None, unless_negative(growth)
    survival = survivors(model, limiting)
    is_valid = (survival >= 0) & (survival <= 1) & (survival <= growth * (1 + _ROUNDINGS * jnp.finfo(growth.dtype).eps))
    return survival, jnp.where(is_valid, jnp.maximum(growth - survival, 0), np.nan)


def _by_species(model: Model, method: str, limiting: Arrays) -> jax.Array:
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
    for name in model._frequencies():
        if name not in start.keys() - {"N", *model.populations}:
            raise ModelError(
                f"{type(model).__name__}.frequencies names {name!r}, which must be a variable that initial() starts, "
                f"and no species or population.{suggest(name, start)}"
            )
        start[name] = frequencies.paired(start[name])
    count = len(model.species)
    N = start.get("N", jnp.ones(()))
    if isinstance(model, Subdivided):
        return start | total_and_mix(model, _by_class(model, N))
    if N.shape not in ((), (count,)):
        raise ModelError(f'{type(model).__name__}.initial must give "N" as a number or {count} values.')
    return {**start, "N": jnp.broadcast_to(N, (count,))}


def _by_class(model: Subdivided, N: jax.Array) -> jax.Array:
    count, classes = len(model.species), model._classes
    if N.shape in ((), (count,)):
        return jnp.broadcast_to(jnp.reshape(N / classes, (-1, 1)), (count, classes))
    if N.shape not in ((1, classes), (count, classes)):
        raise ModelError(
            f'{type(model).__name__}.initial must give "N" as (species, stage), shape {(count, classes)}, or as each '
            f"species' total, but it has shape {N.shape}."
        )
    return jnp.broadcast_to(N, (count, classes))


def other_state(model: Model, N: jax.Array, state: Arrays, limiting: Arrays) -> Arrays:
    """Next year's other state, any mix included, or in continuous time its rate of change."""
    found = advance(model, N, state, limiting)
    if isinstance(model, Subdivided):
        found[MIX] = carry(model, transitions(model, limiting), state[MIX], slice(None))[1]
    return found


def advance(model: Model, N: jax.Array, state: Arrays, limiting: Arrays) -> Arrays:
    """The same for the variables that the model itself declares."""
    is_flow = isinstance(model, ContinuousModel)
    method = "change" if is_flow else "advance"

    def equations(N: jax.Array, state: Arrays, limiting: Arrays) -> Arrays:
        result = _floats(model, method, _call(model, method, N, state, limiting))
        expected, found = ({name: x.shape for name, x in sorted(d.items())} for d in (state, result))
        if expected != found:
            raise ModelError(
                f"{type(model).__name__}.{method} must return the variables that initial() starts, in the same "
                f"shapes: {expected}, but it returns {found}."
            )
        return result

    return _new_state(model, equations, _Given(N, state, limiting), total=0 if is_flow else 1)


class _Given(NamedTuple):
    N: jax.Array
    state: Arrays
    limiting: Arrays

    def as_written(self, model: Model) -> _Given:
        limiting = without_mix(self.limiting) if isinstance(model, Subdivided) else self.limiting
        return _Given(*_as_written(model, self.N, self.state), limiting)


def _new_state(model: Model, equations: Callable[..., Arrays], given: _Given, *, total: float) -> Arrays:
    """What equations in the author's terms give, in the engine's. The parts of a frequency add up to ``total``."""
    N, state, limiting = given.as_written(model)
    found = equations(N, state, limiting)

    def at(shares: Arrays) -> Arrays:
        return equations(N, state | shares, _floats(model, "factors", _call(model, "factors", N, state | shares)))

    pairs = {name: given.state[name] for name in model._frequencies()}
    return found | frequencies.next_pairs(at, pairs, found, total=total) if pairs else found


def pulses(model: Model, N: jax.Array, state: Arrays, limiting: Arrays) -> tuple[Pulse, ...]:
    """Each with its growth for every species, and its new state at full shape."""
    if not isinstance(model, ContinuousModel):
        if callable(getattr(model, "pulses", None)):
            raise ModelError(f"{type(model).__name__} has pulses, so it must subclass jc.ContinuousModel.")
        return ()
    given = _Given(N, state, limiting)

    def converted(number: int, pulse: Pulse) -> Pulse:
        new = _new_state(model, lambda *x: dict(_pulses(model, *x)[number].state or {}), given, total=1)
        if not isinstance(model, Subdivided):
            return pulse._replace(state=new)
        growth, mix = _total_and_shares(pulse.growth * state[MIX], state[MIX])
        return pulse._replace(growth=growth, state=new | {MIX: mix})

    return tuple(converted(*pair) for pair in enumerate(_pulses(model, *given.as_written(model))))


def _pulses(model: Model, N: jax.Array, state: Arrays, limiting: Arrays) -> list[Pulse]:
    found, owner = _call(model, "pulses", N, state, limiting), f"{type(model).__name__}.pulses"
    found = [found] if isinstance(found, Pulse) else found
    if not isinstance(found, list | tuple) or not all(isinstance(pulse, Pulse) for pulse in found):
        raise ModelError(f"{owner} must return a list such as [jc.Pulse(every=12, growth=0.5)].")

    def check(label: str, value: Any, *shapes: tuple[int, ...]) -> None:
        if (shape := jnp.asarray(value, float).shape) not in ((), *shapes):
            wanted = f"a number or have shape {shapes[0]}" if any(shapes) else "a single number"
            raise ModelError(f"In {owner}, {label} must be {wanted}, but has shape {shape}.")

    for pulse in found:
        changed = _floats(model, "pulses' state", {} if pulse.state is None else pulse.state)
        for name in changed.keys() - state.keys():
            cure = " Give the factor that multiplies the densities as growth." if name == "N" else suggest(name, state)
            raise ModelError(f"In {owner}, state has {name!r}, which is not another variable of the model.{cure}")
        check("every", pulse.every)
        check("at", pulse.at)
        check("growth", pulse.growth, N.shape, N.shape[:1], (1, *N.shape[1:]) if N.ndim > 1 else ())
        for name, x in changed.items():
            check(name, x, state[name].shape)
    return [pulse._spread_over(N, state) for pulse in found]
