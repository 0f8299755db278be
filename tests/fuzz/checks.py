"""Hold each fast path to the reference evaluator on one generated model."""

import warnings

import jax
import numpy as np
import pandas as pd
from fuzz.generated import OPAQUE

import jaxcoexist as jc
from jaxcoexist.engine import reference
from jaxcoexist.engine.community import Community, TracedModel, stagger

BURN_IN, STEPS = 1000, 2500
LENGTH = {"burn_in": BURN_IN, "steps": STEPS}


class Judge:
    def __init__(self, recipe):
        self.recipe, self.model = recipe, recipe.model(careful=True)
        self.evaluate = reference.evaluator(self.model)

    def growth(self, changes, present, years, start=1.0):
        model = self.model.replace(changes)
        with jax.enable_x64(True):
            scale = stagger(self.recipe.species) * present * start
            return self.evaluate(model, reference.draw_years(model, years, 0), scale).growth

    def check(self, changes, invader, rate, error, status, present=None, slack=1e-7):
        """A rate with status 0 is that of the same years, or the long-run rate from a start next to its own."""
        if status != jc.Status.OK:
            return False
        present = np.arange(self.recipe.species) != invader if present is None else present
        seen = []
        for years, start in ((BURN_IN + STEPS, 1), *((43_000, 1 - 10.0**-k) for k in (9, 8, 7, 6, 5, 4))):
            growth = self.growth(changes, present, years, start)[BURN_IN:, invader]
            seen.append(growth.mean())
            own_error = np.std([batch.mean() for batch in np.array_split(growth, 25)]) / 5
            if abs(rate - growth.mean()) <= 4.5 * np.hypot(error, own_error) + slack:
                return True
        raise AssertionError(f"{self.recipe}: invader {invader + 1} at {changes} has {rate} ± {error}, not {seen}")

    def check_result(self, result, **options):
        rows = jc.tidy(result).assign(code=result.status.values.ravel())
        names = [name for name in rows.columns if name[0] == "Y"]
        return sum(
            self.check({n: row[n] for n in names}, row.invader - 1, row.rate, row.rate_se, row.code, **options)
            for _, row in rows.iterrows()
        )


def _plane(model):
    return {"Y1": model.Y[0] * np.array([0.7, 1]), "Y2": model.Y[1] * np.array([1, 1.3])}


def shared_plane(model, judge):
    return judge.check_result(jc.sweep(model, _plane(model), invaders=[1, 2], **LENGTH))


def unshared_rows(model, judge):
    """Enough rows for the specialised kernel, and for rows that repeat to be taken out of their calls."""
    table = pd.DataFrame(model.Y[:2] * np.random.default_rng(0).uniform(0.5, 1.5, (300, 2)), columns=["Y1", "Y2"])
    return judge.check_result(jc.sweep(model, table, invaders=1, **LENGTH).isel(draw=slice(None, None, 40)))


def to_tolerance(model, judge):
    over = {"Y1": model.Y[0] * np.linspace(0.5, 1.5, 80)}
    found = jc.sweep(model, over, invaders=1, tolerance=1e-3, burn_in=BURN_IN, steps=10_000)
    return judge.check_result(found.isel(Y1=slice(3, None, 17)))


def single_precision(model, judge):
    return judge.check_result(jc.sweep(model, _plane(model), invaders=1, dtype="float32", **LENGTH), slack=1e-4)


def pure_function(model, judge):
    with jax.enable_x64(True):
        found = jax.device_get(jc.invasion_rates(model, full_output=True, **LENGTH))
    return sum(judge.check({}, i, *cell) for i, cell in enumerate(zip(*found, strict=True)))


def pairs(model, judge):
    found, species = jc.sweep_pairs(model, **LENGTH), np.arange(len(model.species))
    cells = [
        (i, j, *(found[name].values[i, j] for name in ("rate", "rate_se", "status"))) for i in species for j in species
    ]
    return sum(judge.check({}, i, *cell, present=species == j) for i, j, *cell in cells)


def trajectory(model, judge):
    """Year by year, for too few years for chaos to magnify rounding."""
    found = jc.simulate(model, steps=6, absent=1)
    expected = judge.growth({}, np.arange(len(model.species)) > 0, 6)
    np.testing.assert_allclose(
        np.diff(found.log_density.sel(time=range(7))[:, 1:], axis=0),
        expected[:, 1:],
        1e-6,
        1e-6,
        err_msg=str(judge.recipe),
    )
    return 1


PATHS = (shared_plane, unshared_rows, to_tolerance, single_precision, pure_function, pairs, trajectory)


def check(recipe, path):
    """The number of rates that had status 0 and were compared."""
    model = recipe.model()
    with jax.enable_x64(True):
        # Otherwise the check at run time could hide a fault in the rewriting, by falling back.
        work = Community(TracedModel.of(model), 0).dependence.work
    assert work is not None or OPAQUE & set(recipe.mixes) or recipe.form == "patches", f"{recipe} left the fast path"
    with warnings.catch_warnings(action="ignore"):
        return path(model, Judge(recipe))
