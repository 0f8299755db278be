"""The reference's loop over years."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays, ContinuousModel, Model
from jaxcoexist.contract.pulse import Pulse
from jaxcoexist.contract.structure import split
from jaxcoexist.contract.subdivided import MIX, Subdivided
from jaxcoexist.engine.reference import experiment as real
from jaxcoexist.engine.reference.flows import INSTANT, LONGEST_STEP, integrate, next_time, stops
from jaxcoexist.engine.reference.years import drawing, is_drawn_late, value_at
from jaxcoexist.numerics.arrays import Array
from jaxcoexist.numerics.overwriting import on_copies

# A rarer population takes part in the equations at this log density, and its log moves as it would there.
_FLOOR = -300.0
_NUDGE = 1e-8
# As a logit. Nearer to 1 than this, a frequency has lost half of its digits.
_REACH = 18.0


class Path(NamedTuple):
    growth: Float[Array, "step species"]
    # With densities as logs.
    last: dict[str, Array]
    #: The largest entry of each of the other populations, as a log, in every step.
    peaks: dict[str, Float[Array, " step"]]


#: Takes a model, its years and a factor for each starting density, which is zero for an absent species.
Evaluator = Callable[[Model, dict[str, np.ndarray], np.ndarray], Path]


def _density(log: jax.Array) -> jax.Array:
    return jnp.where(log == -np.inf, 0, jnp.exp(jnp.maximum(log, _FLOOR)))


def _plain(model: Model, logs: Arrays) -> tuple[jax.Array, Arrays]:
    """The densities and the other state, as the model's methods take them."""
    state = {name: _density(x) if name in ("N", *model.populations) else x for name, x in logs.items()}
    state |= {name: jax.nn.sigmoid(logs[name]) for name in model._frequencies()}
    N = state.pop("N")
    return (model._scale() * N[:, None] * state.pop(MIX) if isinstance(model, Subdivided) else N), state


def _year(model: Model, logs: Arrays) -> tuple[jax.Array, Arrays]:
    """In discrete time: every species' log growth, and the next value of each variable."""
    N, state = _plain(model, logs)
    factors = model.factors(N, state)
    other = model.advance(N, state, factors)
    if isinstance(model, Subdivided):
        # An absent species' mix is projected like any other, and that gives its rate.
        parts = model._apply(model._transitions(factors), logs[MIX], slice(None))
        growth, other = jnp.log(parts.sum(axis=1)), other | {MIX: _shares(parts, logs[MIX])}
    else:
        factor = jnp.asarray(model.growth(factors), float)
        growth = jnp.where(factor > 1e-300, jnp.log(factor), model.log_growth(factors))
    depth = {name: jnp.where(x == -np.inf, 0, jnp.minimum(x - _FLOOR, 0)) for name, x in logs.items()}
    other = {name: jnp.log(x) + depth[name] if name in model.populations else x for name, x in other.items()}
    other |= _logits(model, logs, model.advance, lambda p, new: logit(new) - logit(p), added=True)
    return growth, {"N": jnp.where(logs["N"] == -np.inf, -np.inf, logs["N"] + growth), **other}


def _logits(
    model: Model, logs: Arrays, method: Callable[..., Arrays], move: Callable[..., jax.Array], *, added: bool
) -> Arrays:
    """How the frequencies move, which are held as logits. One beyond the reach moves as it would there."""
    if not model._frequencies():
        return {}
    N, state = _plain(model, logs | {name: jnp.clip(logs[name], -_REACH, _REACH) for name in model._frequencies()})
    new = method(N, state, model.factors(N, state))
    return {name: added * logs[name] + move(state[name], new[name]) for name in model._frequencies() if name in new}


def _slopes(model: Model, logs: Arrays) -> tuple[jax.Array, Arrays]:
    """In continuous time: every species' growth, and the slope of each variable."""
    assert isinstance(model, ContinuousModel)
    N, state = _plain(model, logs)
    factors = model.factors(N, state)
    other = {k: x / state[k] if k in model.populations else x for k, x in model.change(N, state, factors).items()}
    other |= _logits(model, logs, model.change, lambda p, slope: slope / (p * (1 - p)), added=False)
    if not isinstance(model, Subdivided):
        growth = jnp.asarray(model.growth(factors))
        return growth, {"N": growth} | other
    parts = model._apply(model._transitions(factors), logs[MIX], slice(None))
    growth = parts.sum(axis=1) / logs[MIX].sum(axis=1)
    return growth, {"N": growth, MIX: parts - growth[:, None] * logs[MIX]} | other


def _listed(model: Model, N: jax.Array, state: Arrays, factors: Arrays) -> list[Pulse]:
    assert isinstance(model, ContinuousModel)
    found = model.pulses(N, state, factors)
    return [found] if isinstance(found, Pulse) else list(found)


def _pulses(model: Model, logs: Arrays) -> list[Pulse]:
    N, state = _plain(model, logs)
    return _listed(model, N, state, model.factors(N, state))


def _pulsed(model: Model, number: int, happens: jax.Array, logs: Arrays) -> tuple[jax.Array, Arrays]:
    pulse = _pulses(model, logs)[number]
    factor, changed = jnp.asarray(pulse.growth, float), dict(pulse.state or {})
    if isinstance(model, Subdivided):
        parts = logs[MIX] * (factor[:, None] if factor.ndim == 1 else factor)
        factor, changed[MIX] = parts.sum(axis=1) / logs[MIX].sum(axis=1), _shares(parts, logs[MIX])
    growth = jnp.where(happens, jnp.log(factor), 0)
    after = dict(logs, N=logs["N"] + growth)
    changed |= _logits(
        model,
        logs,
        lambda *x: dict(_listed(model, *x)[number].state or {}),
        lambda p, new: logit(new) - logit(p),
        added=True,
    )
    for name, x in changed.items():
        new = jnp.log(x / _density(logs[name])) + logs[name] if name in model.populations else x
        after[name] = jnp.where(happens & (logs[name] > -np.inf), new, logs[name])
    return growth, after


def _unit(
    model: Model, at: Callable[..., Model], start: jax.Array, logs: Arrays, held: jax.Array, longest_step: float
) -> tuple[jax.Array, Arrays]:
    """``_year`` for continuous time. ``at`` gives the model of some time. The ``held`` species keep their density."""

    def slopes(model: Model, logs: Arrays) -> tuple[jax.Array, Arrays]:
        growth, found = _slopes(model, logs)
        return growth, found | {"N": jnp.where(held, 0, growth)}

    def leg(now: tuple[jax.Array, jax.Array, Arrays]) -> tuple[jax.Array, jax.Array, Arrays]:
        """To the next event or the end of the unit of time, and through any pulses there."""
        time, total, logs = now
        due = [next_time(pulse.at, pulse.every, time) for pulse in _pulses(at(time, time), logs)]
        end = jnp.min(jnp.array([start + 1, *due, *(next_time(*stop, time) for stop in stops(model))]))
        logs, growth = integrate(lambda t, y: slopes(at(t, time), y), logs, time, end, longest_step)
        for number, when in enumerate(due):
            gained, logs = _pulsed(at(end, time), number, when <= end + INSTANT, logs)
            growth += gained
        return end, total + growth, logs

    return jax.lax.while_loop(lambda now: now[0] < start + 1, leg, (start, jnp.zeros_like(logs["N"]), logs))[1:]


def evaluator(like: Model, nudged: Collection[str] = (), experiment: real.Experiment | None = None) -> Evaluator:
    """The reference for models that differ from this one only in their numbers. Use it with 64-bit floats.

    The start of the ``nudged`` variables is moved a little, since it may be an unstable equilibrium.
    In an ``experiment``, the absent species are present but rare.
    """
    structure = split(like)[0]
    late = [spec for spec in structure.varying if is_drawn_late(spec)]

    @jax.jit
    def run(model: Model, years: Arrays, scale: jax.Array) -> Path:
        drawings = {spec.name: drawing(spec, getattr(model, spec.name)) for spec in late}

        def at(year: Arrays, time: jax.Array, since: jax.Array) -> Model:
            fixed = (spec.name for spec in structure.specs if spec.name not in year)
            values = year | {name: value_at(getattr(model, name), time, since + INSTANT) for name in fixed}
            return structure.build({f.name: jnp.broadcast_to(values[f.name], f.shape) for f in structure.specs})

        def drawn(normals: Arrays, year: Arrays) -> tuple[Arrays, Arrays]:
            """Years that differ by patch would not fit in memory, so each is drawn when it comes."""
            found = {name: draw(normals[name], year[name]) for name, draw in drawings.items()}
            return {name: z for name, (z, _) in found.items()}, year | {name: x for name, (_, x) in found.items()}

        def step(now: tuple[Arrays, Arrays], year: Arrays) -> tuple[tuple[Arrays, Arrays], tuple[Array, Arrays]]:
            logs, time, (normals, year) = now[0], year[" time"], drawn(now[1], year)
            if experiment:
                logs = experiment.disturbed(model, logs, scale == 0, usual, time)
            if structure.continuous:
                unit = functools.partial(_unit, model, functools.partial(at, year), time, logs)
                growth, after = on_copies(
                    lambda: unit(scale == 0, experiment.longest_step if experiment else LONGEST_STEP)
                )
            else:
                growth, after = on_copies(lambda: _year(at(year, time, time), logs))
            after = jax.tree.map(lambda x: jnp.asarray(x, float), after)
            return (after, normals), (growth, {name: after[name].max() for name in like.populations})

        normals = {spec.name: jnp.zeros(spec.draw_shape) for spec in late}
        first = drawn(normals, jax.tree.map(lambda x: x[0], years))[1]
        start = on_copies(lambda: _start(at(first, first[" time"], first[" time"]), scale))
        usual = on_copies(lambda: jnp.log(_start(at(first, first[" time"], first[" time"]), jnp.ones_like(scale))["N"]))
        start |= {name: _nudge(start[name], order) for order, name in enumerate(sorted(nudged))}
        logs = {name: jnp.log(x) if name in ("N", *like.populations) else x for name, x in start.items()}
        logs |= {name: logit(start[name]) for name in like._frequencies()}
        (last, _), (growth, peaks) = jax.lax.scan(step, (logs, normals), years)
        return Path(growth, last, peaks)

    def evaluate(model: Model, years: dict[str, np.ndarray], scale: np.ndarray) -> Path:
        return jax.device_get(run(model, years, scale))

    return evaluate


def _start(model: Model, scale: jax.Array) -> Arrays:
    start = {name: jnp.asarray(x, float) for name, x in ({"N": 1} | model.initial()).items()}
    if isinstance(model, Subdivided):
        N, even = start["N"], jnp.ones((len(scale), model._classes)) / model._classes
        N = even * N.reshape(-1, 1) if N.ndim < 2 else jnp.broadcast_to(N, even.shape)
        start |= {"N": N.sum(axis=1) / model._scale(), MIX: _shares(N * scale[:, None], even)}
    return start | {"N": start["N"] * scale}


def _nudge(x: jax.Array, seed: int) -> jax.Array:
    step = _NUDGE * np.random.default_rng(seed).uniform(0.5, 1, x.shape)
    return jnp.where(x == 0, step, x * (1 - step))


def _shares(parts: jax.Array, otherwise: jax.Array) -> jax.Array:
    total = parts.sum(axis=1, keepdims=True)
    return jnp.where(total == 0, otherwise, parts / total)
