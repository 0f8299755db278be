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

from jaxcoexist.analyses import selection
from jaxcoexist.analyses.communities.invasion_graph import MOST_SPECIES, build
from jaxcoexist.analyses.communities.subcommunities import survey
from jaxcoexist.analyses.derivatives.search_space import Space
from jaxcoexist.analyses.derivatives.sensitivity import WINDOW
from jaxcoexist.analyses.derivatives.slopes import derivatives, entries_of
from jaxcoexist.analyses.derivatives.windows import Entry
from jaxcoexist.analyses.rates.invasion import INVASION
from jaxcoexist.contract.model import Model
from jaxcoexist.declared import Option, positive_number
from jaxcoexist.engine import (
    Community,
    Results,
    Settings,
    TracedModel,
    check_life_cycle,
    devices,
    evaluate_settled,
    rounding,
    whole_number,
)
from jaxcoexist.grid.progress import bar
from jaxcoexist.numerics import captured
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


class _Problem:
    def __init__(self, model: Model, space: Space, entries: list[Entry], objective: Any, margin: float) -> None:
        self.space, self._entries, self.objective, self._margin = space, entries, objective, margin
        self._model = model
        traced = TracedModel.of(model)
        self._communities = [Community(traced, invader) for invader in range(len(model.species))]
        self.loss_and_gradient = jax.jit(jax.value_and_grad(self._loss))

    def measure(self, points: np.ndarray, settings: Settings, slopes: bool) -> Results:
        """Results as (point, invader, ...)."""
        values = {entry.key: x for entry, x in zip(self._entries, self.space.inside(points).T, strict=True)}

        def one(community: Community) -> Results:
            with np.errstate(all="ignore"):
                if slopes:
                    return derivatives(community, values, settings, self._entries, WINDOW, points=2)
                return evaluate_settled(INVASION, community, values, settings)

        found = [one(community) for community in self._communities]
        results = {name: np.stack([one[name] for one in found], axis=1) for name in found[0]}
        return results | {"status": results.get("rate_status", results["status"])}

    def score(self, u: Any, rate: Any) -> Any:
        """The objective, to be maximised."""
        if self.objective == "smallest_change":
            return -jnp.sqrt(jnp.sum((u - self.space.origin) ** 2) + 1e-18)
        if self.objective == "min_rate":
            return jnp.min(rate)
        with captured.afresh():
            return self.objective(rate, dict(zip(self.space.names, self.space.values(u), strict=True)))

    def _loss(self, u: jax.Array, rate: jax.Array, error: jax.Array, slopes: jax.Array) -> jax.Array:
        x = self.space.values(u)
        rate = rate + slopes @ (x - jax.lax.stop_gradient(x))
        if self.objective != "smallest_change":
            return -self.score(u, rate)
        # A shortfall is priced by the distance needed to make it up, at more than that distance costs.
        steepness = jax.lax.stop_gradient(jnp.linalg.norm(slopes @ jax.jacfwd(self.space.values)(u), axis=1)) + 1e-9
        return -self.score(u, rate) + 3 * jnp.sum(jnp.maximum(self._margin + 2 * error - rate, 0) / steepness)

    def rank(self, points: np.ndarray, found: Results) -> tuple[np.ndarray, np.ndarray]:
        """Each point's objective, and a merit that puts feasible points first."""
        scores = np.array([float(self.score(u, rate)) for u, rate in zip(points, found["rate"], strict=True)])
        merit = np.arctan(scores)
        if self.objective == "smallest_change":
            shortfall = (self._margin + 2 * found["rate_se"] - found["rate"]).max(axis=1)
            merit = np.where(shortfall > 0, -4 - np.arctan(shortfall), merit)
        return scores, np.nan_to_num(merit, nan=-10)

    def is_trusted(self, point: np.ndarray, status: np.ndarray, settings: Settings) -> bool:
        """Where some of several residents do not persist together, only the invasion graph can tell."""
        if not status.any():
            return True
        if not (2 < len(status) <= MOST_SPECIES and np.isin(status, (Status.OK, Status.RESIDENT_DIED_OUT)).all()):
            return False
        model = self._model.replace(dict(zip(self.space.names, self.space.inside(point[None])[0], strict=True)))
        return bool(build(survey(model, settings), model.species).permanent)

    def value_function(self, settings: Settings) -> Callable[[jax.Array], jax.Array]:
        """The loss as a function that a line search can call and differentiate, on concrete values."""

        def both(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = self.measure(np.asarray(u)[None], settings, True)
            with jax.disable_jit(False):
                return self.at(np.clip(u, self.space.low, self.space.high), found, 0)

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


def _long_enough(problem: _Problem, points: np.ndarray, settings: Settings) -> Settings:
    """One length for the whole search: the shortest at which most starts settle, if there is one."""
    for lengths in (settings, *settings.longer()):
        if (problem.measure(points, lengths.fixed(), False)["status"] == Status.NOT_SETTLED).any(axis=1).mean() <= 0.5:
            return lengths.fixed()
    return settings.fixed()


def _descend(
    problem: _Problem, points: np.ndarray, optimizer: Any, settings: Settings, iterations: int, shown: Any
) -> Results:
    space, step_size = problem.space, optax.cosine_decay_schedule(0.1, iterations, 0.005)
    along_ridge = optimizer is None and problem.objective == "min_rate"
    optimizer = optax.with_extra_args_support(
        optimizer or (optax.sgd(1.0) if along_ridge else optax.adam(step_size, b1=0.7))
    )
    states, value_function = [optimizer.init(jnp.asarray(u)) for u in points], problem.value_function(settings)
    records = []
    for iteration in range(iterations):
        shown.update()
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
            if along_ridge:
                radius = 2 * float(step_size(iteration))
                gradient = -jnp.asarray(space.ridge_step(u, found["rate"][row], found["value"][row], radius))
            # Without jit, a line search's loop runs in Python and can call the engine.
            with jax.disable_jit():
                update, states[row] = optimizer.update(
                    gradient, states[row], jnp.asarray(u), value=loss, grad=gradient, value_fn=value_function
                )
            points[row] = np.clip(u + np.nan_to_num(update), space.low, space.high)
    return {name: np.stack([record[name] for record in records]) for name in records[0]}


def _verdict(objective: Any, check: Results, score: float, trusted: bool) -> tuple[bool, str]:
    rate, error, status = (check[name][0] for name in ("rate", "rate_se", "status"))
    if not trusted:
        return (False, f"The best point found cannot be trusted: its status is {Status(status.max()).name.lower()}.")
    weakest = int(np.argmin(rate - 2 * error))
    is_rounding = error[weakest] <= 2 * rounding(rate[weakest])
    smallest = f"the smallest rate is {rate[weakest]:.3g}" + ("" if is_rounding else f" ± {error[weakest]:.1g}")
    if callable(objective):
        return bool(np.isfinite(score)), f"The objective reached {score:.6g} in the check; {smallest}."
    if rate[weakest] <= 2 * error[weakest]:
        return (False, f"No coexistence was found: at the best point {smallest}. Widen the bounds or add parameters.")
    graph = " Some residents do not persist together, but the invasion graph shows that all the species do."
    return True, f"Every species can invade in the check: {smallest}.{graph if status.any() else ''}"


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
    ``optimizer`` will do; by default ``"min_rate"`` follows the ridge on which the smallest rates are equal, and
    the others use Adam. The best point is checked on new random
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
    iterations, starts = whole_number("iterations", iterations, 1), selection.count_of_starts(starts)
    settings = Settings.choose(model, steps, burn_in, seed, dtype, device)
    with devices.on_host(), np.errstate(all="ignore"):
        space = Space(model, entries, {} if bounds is None else bounds)
        problem = _Problem(model, space, entries, objective, positive_number("margin", margin))
        with bar("optimize", iterations, "iterations", progress) as shown:
            points = space.starts(starts, settings.seed)
            record = _descend(problem, points, optimizer, _long_enough(problem, points, settings), iterations, shown)

        # One longer run chooses among the starts and another reports, so that the choice cannot flatter it.
        longer = dataclasses.replace(settings, steps=_LONGER * settings.steps, burn_in=_LONGER * settings.burn_in)
        clean = ~record["status"].any(axis=-1)
        peaks = {
            (k, start)
            for merit in (record["merit"], record["merit"] + 20 * clean)
            for start, k in enumerate(merit.argmax(axis=0))
        }
        finalists = np.array([record["point"][peak] for peak in sorted(peaks)])
        choosing, checking = (dataclasses.replace(longer, seed=seed ^ k) for k in (1, 2))
        trial = problem.measure(finalists, choosing, False)
        order = np.argsort(-_Problem(model, space, entries, objective, 0).rank(finalists, trial)[1])
        best = finalists[
            [next((k for k in order if problem.is_trusted(finalists[k], trial["status"][k], choosing)), order[0])]
        ]
        check = problem.measure(best, checking, False)
        trusted = problem.is_trusted(best[0], check["status"][0], checking)
        success, message = _verdict(objective, check, float(problem.rank(best, check)[0][0]), trusted)
        found = dict(zip(space.names, space.inside(best)[0].tolist(), strict=True))
        check_life_cycle(model.replace(found))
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
