"""Hold each analysis to the reference on one generated model, through the public API alone.

A check yields, for each of its cells, whether the number was compared. A wrong number or status raises.
"""

import contextlib
import functools
import warnings

import emulated
import jax
import numpy as np
import pandas as pd
from fuzz.judge import BURN_IN, STEPS, Reference, judge_elasticity, judge_jump, judge_rate, judge_status

import jaxcoexist as jc

PATHS = ["auto", "xla"]
LENGTH = {"burn_in": BURN_IN, "steps": STEPS}
# Of the cells of a test, and of each check's cells in a long run.
LEAST_SHARE = 0.6
# Shares of a parameter: a step for the slope at a point, and the half-width of the window.
STEP, WINDOW = 1e-4, 0.02


@contextlib.contextmanager
def naming(*cell):
    try:
        yield
    except AssertionError as error:
        error.add_note(" ".join(map(str, cell)))
        raise


def _rates(result, reference, **options):
    rows = jc.tidy(result).assign(code=result.status.values.ravel())
    for row in rows.to_dict("records"):
        changes = {name: x for name, x in row.items() if name[0] == "Y"}
        with naming("invader", row["invader"], "at", changes):
            run = reference.run(changes, row["invader"] - 1)
            try:
                yield judge_rate(run, row["rate"], row["rate_se"], row["code"], **options)
            except AssertionError:
                # One run cannot then judge another, and the cell counts as not compared.
                if not reference.is_left_to_rounding(changes, row["invader"] - 1):
                    raise
                yield False


def _plane(model):
    return {"Y1": model.Y[0] * np.array([0.7, 1]), "Y2": model.Y[1] * np.array([1, 1.3])}


def shared_plane(model, reference, path):
    return _rates(jc.sweep(model, _plane(model), invaders=[1, 2], path=path, **LENGTH), reference)


def unshared_rows(model, reference, path):
    """Enough rows to fill vector lanes and leave some over, and for rows to finish at different times."""
    table = pd.DataFrame(model.Y[:2] * np.random.default_rng(0).uniform(0.5, 1.5, (301, 2)), columns=["Y1", "Y2"])
    found = jc.sweep(model, table, invaders=1, path=path, **LENGTH)
    return _rates(found.isel(draw=slice(None, None, 25)), reference)


def long_rows(model, reference, path):
    """Enough columns to be interpolated, where the equations allow."""
    over = {"Y1": model.Y[0] * np.linspace(0.5, 1.5, 80), "Y2": model.Y[1] * np.array([1, 1.3])}
    found = jc.sweep(model, over, invaders=1, path=path, **LENGTH)
    return _rates(found.isel(Y1=slice(3, None, 29)), reference)


def on_a_card(model, reference):
    """The GPU's form of the generated code, thread by thread, with its estimates made by XLA."""
    with emulated.cards():
        found = jc.sweep(model, _plane(model), invaders=1, device=emulated.CARD, path="fused", **LENGTH)
    return _rates(found, reference)


def to_tolerance(model, reference, path):
    over, tolerance = {"Y1": model.Y[0] * np.linspace(0.5, 1.5, 80)}, 1e-3
    found = jc.sweep(model, over, invaders=1, tolerance=tolerance, path=path, **LENGTH)
    return _rates(found.isel(Y1=slice(3, None, 17)), reference, allowed=tolerance)


def single_precision(model, reference, path):
    found = jc.sweep(model, _plane(model), invaders=1, dtype="float32", path=path, **LENGTH)
    return _rates(found, reference, slack=1e-4)


def pure_function(model, reference):
    with jax.enable_x64(True):
        found = jax.device_get(jc.invasion_rates(model, full_output=True, **LENGTH))
    for invader, cell in enumerate(zip(*found, strict=True)):
        with naming("invader", invader + 1):
            yield judge_rate(reference.run({}, invader), *cell)


def pairs(model, reference):
    found = jc.sweep_pairs(model, **LENGTH)
    for i, j in np.argwhere(~np.eye(len(model.species), dtype=bool)):
        with naming("invader", i + 1, "and resident", j + 1):
            cell = (found[name].values[i, j] for name in ("rate", "rate_se", "status"))
            yield judge_rate(reference.run({}, i, reference.species == j), *cell)


def trajectory(model, reference, years=6):
    """Year by year, for too few years for chaos to magnify rounding."""
    found = jc.simulate(model, steps=years, absent=1)
    expected = reference.path({}, reference.start(reference.species > 0)).growth[:years, 1:].cumsum(axis=0)
    logs = found.log_density.sel(time=range(years + 1)).values
    assert (logs[:, 0] == -np.inf).all(), "the absent species appeared"
    np.testing.assert_allclose(logs[1:, 1:] - logs[0, 1:], expected, 1e-6, 1e-6)
    risen = expected > np.log(1e30)
    flag = jc.Status.UNBOUNDED if risen.any() else jc.Status.NOT_FINITE if np.isnan(expected).any() else jc.Status.OK
    assert found.status == flag, f"the status is {jc.Status(found.status.item()).name}, not {flag.name}"
    yield from np.isfinite(expected).ravel()


def _elasticity(cell, value, run_at):
    status = cell.status.item()
    if status == jc.Status.JUMP:
        judge_jump([run_at(1 + step) for step in np.linspace(-WINDOW, WINDOW, 9)])
        return False
    step = STEP if cell.method.flag_meanings.split()[cell.method.item()] == "autodiff" else WINDOW
    runs = [run_at(1 + k * step) for k in (-1, 0, 1)]
    if status not in (jc.Status.OK, jc.Status.RESIDENT_DIED_OUT):
        # A derivative takes the flag of any rate that went into it.
        judge_status(next((run for run in runs if run.bears_out(status)), runs[1]), status)
        return False
    judge_rate(runs[1], cell.rate.item(), cell.rate_se.item(), status)
    np.testing.assert_allclose(cell.derivative * value, cell.elasticity, rtol=1e-12)
    return judge_elasticity(runs, step, cell.elasticity.item(), cell.elasticity_se.item())


def derivatives(model, reference):
    """In a parameter of the invader, and in one that moves the residents."""
    found = jc.sensitivity(model, ["Y1", "Y2"], invaders=1, window=WINDOW, **LENGTH).isel(invader=0)
    for name, value in zip(("Y1", "Y2"), model.Y, strict=False):
        with naming("derivative in", name):
            run_at = functools.partial(_run_at, reference, name, value)
            yield _elasticity(found.sel(parameter=name), value, run_at)


def _run_at(reference, name, value, factor):
    return reference.run({name: value * factor}, 0)


CHECKS = {
    f"{sweep.__name__}-{path}": functools.partial(sweep, path=path)
    for sweep in (shared_plane, unshared_rows, long_rows, to_tolerance, single_precision)
    for path in PATHS
} | {other.__name__: other for other in (pure_function, pairs, trajectory, derivatives, on_a_card)}


def suits(recipe, name):
    """Single precision cannot hold every magnitude."""
    return not name.startswith("single_precision") or 1e-15 < recipe.unit * recipe.start < 1e15


def check(recipe, name):
    """For each cell, whether its number was compared."""
    with warnings.catch_warnings(action="ignore"), naming(name, "of", recipe):
        return [bool(compared) for compared in CHECKS[name](recipe.model(), Reference(recipe))]
