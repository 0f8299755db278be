"""The jobs on which the contenders are timed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import jaxcoexist as jc
from benchmarks.baselines.cells import Cells

FIG_6A = {"G": 0.5, "Y": [30, 50], "s": [0.8, 0.4], "a": 1.0, "sp": 0.5}


@dataclass(frozen=True)
class Workload:
    title: str
    model: Any
    over: Any

    def cells(self, burn_in: int, steps: int) -> Cells:
        """The same job as plain arrays, with jaxcoexist's own starting densities and random years."""
        model, count = self.model, len(self.model.species)
        random = isinstance(model.G, jc.env.Beta)
        record = jc.simulate(model, steps=burn_in + steps if random else 1, device="cpu")
        if isinstance(self.over, pd.DataFrame):
            varied = {name: column.to_numpy() for name, column in self.over.items()}
        else:
            varied = dict(zip(self.over, np.meshgrid(*self.over.values(), indexing="ij"), strict=True))
        shape = next(iter(varied.values())).shape

        def values(name: str, species: str = "") -> np.ndarray:
            fixed = np.broadcast_to(0.5 if name == "G" and random else getattr(model, name), count)
            return np.broadcast_to(varied.get(name + species, varied.get(name, fixed[int(species or 1) - 1])), shape)

        G, Y, s, a = (np.stack([values(name, str(j + 1)) for j in range(count)], -1) for name in "GYsa")
        weather = np.ascontiguousarray(record.G.values) if random else None
        return Cells(G, Y, s, a, values("sp"), values("w"), record.density.values[0], weather, burn_in, steps)


def workloads(side: int) -> dict[str, Workload]:
    model = jc.models.SeedPredation(**FIG_6A)
    yields, fractions = np.linspace(5, 100, side), np.linspace(0.05, 0.95, side)
    rng, sets = np.random.default_rng(0), 1000 * side // 256
    draws = pd.DataFrame({f"Y{j}": rng.uniform(27, 33, sets) for j in range(1, 7)} | {"w": rng.uniform(0.3, 0.7, sets)})
    return {
        "Y": Workload("(Y1, Y2)", model, {"Y1": yields, "Y2": yields}),
        "s": Workload("(s1, s2)", model, {"s1": fractions, "s2": fractions}),
        "G": Workload("(G1, G2)", model.replace(Y=30, s=0.8), {"G1": fractions, "G2": fractions}),
        "random": Workload("(Y1, Y2), random G", model.replace(G=jc.env.Beta(0.5, 0.5)), {"Y1": yields, "Y2": yields}),
        "unshared": Workload("(a, sp)", model, {"a": np.linspace(0.2, 2, side), "sp": np.linspace(0.1, 0.8, side)}),
        "six": Workload("six species, FDP", model.replace(Y=30, s=0.8, a=0.2, sp=0.8, w=0.5, species=6), draws),
    }
