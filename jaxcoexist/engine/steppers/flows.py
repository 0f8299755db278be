"""One unit of time of a continuous model, by Diffrax's Tsit5 with adaptive steps.

The solver is stepped by hand. ``diffeqsolve`` checks traced save times through a host callback, which has
no place in a GPU kernel, and its step size takes no account of the stability of derivatives.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxcoexist.contract.model import Arrays, Model
from jaxcoexist.engine import equations
from jaxcoexist.engine.backends.cells import Cells
from jaxcoexist.engine.backends.layout import Whole, during, years_onto_time_axis
from jaxcoexist.engine.forcing.drivers import Drivers
from jaxcoexist.engine.forcing.years import Block, Forcing
from jaxcoexist.engine.steppers.base import Moment, Passage, State, Stepper, density
from jaxcoexist.engine.steppers.measure import Measure
from jaxcoexist.env import Periodic

SAMPLES = 8
_MOST_STEPS = 4000
_GOLDEN = (5**0.5 - 1) / 2


def sample_times(years: jax.Array, regular: bool) -> jax.Array:
    """When, within each unit of time, growth is measured. The shift keeps any cycle from aliasing."""
    shift = ((years % 4181).astype(float) * _GOLDEN + 0.5) % 1 * (not regular)
    return (jnp.arange(SAMPLES, dtype=float)[None] + shift[:, None]) / SAMPLES


def _stable_step(field: Callable[[jax.Array], jax.Array], y: jax.Array) -> jax.Array:
    # At an equilibrium the error estimate is zero and would allow a step at which perturbations, and so
    # derivatives, explode. Power iteration estimates the Jacobian's spectral radius.
    jacobian = jax.linearize(field, y)[1]

    def stretch(v: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        image = jacobian(v)
        size = jnp.abs(image).max() + 1e-30
        return image / size, size

    sizes = lax.scan(stretch, jnp.asarray(np.cos(1.0 + 2 * np.arange(len(y)) ** 2), y.dtype), length=6)[1]
    radius = jnp.sqrt(sizes[-1] * sizes[-2])
    return jnp.where(radius > 2, jnp.maximum(2 / radius, 2 / _MOST_STEPS), 1)


def _integrate(field: Callable[..., jax.Array], y0: jax.Array, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    import diffrax

    solver, term = diffrax.Tsit5(scan_kind="lax"), diffrax.ODETerm(lambda t, y, _: field(t, y))
    tolerance = 1e-9 if y0.dtype == np.float64 else 1e-5
    zero = jnp.zeros((), y0.dtype)
    longest = lax.stop_gradient(_stable_step(lambda y: field(zero, y), lax.stop_gradient(y0)))

    def attempt(carry: Any) -> Any:
        count, t, dt, y, memory, samples = carry
        end = jnp.where(t + dt > 1 - 1e-6, 1, t + dt)
        y1, error, dense, next_memory, _ = solver.step(term, t, end, y, None, memory, made_jump=False)
        size = lax.stop_gradient(jnp.max(jnp.abs(error) / (tolerance * (1 + jnp.minimum(jnp.abs(y), 1e3)))))
        accepted = size <= 1
        inside = accepted & (times >= t) & (times < end)
        curve = solver.interpolation_cls(t0=t, t1=end, **dense)
        samples = jnp.where(inside[:, None], jax.vmap(curve.evaluate)(times), samples)
        factor = jnp.where(jnp.isnan(size), 0.2, jnp.clip(0.9 * jnp.exp(-0.2 * jnp.log(size)), 0.2, 5))
        kept = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (end, y1, next_memory), (t, y, memory))
        return count + 1, kept[0], jnp.minimum((end - t) * factor, longest), *kept[1:], samples

    def unfinished(carry: Any) -> jax.Array:
        count, t, dt, y = carry[:4]
        return (t < 1) & (count < _MOST_STEPS) & (t + dt > t) & (dt > 1e-30) & jnp.isfinite(y).all()

    memory = solver.init(term, zero, longest, y0, None)
    start = (0, zero, longest, y0, memory, jnp.zeros((len(times), len(y0)), y0.dtype))
    _, t, _, y, _, samples = lax.while_loop(unfinished, attempt, start)
    # A density that reaches infinity in finite time is unbounded; any other failure is not a number.
    failure = jnp.where(y > (20 if y0.dtype == np.float64 else 10), np.inf, np.nan)
    return jnp.where(t < 1, failure, y), jnp.where(t < 1, np.nan, samples)


def flow(
    stepper: Stepper, values: Arrays, seasons: Any, variables: Arrays, year: jax.Array, times: jax.Array
) -> tuple[Arrays, Arrays]:
    """The variables a unit of time later, and at ``times`` within it. Densities are logs."""
    y0, unravel = ravel_pytree(variables)
    if y0.size == 0:
        return variables, jax.tree.map(lambda x: jnp.broadcast_to(x, (len(times), *x.shape)), variables)
    absent = y0 == -np.inf

    def field(t: jax.Array, y: jax.Array) -> jax.Array:
        now = {
            name: Periodic._value(fields, jnp.reshape(year + t, (1,) * (values[name].ndim + 1)))[0]
            for name, fields in seasons.items()
        }
        return ravel_pytree(stepper.change({**values, **now}, unravel(jnp.where(absent, -np.inf, y))))[0]

    y, samples = _integrate(field, jnp.where(absent, 0, y0), times)
    return unravel(jnp.where(absent, -np.inf, y)), jax.vmap(unravel)(jnp.where(absent[None], -np.inf, samples))


def reversible(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let ``jax.grad`` through an adaptive loop, by forming each step's Jacobian in forward mode."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        # The last two arguments are the clock, which nothing is differentiated by.
        x, unravel = ravel_pytree(primals[:-2])

        def both(x: jax.Array) -> Any:
            result = function(*unravel(x), *primals[-2:])
            return result, result

        jacobian, result = jax.jacfwd(both, has_aux=True)(x)
        direction = ravel_pytree(tangents[:-2])[0]
        return result, jax.tree.map(lambda rows: rows @ direction, jacobian)

    return wrapped


class FlowStepper(Stepper):
    samples = SAMPLES

    def moment(self, values: Arrays, variables: Arrays) -> Moment:
        plain = self.on_densities(density, variables)
        year, model = self.year(values, plain, log=True), self.plan.structure.build(values)
        return Moment(model, self.with_absent(plain["N"]), self.other_state(plain), year.factors, year.growth)

    def growth(self, model: Model, factors: Arrays) -> jax.Array:
        return equations.growth(model, factors, True)

    def change(self, values: Arrays, variables: Arrays) -> Arrays:
        plain = self.on_densities(density, variables)
        year = self.year(values, plain, log=True)
        per_capita = self.on_densities(lambda x, dx: dx / jnp.where(x == 0, 1, x), self.other_state(plain), year.other)
        return {**per_capita, "N": jnp.where((plain["N"] == 0) | self.plan.clamped, 0, self.of_residents(year.growth))}

    def moment_drivers(self, forcing: Forcing, block: Block) -> Drivers:
        times = block.years.astype(float)[:, None] + sample_times(block.years, self.plan.regular)
        return forcing.source.at_times(block.drivers, times)

    def advance(self, cells: Cells, forcing: Forcing, state: State, block: Block, measure: Measure | None) -> Passage:
        values, seasons = forcing.parameters.whole(block.drivers, residents_only=True), forcing.parameters.seasons()
        integrate: Callable[..., Any] = functools.partial(flow, self)
        integrate = reversible(integrate) if cells.reversible else integrate

        def year(before: State, k: jax.Array) -> tuple[State, State]:
            def cell(values: Arrays, seasons: Any, variables: Arrays) -> tuple[Arrays, Arrays]:
                times = sample_times(block.years[k][None], self.plan.regular)[0]
                return integrate(values, seasons, variables, block.years[k].astype(float), times)

            after, samples = Whole.lift(cell)(during(values, k, 1), seasons, before)
            after = jax.tree.map(lambda new, old: jnp.where(block.active[k], new, old), after, before)
            samples = jax.tree.map(lambda x: jnp.moveaxis(x[..., 0, :, :], 0, -3), samples)
            return after, jax.tree.map(lambda new, old: jnp.where(block.active[k], new, old), samples, before)

        after, moments = lax.scan(year, state, jnp.arange(len(block.years)))
        moments = years_onto_time_axis(moments)
        seen = lax.stop_gradient(jax.tree.map(lambda *x: jnp.concatenate(x, -3), moments, after))
        high, low = (
            self.levels(jax.tree.map(lambda x, f=f: f(x, -3, keepdims=True), seen)) for f in (jnp.nanmax, jnp.nanmin)
        )
        observed = cells.layout.split(moments)
        if measure is not None:
            values = forcing.parameters.values(self.moment_drivers(forcing, block))
            observed = (
                measure.sums(measure.over(cells, values, observed, len(block.years) * SAMPLES, SAMPLES)) / SAMPLES
            )
        return Passage(after, high, low, jnp.zeros((1, cells.rows), bool), observed)
