"""Kuang & Chesson (2008), Fig. G1: three species coexist."""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels

MODEL = jc.models.SeedPredation(G=[0.75, 0.1, 0.4], Y=30, s=0.8, a=[1, 1, 1.31], sp=0.5)


def draw(run: Run) -> Drawing:
    series = jc.simulate(run.model(MODEL), burn_in=100_000, **run.defaults(steps=200))
    figure, ax = panels()
    jc.plot.trajectory(series, "P", ax=ax).locator_params(axis="x", nbins=4)
    return figure, {"": series}


if __name__ == "__main__":
    main(draw)
