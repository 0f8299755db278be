"""When the fused path is used, and how it earns trust on a device that it has never met."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax
import jaxlib
import numpy as np

from jaxcoexist.engine.backends import devices
from jaxcoexist.engine.backends.fused import launch
from jaxcoexist.engine.backends.fused.operations import NotFusableError
from jaxcoexist.engine.estimates.batches import rounding
from jaxcoexist.engine.fold import Results
from jaxcoexist.status import Status

if TYPE_CHECKING:
    from jaxcoexist.engine.backends.calls import Calls

#: What ``make gpu-compile`` has compiled the path for. With another target the compiler may abort the process.
VERSIONS, CAPABILITIES = ("0.10.2",), ("8.0", "9.0")
_LOOPS = devices.Loops(counted=True, in_registers=True)
# The check takes this many rows and columns, spread over the grid.
_SAMPLE = 4
# In chaos, rounding makes two independent runs of the two paths. Chance seldom puts those this many errors apart.
_ERRORS = 5
# Errors from 25 batches of two such runs mostly stay within this factor of each other.
_ERROR_RATIO = 10
# The share of cells that may differ in status or error, as those do in which chaos ends at a time set by rounding.
_BY_CHANCE = 1 / _SAMPLE
# For each kernel that has been tried: None if it passed, or else why it is not used.
_VERDICTS: dict[Hashable, str | None] = {}


def unsupported(device: jax.Device) -> str | None:
    """Why the path cannot be used on a device, or None if it can. On a CPU it is interpreted."""
    if device.platform == "cpu":
        return None
    is_cuda = "cuda" in device.client.platform_version.lower()
    if not is_cuda or str(getattr(device, "compute_capability", "")) not in CAPABILITIES:
        return f"it has been compiled for the A100 and the H100, and not for the {device.device_kind}"
    if jax.__version__ not in VERSIONS or jaxlib.__version__ not in VERSIONS:
        return f"it has been compiled with JAX {' and '.join(VERSIONS)}, and not with {jax.__version__}"
    return None


def _obstacle(plain: Calls) -> str | None:
    if not (plain.kernel.light and plain.kernel.finishes_on_device):
        return "it computes invasion rates and nothing else"
    if not plain.plan.unrolled:
        return "the model is too large to be held in registers"
    if len({device.device_kind for device in plain.devices}) > 1:
        return "the devices are of several kinds"
    return unsupported(plain.devices[0])


def attempt(plain: Calls) -> Results | None:
    """The results of the same work on the fused path, or None if the plain path is to be taken."""
    device, insisted = plain.devices[0], plain.settings.path == "fused"
    execute = launch.interpret if device.platform == "cpu" else launch.execute
    fused = dataclasses.replace(plain, execute=execute, loops=_LOOPS)
    key = (fused.program, plain.settings.dtype, device.device_kind)
    if not (reason := _obstacle(plain) or _VERDICTS.get(key)):
        try:
            results, checked = fused.results(), (key, fused.shape())
            if checked not in _VERDICTS:
                check(results, plain)
                _VERDICTS[checked] = None
            return results
        except NotFusableError as error:
            reason = f"it cannot express {error}"
        except MismatchError as error:
            reason, insisted = f"in a few cells that were checked, {error}", True
        except Exception as error:
            reason, insisted = f"it failed ({type(error).__name__}: {str(error).partition(chr(10))[0]})", True
        _VERDICTS[key] = reason
    if insisted:
        warnings.warn(f"The plain path was taken in place of the fused one, because {reason}.", stacklevel=2)
    return None


class MismatchError(Exception):
    """The two paths gave different answers."""


def check(results: Results, plain: Calls) -> None:
    rows, columns = (np.unique(np.linspace(0, count - 1, _SAMPLE).astype(int)) for count in plain.cells)
    sample = plain.of(rows, columns)
    # Stopping early gives a cycle its exact mean, and so another error.
    loops = dataclasses.replace(plain.tuning.loops, stop_early=False)
    settings = dataclasses.replace(plain.settings, sized_for=0)
    expected = dataclasses.replace(sample, loops=loops, settings=settings).results()
    found = {name: x[np.ix_(rows, columns)] for name, x in results.items()}
    if difference := differs(found, expected) or _errors_differ(found, expected):
        raise MismatchError(difference)


def differs(found: Results, expected: Results) -> str | None:
    """How the statuses or rates of some cells disagree with the plain path's, or None if they agree."""
    if (changed := found["status"] != expected["status"]).mean() > _BY_CHANCE:
        return f"{changed.sum()} of {changed.size} statuses differ from the plain path's"
    trusted = (expected["status"] == Status.OK) & ~changed
    gap, error = abs(found["rate"] - expected["rate"])[trusted], np.hypot(found["rate_se"], expected["rate_se"])
    if not (gap <= _ERRORS * error[trusted]).all():
        return f"rates differ from the plain path's by up to {gap.max():.2g}"
    return None


def _errors_differ(found: Results, expected: Results) -> str | None:
    """A wrong rate could otherwise hide behind a large error."""
    errors = found["rate_se"], expected["rate_se"]
    apart = np.maximum(*errors) > _ERROR_RATIO * (np.minimum(*errors) + rounding(expected["rate"]))
    return "errors differ from the plain path's" if apart.mean() > _BY_CHANCE else None
