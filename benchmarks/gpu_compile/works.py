"""The analyses that are compiled, each for its first invader and at its default length."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxcoexist as jc

PLANTS = jc.models.SeedPredation(G=0.5, Y=[30, 50], s=[0.8, 0.4], a=1, sp=0.5)
_RANDOM = PLANTS.replace(G=jc.env.Beta(0.5, 0.5))
_VOLTERRA = jc.models.LotkaVolterra(r=1, alpha=[[1, 0.5], [0.8, 1]])
_FOOD_WEB = jc.models.ThreeTrophic(c=[[2, 1], [1, 2]], a=[[0.1], [0.2]], mu=jc.env.Periodic(2, 0.1, 5))
_THIRTY = jc.models.BevertonHolt(G=1, Y=np.linspace(4, 5, 30), s=0, alpha=(1 + np.eye(30)) / 2)
_SIDE = 256
CELLS = _SIDE**2
_SHARED = {"Y1": np.linspace(5, 100, _SIDE), "Y2": np.linspace(5, 100, _SIDE)}
_UNSHARED = {"a": np.linspace(0.5, 1, _SIDE), "sp": np.linspace(0.1, 0.9, _SIDE)}
_WEATHER = {"G.a": np.linspace(0.5, 3, _SIDE), "G.b": np.linspace(0.5, 3, _SIDE)}


class Work(NamedTuple):
    name: str
    analysis: Callable[..., Any]
    model: jc.Model
    over: dict[str, np.ndarray]
    #: The most launches that the plain path may take on an A100 or H100, with the compiler of JAX 0.10.
    most_launches: int
    options: dict[str, Any] = {}
    unrolls: bool = True


WORKS = (
    Work("sweep, shared", jc.sweep, PLANTS, _SHARED, 12_463),
    Work("sweep, unshared", jc.sweep, PLANTS, _UNSHARED, 6406),
    Work("sweep, random", jc.sweep, _RANDOM, _SHARED, 16_088),
    Work("sweep, shared, float32", jc.sweep, PLANTS, _SHARED, 12_127, {"dtype": "float32"}),
    Work("swept Beta distribution", jc.sweep, _RANDOM, _WEATHER, 43_798, unrolls=False),
    Work("continuous, Lotka-Volterra", jc.sweep, _VOLTERRA, {"r2": np.linspace(1, 2, CELLS)}, 12_920),
    Work("continuous, forced food web", jc.sweep, _FOOD_WEB, {"w": np.linspace(1, 2, CELLS)}, 21_634),
    Work("30 species", jc.sweep, _THIRTY, _SHARED, 42_590),
    Work("sensitivity", jc.sensitivity, PLANTS, _UNSHARED, 24_370, {"parameters": ["Y1", "Y2"]}),
    Work("partition", jc.partition, _RANDOM, _UNSHARED, 21_834),
)
