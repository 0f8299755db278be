"""Parallel Numba: the scalar C loops, in Python."""

from __future__ import annotations

from math import exp, log

import numba
import numpy as np
from numpy import ndarray

from benchmarks.baselines.cells import Cells


@numba.njit(fastmath=True)
def _taken(A: float, escape: float) -> float:
    return A * (1 - A / 2) if A < 1e-5 else 1 - escape


@numba.njit(fastmath=True)
def _pair_rate(i: int, x: ndarray, sp: float, N: float, weather: ndarray, burn_in: int, steps: int) -> float:
    (Gi, Yi, si, ai), (G, Y, s, a) = x[i], x[1 - i]
    P, total = 1.0, 0.0
    for t in range(burn_in + steps):
        if len(weather):
            Gi, G = weather[t, i], weather[t, 1 - i]
        uncrowded, escape = exp(-G * N), exp(-a * P)
        if t >= burn_in:
            total += log(si * (1 - Gi) + Gi * Yi * uncrowded * (escape if ai == a else exp(-ai * P)))
        seeds = G * Y * N * uncrowded
        N, P = s * (1 - G) * N + seeds * escape, seeds * _taken(a * P, escape) + sp * P
    return total / steps


@numba.njit(fastmath=True)
def _community_rate(i: int, x: ndarray, sp: float, w: float, start: ndarray, burn_in: int, steps: int) -> float:
    G, Y, s, a = x[:, 0].copy(), x[:, 1].copy(), x[:, 2].copy(), x[:, 3].copy()
    N, P, total = start.copy(), 1.0, 0.0
    N[i] = 0
    for t in range(burn_in + steps):
        C, potential, eaten = 0.0, 0.0, 0.0
        for j in range(len(N)):
            C += G[j] * N[j]
            potential += G[j] * Y[j] * N[j]
        uncrowded = exp(-C)
        if t >= burn_in:
            total += log(s[i] * (1 - G[i]) + G[i] * Y[i] * uncrowded * exp(-a[i] * P * (1 - w)))
        for j in range(len(N)):
            if j != i:
                own = G[j] * Y[j] * N[j]
                A = a[j] * P * (1 - w + w * own / potential)
                escape = exp(-A)
                eaten += own * uncrowded * _taken(A, escape)
                N[j] = s[j] * (1 - G[j]) * N[j] + own * uncrowded * escape
        P = eaten + sp * P
    return total / steps


@numba.njit(parallel=True)
def _rates(x: ndarray, sp: ndarray, w: ndarray, start: ndarray, weather: ndarray, burn_in: int, steps: int) -> ndarray:
    out = np.empty(x.shape[:2])
    for cell in numba.prange(len(x)):  # type: ignore[attr-defined]
        for i in range(len(start)):
            if len(start) == 2:
                out[cell, i] = _pair_rate(i, x[cell], sp[cell], start[1 - i], weather, burn_in, steps)
            else:
                out[cell, i] = _community_rate(i, x[cell], sp[cell], w[cell], start, burn_in, steps)
    return out


def parallel_numba(cells: Cells) -> np.ndarray:
    weather = np.empty((0, 2)) if cells.weather is None else cells.weather
    return _rates(np.stack(cells[:4], -1), cells.sp, cells.w, cells.start, weather, cells.burn_in, cells.steps)
