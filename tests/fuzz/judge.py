"""Whether a number and its status are right, by one run of the reference over the same years from the same start."""

from typing import NamedTuple

import jax
import numpy as np

import jaxcoexist as jc
from jaxcoexist import Status
from jaxcoexist.engine import reference

BURN_IN, STEPS, BATCHES = 1000, 2500, 25
# In chaos the two runs are independent. Chance puts them this many errors apart once in 20,000 times.
ERRORS = 4.5
# The engine moves its start by about this much, to leave an unstable equilibrium.
NUDGE = 1e-9


class Mean(NamedTuple):
    value: float
    error: float

    @classmethod
    def of(cls, series):
        batches = series.reshape(BATCHES, -1).mean(axis=1)
        return cls(batches.mean(), batches.std(ddof=1) / BATCHES**0.5)

    def admits(self, value, error, slack):
        return abs(value - self.value) <= ERRORS * np.hypot(error, self.error) + slack


class Run(NamedTuple):
    """The years after the burn-in."""

    # The invader's.
    growth: np.ndarray
    # The residents' log densities, relative to their start.
    levels: np.ndarray
    # The predator's log density.
    predator: np.ndarray = np.zeros(STEPS)
    # The residents' log density at the start.
    origin: float = 0

    def is_broken(self):
        return not np.isfinite(self.growth).all() or np.isnan(self.levels).any()

    def is_unbounded(self):
        return (self.levels > np.log(1e30)).any() or (self.growth == np.inf).any()

    def has_decline(self, depth, fall):
        """Whether a resident's peaks end ``depth`` below its start, and ``fall`` below its earlier peaks."""
        early, *_, late = (part.max(axis=0) for part in np.array_split(self.levels, 5))
        return ((late == -np.inf) | ((late < -depth) & (late < early - fall))).any()

    def is_moving(self):
        """Whether the range of a population or of the growth differs between fifths of the run, or its mean drifts."""
        # A predator on its way out moves nothing.
        predator = self.predator if self.predator[-1] > min(self.predator[0], -30) else np.zeros(STEPS)
        series = np.column_stack([self.levels, predator, self.growth]).reshape(5, STEPS // 5, -1)
        shift = np.maximum(np.ptp(series.max(axis=1), axis=0), np.ptp(series.min(axis=1), axis=0))
        batches = self.growth.reshape(BATCHES, -1).mean(axis=1)
        drifts = np.ptp(batches) > 1e-12 and np.corrcoef(batches[1:], batches[:-1])[0, 1] > 0.6
        return drifts or (shift > 1e-3 * np.ptp(series, axis=(0, 1)) + 1e-12).any()

    def is_beyond_single_precision(self):
        """Whether a resident is always tiny, and at times too rare for the engine to tell its density."""
        logs = self.origin + self.levels
        return ((logs.max(axis=0) < np.log(1e-8)) & (logs.min(axis=0) < np.log(1e-12))).any()

    def ends_on_a_cycle(self):
        return any(np.allclose(self.growth[-200:], self.growth[-200 - lag : -lag], atol=1e-4) for lag in range(1, 600))

    def has_few_spells(self):
        """Whether the batches of the growth or of a resident are correlated or lopsided, or a population wanders."""
        levels = np.column_stack([self.levels, self.predator])
        ranges = np.ptp(levels.reshape(BATCHES, STEPS // BATCHES, -1), axis=1)
        if (ranges.max(axis=0) < 0.7 * np.ptp(levels, axis=0)).any():
            return True
        batches = np.column_stack([self.levels, self.growth]).reshape(BATCHES, STEPS // BATCHES, -1).mean(axis=1)
        z = (batches - batches.mean(axis=0)) / batches.std(axis=0)
        return ((z[1:] * z[:-1]).mean(axis=0) > 0.4).any() or (abs((z**3).mean(axis=0)) > 2).any()

    def bears_out(self, status):
        """A flag needs a sign of its trouble, and ok needs there to be no plain case of any."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return {
                Status.OK: not (self.is_broken() or self.is_unbounded() or self.has_decline(30, 5)),
                Status.NOT_SETTLED: self.is_moving(),
                Status.RESIDENT_DIED_OUT: self.has_decline(2, 1),
                Status.NOT_FINITE: self.is_broken(),
                Status.UNBOUNDED: self.is_unbounded(),
                Status.TOO_SHORT: self.has_few_spells(),
                Status.ROUNDED_TO_ZERO: self.predator[-1] == -np.inf or self.is_beyond_single_precision(),
            }.get(status, False)


def judge_status(run, status):
    assert run.bears_out(status), f"the reference does not bear out the status {Status(status).name}"


def judge_rate(run, rate, error, status, slack=1e-7, allowed=0):
    """Whether the rate was compared, as it is if the status vouches for it. ``allowed`` is a sweep's tolerance."""
    judge_status(run, status)
    if status not in (Status.OK, Status.RESIDENT_DIED_OUT):
        return False
    expected = Mean.of(run.growth)
    assert expected.admits(rate, error, slack), f"the rate is {rate} ± {error}, and the reference has {expected}"
    # A wrong rate could otherwise hide behind a large error.
    most = max(
        allowed, 10 * max(expected.error, run.growth.std() / STEPS**0.5) + 10 * slack * (1 + abs(expected.value))
    )
    assert error <= most, f"the error is {error}, and the reference has {expected}"
    return True


def judge_elasticity(runs, step, value, error, slack=1e-5):
    """Whether the reference was sharp enough to tell. ``runs`` have the parameter times 1 - step, 1 and 1 + step."""
    low, middle, high = (run.growth for run in runs)
    expected, bend = Mean.of((high - low) / (2 * step)), abs((high - 2 * middle + low).mean()) / (2 * step)
    assert expected.admits(value, error, slack + bend), f"the elasticity is {value} ± {error}, not {expected}"
    return np.hypot(error, expected.error) + bend < 0.05 * max(abs(expected.value), 0.1)


def judge_jump(runs):
    """``runs`` are evenly spaced across the window."""
    rates = [Mean.of(run.growth).value for run in runs]
    steps = np.diff(rates)
    assert abs(steps - np.median(steps)).max() > abs(steps.sum()) / 4, f"the reference has no jump in {rates}"


class Reference:
    """Runs of the careful form of a recipe's model."""

    def __init__(self, recipe):
        self.model, self.species = recipe.model(careful=True), np.arange(recipe.species)
        self._origin = np.log(recipe.unit * recipe.start)
        self._evaluate = reference.evaluator(self.model)
        with jax.enable_x64(True):
            self._years = reference.draw_years(self.model, BURN_IN + STEPS, 0)
        if recipe.forcing == "random":
            # The reference's own draws would leave a gap of sampling error, in which a fault could hide.
            drawn = jc.simulate(self.model, steps=BURN_IN + STEPS).season
            self._years["season"] = drawn.sel(time=self._years[" time"]).values

    def start(self, present):
        """Species start up to 10% apart."""
        return present * (1 - 0.1 * (self.species * 0.6180339887 % 1))

    def path(self, changes, scale):
        with jax.enable_x64(True):
            return self._evaluate(self.model.replace(changes), self._years, scale)

    def run(self, changes, invader, present=None, nudge=NUDGE):
        present = self.species != invader if present is None else present
        growth, _, peaks = self.path(changes, self.start(present) * (1 - nudge))
        levels = np.cumsum(growth[:, present], axis=0)
        return Run(
            growth[BURN_IN:, invader], levels[BURN_IN:], peaks.get("P", np.zeros(len(growth)))[BURN_IN:], self._origin
        )

    def is_left_to_rounding(self, changes, invader):
        """Whether rounding decides which attractor chaos leads to, when it ends, or whether a resident is lost."""
        runs = [self.run(changes, invader, nudge=k * NUDGE) for k in range(1, 7)]
        means = [Mean.of(run.growth) for run in runs]
        if np.ptp([mean.value for mean in means]) < 1e-6:
            return False
        if len({run.has_decline(30, 5) for run in runs}) > 1:
            return True
        return any(run.ends_on_a_cycle() for run in runs) or not all(means[0].admits(*x, 0) for x in means)
