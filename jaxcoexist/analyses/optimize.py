"""Inverse design: move parameters until the species coexist, with optax."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from tqdm.auto import tqdm

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.derivatives import Entry, derivatives, entries_of
from jaxcoexist.analyses.rates import INVASION
from jaxcoexist.analyses.sensitivity import WINDOW
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.names import entry_names, resolve
from jaxcoexist.contract.structure import split
from jaxcoexist.declared import Option, as_numbers, positive_number
from jaxcoexist.engine import hardware
from jaxcoexist.engine.community import Community
from jaxcoexist.engine.evaluate import Results, evaluate
from jaxcoexist.engine.settings import Settings, whole_number
from jaxcoexist.status import Status, flag_attributes

Objective = Callable[[jax.Array, dict[str, jax.Array]], jax.Array]
_LONGER = 10


@dataclass(frozen=True)
class Design:
    """What ``optimize`` found. The rates are from the check, on fresh random numbers and a longer run."""

    success: bool
    message: str
    model: Model
    parameters: dict[str, float]
    rate: np.ndarray
    rate_se: np.ndarray
    status: np.ndarray
    #: Every start's parameters, rates and objective at every iteration.
    history: xr.Dataset = dataclasses.field(repr=False)


class _Space:
    """The search box. Positive parameters move on a log scale, so that a step is a relative change."""

    def __init__(self, model: Model, entries: list[Entry], bounds: Mapping[str, Any]) -> None:
        leaves = split(model)[1]
        self.names = [
            entry_names(dataclasses.replace(e.target, entries=(e.position,)), model.species)[0] for e in entries
        ]
        start = np.array([np.ravel(leaves[e.target.leaf])[e.position] for e in entries])
        low = np.array(
            [
                max(e.target.parameter.low, 1e-12) if e.target.parameter.positive else e.target.parameter.low
                for e in entries
            ],
            float,
        )
        high = np.array([e.target.parameter.high for e in entries], float)
        for name, ends in bounds.items():
            target, ends = resolve(model, name), as_numbers(f"bounds[{name!r}]", ends)
            chosen = np.array([e.target.leaf == target.leaf and e.position in target.entries for e in entries])
            if not chosen.any():
                raise ValueError(f"bounds names {name}, which is not among the parameters to move.")
            if ends.shape != (2,) or not (np.maximum(low, ends[0]) < np.minimum(high, ends[1]))[chosen].all():
                raise ValueError(
                    f"bounds[{name!r}] must be a lower and a higher value, and {name} must be "
                    f"{target.parameter.range_text}."
                )
            low[chosen], high[chosen] = np.maximum(low, ends[0])[chosen], np.minimum(high, ends[1])[chosen]
        self._logged, self._scale = (low >= 0) & (start > 0), np.where(start == 0, 1, np.abs(start))
        self._limits = low, high
        self.origin = self._coordinates(start)
        self.low, self.high = (
            self._coordinates(np.where(self._logged, np.maximum(low, 1e-6 * start), low)),
            self._coordinates(high),
        )

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logged, np.log(np.where(self._logged, x, 1)), x / self._scale)

    def values(self, u: Any) -> Any:
        return jnp.where(self._logged, jnp.exp(jnp.where(self._logged, u, 0)), u * self._scale)

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.stack([self.values(u) for u in np.clip(points, self.low, self.high)]), *self._limits)

    def starts(self, count: int, seed: int) -> np.ndarray:
        centre = np.clip(self.origin, self.low, self.high)
        low, high = np.maximum(self.low, centre - 1), np.minimum(self.high, centre + 1)
        return np.vstack([centre, np.random.default_rng(seed).uniform(low, high, (count - 1, len(centre)))])


class _Problem:
    def __init__(self, model: Model, space: _Space, entries: list[Entry], objective: Any, margin: float) -> None:
        self._space, self._entries, self._objective, self._margin = space, entries, objective, margin
        self._communities = [Community(model, invader) for invader in range(len(model.species))]
        self.loss_and_gradient = jax.jit(jax.value_and_grad(self._loss))

    def measure(self, points: np.ndarray, settings: Settings, slopes: bool) -> Results:
        """Results as (point, invader, ...)."""
        values = {entry.key: x for entry, x in zip(self._entries, self._space.inside(points).T, strict=True)}

        def one(community: Community) -> Results:
            with np.errstate(all="ignore"):
                if slopes:
                    return derivatives(community, values, settings, self._entries, WINDOW, points=2)
                return evaluate(INVASION, community, values, settings)

        found = list(hardware.in_parallel(one, self._communities, "items", settings.lanes))
        results = {name: np.stack([one[name] for one in found], axis=1) for name in found[0]}
        return results | {"status": results.get("rate_status", results["status"])}

    def score(self, u: Any, rate: Any) -> Any:
        """The objective, to be maximised."""
        if self._objective == "smallest_change":
            return -jnp.sqrt(jnp.sum((u - self._space.origin) ** 2) + 1e-18)
        if self._objective == "min_rate":
            return jnp.min(rate)
        return self._objective(rate, dict(zip(self._space.names, self._space.values(u), strict=True)))

    def _loss(self, u: jax.Array, rate: jax.Array, error: jax.Array, slopes: jax.Array) -> jax.Array:
        x = self._space.values(u)
        rate = rate + slopes @ (x - jax.lax.stop_gradient(x))
        if self._objective != "smallest_change":
            return -self.score(u, rate)
        # A shortfall is priced by the distance needed to make it up, at more than that distance costs.
        steepness = jax.lax.stop_gradient(jnp.linalg.norm(slopes @ jax.jacfwd(self._space.values)(u), axis=1)) + 1e-9
        return -self.score(u, rate) + 3 * jnp.sum(jnp.maximum(self._margin + 2 * error - rate, 0) / steepness)

    def rank(self, points: np.ndarray, found: Results) -> tuple[np.ndarray, np.ndarray]:
        """Each point's objective, and a merit that puts trustworthy, feasible points first."""
        scores = np.array([float(self.score(u, rate)) for u, rate in zip(points, found["rate"], strict=True)])
        merit = np.arctan(scores)
        if self._objective == "smallest_change":
            shortfall = (self._margin + 2 * found["rate_se"] - found["rate"]).max(axis=1)
            merit = np.where(shortfall > 0, -4 - np.arctan(shortfall), merit)
        return scores, np.nan_to_num(merit - 10 * (found["status"] != Status.OK).any(axis=1), nan=-100)

    def value_function(self, settings: Settings) -> Callable[[jax.Array], jax.Array]:
        """The loss as a function that a line search can call and differentiate, on concrete values."""

        def both(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = self.measure(np.asarray(u)[None], settings, True)
            with jax.disable_jit(False):
                return self.at(np.clip(u, self._space.low, self._space.high), found, 0)

        function = jax.custom_jvp(lambda u: both(u)[0])

        @function.defjvp
        def rule(primals: Any, tangents: Any) -> Any:
            loss, gradient = both(primals[0])
            return loss, gradient @ tangents[0]

        return function

    def at(self, u: np.ndarray, found: Results, row: int) -> tuple[jax.Array, jax.Array]:
        loss, gradient = self.loss_and_gradient(
            u, *(found[name][row].astype(float) for name in ("rate", "rate_se", "value"))
        )
        # A point with no rates is the worst there is, and gives no direction.
        return jnp.nan_to_num(loss, nan=1e30), jnp.nan_to_num(gradient, nan=0, posinf=0, neginf=0)


def _descend(
    problem: _Problem, space: _Space, points: np.ndarray, optimizer: Any, settings: Settings, iterations: Any
) -> Results:
    optimizer = optax.with_extra_args_support(optimizer)
    states, value_function = ([optimizer.init(jnp.asarray(u)) for u in points], problem.value_function(settings))
    records = []
    for _ in iterations:
        found = problem.measure(points, settings, True)
        scores, merit = problem.rank(points, found)
        records.append(
            {
                "point": points.copy(),
                "objective": scores,
                "merit": merit,
                "rate": found["rate"],
                "status": found["status"],
            }
        )
        for row, u in enumerate(points):
            loss, gradient = problem.at(u, found, row)
            # Without jit, a line search's loop runs in Python and can call the engine.
            with jax.disable_jit():
                update, states[row] = optimizer.update(
                    gradient, states[row], jnp.asarray(u), value=loss, grad=gradient, value_fn=value_function
                )
            points[row] = np.clip(u + np.nan_to_num(update), space.low, space.high)
    return {name: np.stack([record[name] for record in records]) for name in records[0]}


def _verdict(objective: Any, check: Results, score: float) -> tuple[bool, str]:
    rate, error, status = (check[name][0] for name in ("rate", "rate_se", "status"))
    if status.any():
        return (False, f"The best point found cannot be trusted: its status is {Status(status.max()).name.lower()}.")
    weakest = int(np.argmin(rate - 2 * error))
    smallest = f"the smallest rate is {rate[weakest]:.3g} ± {error[weakest]:.1g}"
    if callable(objective):
        return bool(np.isfinite(score)), f"The objective reached {score:.6g} in the check; {smallest}."
    if rate[weakest] <= 2 * error[weakest]:
        return (False, f"No coexistence was found: at the best point {smallest}. Widen the bounds or add parameters.")
    return True, f"Every species can invade in the check: {smallest}."


def optimize(
    model: Model,
    parameters: str | Sequence[str],
    *,
    objective: str | Objective = "min_rate",
    bounds: Mapping[str, tuple[float, float]] | None = None,
    margin: float = 1e-3,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 100,
    starts: int = 8,
    steps: int | None = None,
    burn_in: int | None = None,
    seed: int = 0,
    dtype: Any = "float64",
    device: Any = None,
    progress: bool | None = None,
) -> Design:
    """Move ``parameters``, within their ranges and ``bounds``, towards an objective.

    ``"min_rate"`` maximises the smallest invasion rate. ``"smallest_change"`` finds the nearest values, in
    relative terms, at which every rate is above ``margin``. A function ``objective(rates, values)`` of the
    rates and a dict of the parameters, written with ``jax.numpy``, is maximised.

    A name such as ``"G"`` frees each species' value separately. The first start is the model itself and the
    others lie within a factor e of it; they run in parallel, on the gradients of ``sensitivity``. Any optax
    ``optimizer`` will do; the default is Adam with a decaying step. The best point is checked on new random
    numbers and ten times the years, and ``success`` is False unless that check passes.

    >>> import jaxcoexist as jc
    >>> model = jc.models.BevertonHolt(G=1, Y=[2, 5], s=0, alpha=[[1, 0.5], [0.5, 1]])
    >>> design = jc.optimize(model, "Y1", objective="smallest_change", starts=2, steps=500, iterations=60)
    >>> design.success, round(design.parameters["Y1"], 1)
    (True, 3.0)
    """
    entries = entries_of(list(selection.targets_of(model, parameters).values()))
    if not callable(objective):
        Option(choices=("min_rate", "smallest_change")).check("objective", objective)
    iterations, starts = whole_number("iterations", iterations, 1), whole_number("starts", starts, 1)
    settings = Settings.choose(model, steps, burn_in, seed, dtype, device)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.08, iterations, 0.005), b1=0.7)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        space = _Space(model, entries, bounds or {})
        problem = _Problem(model, space, entries, objective, positive_number("margin", margin))
        bar = tqdm(range(iterations), "optimize", disable=None if progress is None else not progress, leave=False)
        record = _descend(problem, space, space.starts(starts, settings.seed), optimizer, settings, bar)

        # One longer run chooses among the starts and another reports, so that the choice cannot flatter it.
        longer = dataclasses.replace(settings, steps=_LONGER * settings.steps, burn_in=_LONGER * settings.burn_in)
        finalists = record["point"][record["merit"].argmax(axis=0), np.arange(starts)]
        chooser = _Problem(model, space, entries, objective, 0)
        merit = chooser.rank(finalists, problem.measure(finalists, dataclasses.replace(longer, seed=seed ^ 1), False))[
            1
        ]
        best = finalists[[merit.argmax()]]
        check = problem.measure(best, dataclasses.replace(longer, seed=seed ^ 2), False)
        success, message = _verdict(objective, check, float(problem.rank(best, check)[0][0]))
        found = dict(zip(space.names, space.inside(best)[0].tolist(), strict=True))
        path = np.stack([space.inside(points) for points in record["point"]])

    dims = ("iteration", "start")
    history = xr.Dataset(
        {
            "value": ((*dims, "parameter"), path),
            "objective": (dims, record["objective"]),
            "rate": ((*dims, "invader"), record["rate"]),
            "status": ((*dims, "invader"), record["status"], flag_attributes(Status)),
        },
        {"parameter": space.names, "invader": list(model.species)},
    )
    rate, error, status = (check[name][0] for name in ("rate", "rate_se", "status"))
    return Design(success, message, model.replace(found), found, rate, error, status, history)
