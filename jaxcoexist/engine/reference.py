"""The judge of the engine: a model's own functions in one plain scan, in log space.

Nothing is rewritten, shared or cut short, and nothing else in the engine is used. It is slow, and short enough to
check by eye. Like any plain loop, it loses a population that the equations themselves round to zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.contract.pulse import Pulse
from jaxcoexist.contract.structure import Form, split
from jaxcoexist.contract.subdivided import MIX, Subdivided
from jaxcoexist.env import Periodic, Series, Steps
from jaxcoexist.env._base import Environment
from jaxcoexist.env._distributions import Distribution

# A rarer population takes part in the equations at this log density, and its log moves as it would there.
_FLOOR = -300.0
_NUDGE = 1e-8
_SOLVER_TOLERANCE = 1e-10
# In units of time, so that the solver cannot step over a short season.
_LONGEST_STEP = 0.25
# Events that are closer than this happen together.
_INSTANT = 1e-9


class Path(NamedTuple):
    growth: Float[np.ndarray, "step species"]
    # With densities as logs.
    last: dict[str, np.ndarray]


#: Takes a model, its years and a factor for each starting density, which is zero for an absent species.
Evaluator = Callable[[Model, dict[str, np.ndarray], np.ndarray], Path]


def evaluator(like: Model, nudged: Collection[str] = ()) -> Evaluator:
    """The reference for models that differ from this one only in their numbers. Use it with 64-bit floats.

    The start of the ``nudged`` variables is moved a little, since it may be an unstable equilibrium.
    """
    structure = split(like)[0]
    densities = ("N", *like.populations)
    late = [form for form in structure.varying if _is_drawn_late(form)]

    def equations(values: Arrays, logs: Arrays) -> tuple[jax.Array, Arrays]:
        """Every species' log growth, and the next value of each variable or, in continuous time, its slope."""
        model = structure.build(values)
        state = {name: _density(x) if name in densities else x for name, x in logs.items()}
        N = by_class = state.pop("N")
        if isinstance(model, Subdivided):
            by_class = model._scale() * N[:, None] * state.pop(MIX)
        factors = model.factors(by_class, state)
        if structure.continuous:
            growth, other = jnp.asarray(model.growth(factors)), model.change(N, state, factors)  # type: ignore[attr-defined]
            other = {name: x / state[name] if name in densities else x for name, x in other.items()}
            return growth, {"N": growth, **other}
        other = model.advance(by_class, state, factors)
        if isinstance(model, Subdivided):
            # An absent species' mix is projected like any other, and that gives its rate.
            parts = model._apply(model._transitions(factors), logs[MIX], slice(None))
            growth, other = jnp.log(parts.sum(axis=1)), other | {MIX: _shares(parts, logs[MIX])}
        else:
            factor = jnp.asarray(model.growth(factors), float)
            growth = jnp.where(factor > 1e-300, jnp.log(factor), model.log_growth(factors))
        depth = {name: jnp.where(x == -np.inf, 0, jnp.minimum(x - _FLOOR, 0)) for name, x in logs.items()}
        other = {name: jnp.log(x) + depth[name] if name in densities else x for name, x in other.items()}
        return growth, {"N": jnp.where(N == 0, -np.inf, logs["N"] + growth), **other}

    def pulses(values: Arrays, logs: Arrays) -> list[Pulse]:
        model = structure.build(values)
        state = {name: _density(x) if name in densities else x for name, x in logs.items()}
        N = state.pop("N")
        found = model.pulses(N, state, model.factors(N, state))  # type: ignore[attr-defined]
        return [found] if isinstance(found, Pulse) else list(found)

    def pulsed(pulse: Pulse, happens: jax.Array, logs: Arrays) -> tuple[Arrays, jax.Array]:
        growth = jnp.where(happens, jnp.log(jnp.asarray(pulse.growth, float)), 0)
        after = dict(logs, N=logs["N"] + growth)
        for name, x in (pulse.state or {}).items():
            new = jnp.log(x / _density(logs[name])) + logs[name] if name in densities else x
            after[name] = jnp.where(happens & (logs[name] > -np.inf), new, logs[name])
        return after, growth

    @jax.jit
    def run(model: Model, years: Arrays, scale: jax.Array) -> tuple[Arrays, jax.Array]:
        drawings = {form.name: _drawing(form, getattr(model, form.name)) for form in late}

        def values(year: Arrays, time: jax.Array, since: jax.Array | None = None) -> Arrays:
            season = (time if since is None else since) + _INSTANT
            given = {f.name: _at(getattr(model, f.name), time, season) for f in structure.forms if f.name not in year}
            return {form.name: jnp.broadcast_to((given | year)[form.name], form.shape) for form in structure.forms}

        def leg(year: Arrays, now: tuple[jax.Array, Arrays, jax.Array]) -> tuple[jax.Array, Arrays, jax.Array]:
            """To the next event or the end of the unit of time, and through any pulses there."""
            time, logs, total = now
            due = [_next(pulse.at, pulse.every, time) for pulse in pulses(values(year, time), logs)]
            end = jnp.min(jnp.array([year[" time"] + 1, *due, *(_next(*stop, time) for stop in _stops(model))]))
            logs, growth = _integrate(lambda t, y: equations(values(year, t, time), y), logs, time, end)
            for number, when in enumerate(due):
                logs, gained = pulsed(pulses(values(year, end, time), logs)[number], when <= end + _INSTANT, logs)
                growth += gained
            return end, logs, total + growth

        def drawn(normals: Arrays, year: Arrays) -> tuple[Arrays, Arrays]:
            """Years that differ by patch would not fit in memory, so each is drawn when it comes."""
            found = {name: draw(normals[name], year[name]) for name, draw in drawings.items()}
            return {name: z for name, (z, _) in found.items()}, year | {name: x for name, (_, x) in found.items()}

        def step(now: tuple[Arrays, Arrays], year: Arrays) -> tuple[tuple[Arrays, Arrays], jax.Array]:
            logs, (normals, year) = now[0], drawn(now[1], year)
            if structure.continuous:
                start, end = (year[" time"], logs, jnp.zeros_like(logs["N"])), year[" time"] + 1
                _, after, growth = jax.lax.while_loop(lambda x: x[0] < end, lambda x: leg(year, x), start)
            else:
                growth, after = equations(values(year, year[" time"]), logs)
            return (jax.tree.map(lambda x: jnp.asarray(x, float), after), normals), growth

        normals = {form.name: jnp.zeros(form.draw_shape) for form in late}
        first = drawn(normals, jax.tree.map(lambda x: x[0], years))[1]
        start = _start(structure.build(values(first, first[" time"])), scale)
        start |= {name: _nudge(start[name], order) for order, name in enumerate(sorted(nudged))}
        logs = {name: jnp.log(x) if name in densities else x for name, x in start.items()}
        (last, _), growth = jax.lax.scan(step, (logs, normals), years)
        return last, growth

    def evaluate(model: Model, years: dict[str, np.ndarray], scale: np.ndarray) -> Path:
        last, growth = jax.device_get(run(model, years, scale))
        return Path(growth, last)

    return evaluate


def _start(model: Model, scale: jax.Array) -> Arrays:
    start = {name: jnp.asarray(x, float) for name, x in ({"N": 1} | model.initial()).items()}
    if isinstance(model, Subdivided):
        N, even = start["N"], jnp.ones((len(scale), len(model._classes()))) / len(model._classes())
        N = even * N.reshape(-1, 1) if N.ndim < 2 else jnp.broadcast_to(N, even.shape)
        start |= {"N": N.sum(axis=1) / model._scale(), MIX: _shares(N * scale[:, None], even)}
    return start | {"N": start["N"] * scale}


def _nudge(x: jax.Array, seed: int) -> jax.Array:
    step = _NUDGE * np.random.default_rng(seed).uniform(0.5, 1, x.shape)
    return jnp.where(x == 0, step, x * (1 - step))


def _shares(parts: jax.Array, otherwise: jax.Array) -> jax.Array:
    total = parts.sum(axis=1, keepdims=True)
    return jnp.where(total == 0, otherwise, parts / total)


def _is_drawn_late(form: Form) -> bool:
    return form.patches is not None and form.varies_as(Distribution)


def _drawing(form: Form, value: Distribution) -> Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """From last year's normals and a seed, this year's normals and the values that they give in each patch."""
    size, phi, tabled = math.prod(form.local_shape), value.autocorrelation, form.patches and form.patches.tabled
    variances, directions = jnp.linalg.eigh(value.rho + (1 - value.rho) * jnp.eye(size))
    root = directions * jnp.sqrt(jnp.maximum(variances, 0))
    fields = {name: getattr(value, name) if tabled else getattr(value, name)[..., None] for name in value._entrywise}
    prepared = value._prepare({name: jnp.broadcast_to(x, form.leaf_shape) for name, x in fields.items()})

    def draw(last: jax.Array, seed: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = root @ jax.random.normal(jax.random.key(seed), (size, form.draw_shape[-1]))
        z = phi * last + jnp.sqrt(1 - phi**2) * z.reshape(form.draw_shape)
        return z, value._value(prepared, z[None])[0]

    return draw


def _density(log: jax.Array) -> jax.Array:
    return jnp.where(log == -np.inf, 0, jnp.exp(jnp.maximum(log, _FLOOR)))


def _at(value: jax.Array | Periodic | Steps, time: jax.Array, season: jax.Array) -> jax.Array:
    """A schedule is read at the time ``season``, which lies clear of its steps."""
    if isinstance(value, Steps):
        since = (season - value.times % value.period) % value.period
        return value.values[jnp.lexsort((-jnp.arange(len(since)), value.times, since))[0]]
    if isinstance(value, Periodic):
        return value.centre + value.amplitude * jnp.sin(2 * np.pi * (time / value.period + value.phase))
    return value


def _next(at: jax.Array, every: jax.Array, time: jax.Array) -> jax.Array:
    """The first of some recurring times that is later than ``time``."""
    return jnp.min(at + every * (jnp.floor((time + _INSTANT - at) / every) + 1))


def _stops(model: Model) -> list[tuple[jax.Array, jax.Array]]:
    """The steps of schedules, and the turns of waves, which is where a brief season would lie."""
    values = [getattr(model, name) for name in model._parameters()]
    turns = [((0.25 - x.phase) * x.period, x.period / 2) for x in values if isinstance(x, Periodic)]
    return turns + [(x.times, x.period) for x in values if isinstance(x, Steps)]


def _integrate(
    equations: Callable[[jax.Array, Arrays], tuple[jax.Array, Arrays]], logs: Arrays, time: jax.Array, end: jax.Array
) -> tuple[Arrays, jax.Array]:
    """The variables at the end, and the integral of growth until then."""
    import diffrax

    def where_absent(value: float, variables: Arrays) -> Arrays:
        return jax.tree.map(lambda log, x: jnp.where(log == -np.inf, value, x), logs, variables)

    def field(t: Any, y: tuple[Arrays, jax.Array], _: None) -> tuple[Arrays, jax.Array]:
        growth, slopes = equations(t, where_absent(-np.inf, y[0]))
        return where_absent(0, slopes), growth

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Dopri5(),
        time,
        end,
        None,
        (where_absent(0, logs), jnp.zeros_like(logs["N"])),
        stepsize_controller=diffrax.PIDController(_SOLVER_TOLERANCE, _SOLVER_TOLERANCE, dtmax=_LONGEST_STEP),
        throw=False,
    )
    after, growth = jax.tree.map(lambda x: x[-1], solution.ys)
    return where_absent(-np.inf, after), growth


def draw_years(model: Model, count: int, seed: int) -> dict[str, np.ndarray]:
    """The time, and each random or recorded parameter, for so many years. The draws are not the engine's.

    A random parameter that differs by patch has only a seed for each year.
    """
    from scipy.signal import lfilter

    years = {" time": np.arange(count, dtype=float)}
    for number, form in enumerate(split(model)[0].varying):
        value: Environment = getattr(model, form.name)
        if _is_drawn_late(form):
            years[form.name] = np.random.default_rng([seed, 1, number]).integers(2**62, size=count)
        elif isinstance(value, Series):
            # Series of one length draw the same rows.
            length, rng = len(value.values), np.random.default_rng([seed, 0, len(value.values)])
            rows = (
                rng.choice(length, count, p=value.weights / value.weights.sum()) if value.resample else np.arange(count)
            )
            years[form.name] = value.values[rows % length]
        elif not isinstance(value, Periodic | Steps):
            rng, rho, phi = np.random.default_rng([seed, 1, number]), float(value.rho), float(value.autocorrelation)  # type: ignore[attr-defined]
            correlation = rho + (1 - rho) * np.eye(form.size)
            z = rng.multivariate_normal(np.zeros(form.size), correlation, count + 1)
            z = lfilter([(1 - phi**2) ** 0.5], [1, -phi], z[1:], axis=0, zi=phi * z[:1])[0].reshape(count, *form.shape)
            fields = {name: jnp.broadcast_to(getattr(value, name), form.shape) for name in value._entrywise}
            years[form.name] = np.asarray(_transform(type(value), fields, z))
    return years


_transform = jax.jit(lambda kind, fields, z: kind._value(kind._prepare(fields), z), static_argnums=0)
