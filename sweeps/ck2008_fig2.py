"""Chesson & Kuang (2008), Fig. 2: the coexistence wedge, from the differential equations."""

import pandas as pd
import xarray as xr

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels

MODEL = jc.models.LotkaVolterra(r=1, alpha=1)


def draw(run: Run) -> Drawing:
    axes = {"rho": run.axis(0.01, 1, 96), "ratio": 10 ** run.axis(-1, 1, 96)}
    cells = pd.MultiIndex.from_product(axes.values(), names=axes)
    rho, ratio = (cells.get_level_values(name).to_numpy() for name in axes)
    # Eq. 1, with the intraspecific coefficients at 1.
    table = pd.DataFrame({"alpha[1,2]": rho / ratio, "alpha[2,1]": rho * ratio})
    found = jc.sweep(run.model(MODEL), table, **run.options)
    plane = found.drop_vars("draw").assign_coords(xr.Coordinates.from_pandas_multiindex(cells, "draw")).unstack("draw")
    figure, ax = panels()
    jc.plot.region(plane, ax=ax).set(xlabel="niche overlap, ρ", ylabel="fitness ratio, κ1/κ2")
    return figure, {"": plane}


if __name__ == "__main__":
    main(draw)
