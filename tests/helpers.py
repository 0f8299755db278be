"""Models and independent reference calculations that several test files use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcoexist as jc

ROOT = Path(__file__).parent.parent
BETA = jc.env.Beta(0.5, 0.5)


def plants(**changes):
    return jc.models.SeedPredation(**{"G": 0.5, "Y": [30, 50], "s": 0.8, "a": 1, "sp": 0.5, **changes})


FIG_6A = plants(s=[0.8, 0.4])
KC2009 = plants(G=BETA, Y=[40, 45], a=0.05, sp=0.8)
LOTTERY = jc.models.Lottery(birth=jc.env.LogNormal([0.7, 0.5], 0.8, rho=0.5), death=0.25)


def slow(*values, when=True):
    """A test case that only `make test-full` runs."""
    return pytest.param(*values, marks=[pytest.mark.slow] * when)


def words(variable):
    """A flag variable's values as words."""
    return np.array(variable.attrs["flag_meanings"].split())[variable.values].tolist()


def assert_within(value, expected, error, errors=4):
    value, expected, error = np.broadcast_arrays(value, expected, error)
    assert (np.abs(value - expected) <= errors * error).all(), f"{value} is not {expected} ± {errors} x {error}"


def seed_predation_year(N, P, G, Y, s, a, sp, w=0, fdp="instantaneous", B=1):
    """Each species' growth factor and next year's predator, straight from the papers' equations."""
    C = np.sum(G * N)
    M = G * Y * N * np.exp(-C)
    u = N / N.sum() if fdp == "gradual" else M / M.sum() if M.sum() > 0 else 0 * M
    if fdp == "density_dependent":
        u = u * B * M.sum() / (1 + B * M.sum())
    if fdp == "super":
        u = u / np.sum(u**2)
    A = a * P * (1 - w + w * u)
    return s * (1 - G) + G * Y * np.exp(-C - A), np.sum(-M * np.expm1(-A)) + sp * P


def python(*arguments, **settings):
    """Run Python in a new process and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **{"cwd": ROOT, **settings}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
