"""The settings of a run, checked at the door."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import Structure, split
from jaxcoexist.declared import is_traced
from jaxcoexist.engine import devices
from jaxcoexist.engine.bookmarks import Bookmarks
from jaxcoexist.engine.schedule import BATCHES
from jaxcoexist.engine.symbolic import timing
from jaxcoexist.engine.symbolic.tracing import trace_equations
from jaxcoexist.numerics.arrays import Array

MOST_STEPS = 10**9
# Where the unit of time costs nothing, the lengths need only be whole numbers in a float.
_MOST_TIME = 10**15
BURN_IN_PERIODS = 10
_LEAST_SIGHTINGS = 10
#: Cells that have not settled are run on to each of these multiples of the default ``steps``.
RUN_ON = (4, 32)
PATHS = ("auto", "xla", "fused")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or not least <= value <= most:
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {limit}, but got {value!r}.")
    return int(value)


def _periods(structure: Structure, leaves: Mapping[str, Any]) -> list[float]:
    if structure.pulsed:
        found = timing.periods(trace_equations(structure), lambda name: leaves[name].reshape(1, -1)) or []
    else:
        found = [leaves[f"{spec.name}.period"] for spec in structure.periodic]
    return [] if is_traced(found) else [x.item() for x in found]


def run_length(model: Model, burn_in: Any, steps: Any) -> tuple[int, int]:
    """``burn_in`` and ``steps``, with defaults that suit the model."""
    devices.refuse_fork()
    structure, leaves = split(model)
    defaults = [500, 1000] if structure.continuous else [1000, 10_000]
    if periods := _periods(structure, leaves):
        # Whole cycles in every batch, so that the season adds nothing to the mean or its error.
        period = max(periods)
        cycles = math.ceil(defaults[1] / BATCHES / period)
        defaults = [max(defaults[0], round(BURN_IN_PERIODS * period)), BATCHES * round(cycles * period)]
    most = _MOST_TIME if structure.continuous and not structure.irregular else MOST_STEPS
    burn_in = whole_number("burn_in", defaults[0] if burn_in is None else burn_in, 0, most)
    return burn_in, whole_number("steps", defaults[1] if steps is None else steps, 1, most)


def chances(leaves: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """For each series, how often a year begins a spell of each of its rows, without the rows that never come."""
    found = {}
    for name in (leaf.removesuffix(".weights") for leaf in leaves if leaf.endswith(".weights")):
        weights, transition = leaves[f"{name}.weights"], leaves.get(f"{name}.transition", np.zeros((1, 1)))
        if not is_traced((weights, transition)):
            entries = weights / weights.sum() * (1 - np.diag(transition))
            found[name] = entries[entries > 0] if entries.any() else np.ones(1)
    return found


def unseen_kinds(leaves: Mapping[str, Any], steps: int) -> dict[str, float]:
    """The error knows only the years that came. These series have a kind, of this chance, that may well not come."""
    least = {name: x.min() for name, x in chances(leaves).items() if x.min() * len(x) < 0.5}
    return {name: chance for name, chance in least.items() if chance * steps < _LEAST_SIGHTINGS}


def warn_of_unseen_years(model: Model, steps: int) -> None:
    for name, chance in unseen_kinds(split(model)[1], steps).items():
        warnings.warn(
            f"The rarest year of {name} is expected {chance * steps:.2g} times in {steps:,} steps, counting a spell "
            f"as one. That is too few for the errors to allow for it. Use steps={math.ceil(_LEAST_SIGHTINGS / chance)} "
            "or more.",
            stacklevel=2,
        )
        return


def seed_words(seed: int | jax.Array) -> Array:
    """The generator's key. A JAX key or a traced number passes, so that runs can be mapped over seeds."""
    if isinstance(seed, jax.Array):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
            seed = jax.random.key_data(seed)
        if seed.dtype.kind not in "iu" or seed.shape not in ((), (2,)):
            raise ValueError(f"seed must be one whole number or one key from jax.random.key, but got {seed!r}.")
        words = (seed if seed.ndim else jax.numpy.stack([0 * seed, seed])).astype(np.uint32)
        return words if is_traced(words) else np.asarray(words)
    return np.array(divmod(whole_number("seed", seed, 0, 2**63 - 1), 2**32), np.uint32)


@dataclass(frozen=True)
class Settings:
    burn_in: int
    steps: int
    seed: int
    dtype: str
    device: str
    # The default ``steps``, for each length that was left at its default and so may be raised; otherwise 0.
    burn_in_unit: int = 0
    steps_unit: int = 0
    # Whether the cells repay more compiling: of larger models, and of what is zero or alike in this one.
    many_cells: bool = False
    # The default ``steps`` if both lengths were left at theirs, so that a differential equation may rescale them.
    elastic: int = 0
    path: str = "auto"
    # What to say if the rates turn out to depend on a total that the equations conserve. It is empty if there is none.
    conserved: str = ""
    # Gains each path that a run takes under these settings, or under any made from them.
    paths_taken: set[str] = field(default_factory=set, compare=False)
    # Given while cells may yet be run on.
    bookmarks: Bookmarks | None = field(default=None, compare=False)

    @classmethod
    def choose(
        cls, model: Model, steps: Any, burn_in: Any, seed: Any, dtype: Any, device: Any, *, remote: bool = False
    ) -> Settings:
        """With ``remote``, an accelerator need only exist on the workers."""
        try:
            precision = np.dtype(dtype).name
        except TypeError:
            precision = ""
        if precision not in ("float32", "float64"):
            raise ValueError(f"dtype must be 'float64' or 'float32', but got {dtype!r}.")
        devices.refuse_fork()
        name = devices.device_name(device)
        seed = whole_number("seed", seed, 0, 2**63 - 1)
        if not remote or name.startswith("cpu"):
            devices.named(name)
        unit = run_length(model, None, None)[1]
        units = unit * (burn_in is None), unit * (steps is None)
        return cls(*run_length(model, burn_in, steps), seed, precision, name, *units, elastic=min(units))

    def on_path(self, path: Any) -> Settings:
        if not isinstance(path, str) or path not in PATHS:
            raise ValueError(f"path must be 'auto', 'xla' or 'fused', but got {path!r}. To write to disk, use store.")
        return replace(self, path=path)

    def fixed(self) -> Settings:
        """The same lengths, never to be raised."""
        return replace(self, burn_in_unit=0, steps_unit=0)

    def longer(self) -> list[Settings]:
        """The runs to try, in turn, on cells that have not settled."""
        lengths = [(max(self.burn_in, k * self.burn_in_unit), max(self.steps, k * self.steps_unit)) for k in RUN_ON]
        return [replace(self, burn_in=b, steps=s) for b, s in lengths if (b, s) != (self.burn_in, self.steps)]

    def precision(self) -> AbstractContextManager[None]:
        """Within it, only the back ends use the ``device``."""
        return devices.on_host(x64=self.dtype == "float64")

    @property
    def on_accelerator(self) -> bool:
        return devices.is_accelerator(devices.named(self.device)[0])
