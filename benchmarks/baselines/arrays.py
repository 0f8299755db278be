"""Vectorised NumPy, and the obvious JAX program. Both run every cell side by side."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from benchmarks.baselines.cells import Cells


def _year(xp: Any, G: Any, Y: Any, s: Any, a: Any, sp: Any, w: Any, N: Any, P: Any) -> tuple[Any, Any, Any]:
    """The invader is first in the parameters and is left out of N."""
    own, uncrowded = G[1:] * Y[1:] * N, xp.exp(-(G[1:] * N).sum(0))
    A = a[1:] * P * (1 - w + w * own / own.sum(0)) if len(N) > 1 else a[1:] * P
    taken = -xp.expm1(-A)
    growth = xp.log(s[0] * (1 - G[0]) + G[0] * Y[0] * uncrowded * xp.exp(-a[0] * P * (1 - w)))
    return s[1:] * (1 - G[1:]) * N + own * uncrowded * xp.exp(-A), uncrowded * (own * taken).sum(0) + sp * P, growth


def _invader_first(cells: Cells) -> Any:
    for invader in range(len(cells.start)):
        order = np.roll(np.arange(len(cells.start)), -invader)
        weather = None if cells.weather is None else cells.weather[: cells.burn_in + cells.steps, order]
        yield [np.ascontiguousarray(x[:, order].T) for x in cells[:4]], cells.start[order][1:], weather


def vectorised_numpy(cells: Cells) -> np.ndarray:
    rates = []
    for (G, Y, s, a), start, weather in _invader_first(cells):
        N, P, total = start[:, None] * np.ones(len(cells.sp)), np.ones(len(cells.sp)), np.zeros(len(cells.sp))
        for year in range(cells.burn_in + cells.steps):
            N, P, growth = _year(np, G if weather is None else weather[year, :, None], Y, s, a, cells.sp, cells.w, N, P)
            if year >= cells.burn_in:
                total += growth
        rates.append(total / cells.steps)
    return np.stack(rates, -1)


@functools.cache
def _flat_kernel(burn_in: int, steps: int) -> Any:
    import jax
    import jax.numpy as jnp

    def cell(G: Any, Y: Any, s: Any, a: Any, sp: Any, w: Any, start: Any, weather: Any) -> Any:
        def year(carry: Any, now: Any) -> Any:
            N, P, growth = _year(jnp, G if now[1] is None else now[1], Y, s, a, sp, w, *carry[:2])
            return (N, P, carry[2] + jnp.where(now[0] >= burn_in, growth, 0)), None

        return jax.lax.scan(year, (start, 1.0, 0.0), (jnp.arange(burn_in + steps), weather))[0][2] / steps

    return jax.jit(jax.vmap(cell, (1, 1, 1, 1, 0, 0, None, None)))


def flat_jax(cells: Cells, device: str = "cpu") -> np.ndarray:
    import jax

    kernel = _flat_kernel(cells.burn_in, cells.steps)
    with jax.enable_x64(True), jax.default_device(jax.devices(device.partition(":")[0])[0]):
        return np.stack(
            [kernel(*own, cells.sp, cells.w, start, weather) for own, start, weather in _invader_first(cells)], -1
        )
