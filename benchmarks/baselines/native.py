"""Build and call the C and R baselines."""

from __future__ import annotations

import ctypes
import functools
import os
import platform
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.baselines.cells import Cells

_HERE = Path(__file__).parent
COMPILER = os.environ.get("CC", "cc")
_FLAGS = {
    "scalar": ["-O2", "-march=native", "-fno-math-errno"],
    "chemostat": ["-O2", "-march=native", "-fno-math-errno"],
    # Fast maths lets the compiler call the vector exp and log of libmvec.
    "simd": [
        "-O3",
        "-march=native",
        "-ffast-math",
        *(["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")),
    ],
}


@functools.cache
def _library(name: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / f"{name}.so"
        command = [
            COMPILER,
            *_FLAGS[name],
            "-fopenmp",
            "-shared",
            "-fPIC",
            str(_HERE / f"{name}.c"),
            "-o",
            str(built),
            "-lm",
        ]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(built))


def _call(name: str, *arguments: Any) -> None:
    kept = [np.ascontiguousarray(x, float) if isinstance(x, np.ndarray) else x for x in arguments]
    _library(name).rates(
        *(
            ctypes.c_void_p(x.ctypes.data)
            if isinstance(x, np.ndarray)
            else ctypes.c_double(x)
            if isinstance(x, float)
            else x
            for x in kept
        )
    )


def chemostat_c(cells: np.ndarray, burn_in: float, steps: float) -> np.ndarray:
    out = np.empty(len(cells))
    _call("chemostat", len(out), cells, float(burn_in), float(steps), out)
    return out


def scalar_c(cells: Cells) -> np.ndarray:
    out = np.empty(cells.G.shape)
    _call("scalar", len(out), len(cells.start), *cells, out)
    return out


def simd_c(cells: Cells) -> np.ndarray:
    """For a whole plane of two species."""
    shares = not (np.ptp(cells.a) or np.ptp(cells.sp))
    rates = []
    for invader in range(2):
        # Species 1 varies down the plane and species 2 across it.
        resident_line, invader_line = ((0, slice(None)), (slice(None), 0))[:: 1 - 2 * invader] if shares else ((), ())
        resident = [x[..., 1 - invader][resident_line].ravel() for x in (cells.G, cells.Y, cells.s, cells.a)]
        own = [x[..., invader][invader_line].ravel() for x in (cells.G, cells.Y, cells.s)]
        out = np.empty((len(resident[0]), len(own[0]) if shares else 1))
        if len(out) % 64 or cells.burn_in % 100 or cells.steps % 100:
            raise ValueError("The SIMD baseline needs a side that is a multiple of 64, and years in hundreds.")
        start = float(cells.start[1 - invader])
        _call(
            "simd",
            *out.shape,
            *resident,
            cells.sp[resident_line].ravel(),
            *own,
            start,
            cells.weather,
            invader,
            cells.burn_in,
            cells.steps,
            out,
        )
        rates.append(out.T if shares and invader == 0 else out.reshape(cells.sp.shape))
    return np.stack(rates, -1).reshape(-1, 2)


def r_loop(cells: Cells) -> tuple[np.ndarray, float]:
    """The rates, and the seconds that R itself measured, without its start-up."""
    with tempfile.TemporaryDirectory() as folder:
        table, weather, out = (Path(folder) / name for name in ("cells", "weather", "out"))
        np.savetxt(table, np.column_stack(cells[:6]))
        if cells.weather is not None:
            np.savetxt(weather, cells.weather[: cells.burn_in + cells.steps])
        arguments = [_HERE / "loop.R", table, weather, out, cells.burn_in, cells.steps, *cells.start.tolist()]
        subprocess.run(["Rscript", *map(str, arguments)], check=True)
        numbers = np.loadtxt(out)
    return numbers[1:].reshape(cells.G.shape), float(numbers[0])
