"""Time a flow whose residents never repeat beside heyoka, at equal accuracy.

It is the chemostat of ``benchmarks.flows``, whose supply now also cycles, with a period that has nothing in common
with the temperature's. So no cell can stop early. Run it as ``python -m benchmarks.never_repeating``.
"""

from __future__ import annotations

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcoexist as jc
from benchmarks import flows

_PERIOD = flows.PERIOD * (5**0.5 - 1) / 2
_EXACT, _TOLERANCES = 1e-14, 10.0 ** -np.arange(3, 13)


class TwoCycles(flows.Chemostat):
    supply = jc.shared(0)

    def change(self, N: jax.Array, state: dict[str, jax.Array], factors: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return {"S": self.D * (self.supply - state["S"]) - jnp.sum(N * (self.growth(factors) + self.D))}


def ours() -> np.ndarray:
    model = TwoCycles(best=flows.BEST, T=jc.env.Periodic(18, 6, flows.PERIOD), supply=jc.env.Periodic(5, 2, _PERIOD))
    result = jc.sweep(model, flows.PLANE, burn_in=flows.BURN_IN, steps=flows.STEPS, device="cpu", progress=False)
    return result.rate.values.ravel()


def _heyoka(tolerance: float) -> flows.Solver:
    return flows.heyoka_batches(tolerance, lambda library, t: 5 + 2 * library.sin(2 * np.pi / _PERIOD * t))


def main() -> None:
    cells = flows.all_cells()
    try:
        exact = _heyoka(_EXACT)(cells)
    except flows.MissingError as reason:
        print(f"Skipped heyoka: {reason}.", file=sys.stderr)
        return

    def error(rates: np.ndarray) -> float:
        """The median, since jaxcoexist also corrects a few rates for the ends of the run."""
        return float(np.median(abs(rates - exact)))

    runs = {"jaxcoexist": flows.best_of(4, ours)}
    for tolerance in _TOLERANCES:
        solve = _heyoka(tolerance)
        if error(solve(cells)) <= error(runs["jaxcoexist"][0]):
            break
    runs[f"heyoka, one core, tolerance {tolerance:g}"] = flows.best_of(3, lambda: solve(cells))
    print("| solver | seconds | CPU seconds | median error |\n|---|---|---|---|")
    for name, (rates, seconds, cpu_seconds) in runs.items():
        print(f"| {name} | {seconds:.3g} | {cpu_seconds:.3g} | {error(rates):.0e} |")


if __name__ == "__main__":
    main()
