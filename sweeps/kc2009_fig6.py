"""Kuang & Chesson (2009), Fig. 6: the least productivity that invades, as species are added."""

import numpy as np
import pandas as pd

import jaxcoexist as jc
from sweeps import _richness
from sweeps._figure import BLUE, Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=jc.env.Beta(0.5, 0.5), Y=40, s=0.8, a=0.05, sp=0.8)


def draw(run: Run) -> Drawing:
    model, residents = run.model(MODEL), range(1, min(6, run.resolution or 6) + 1)
    cases = pd.DataFrame({"a": [0, float(np.mean(model.a))]}, pd.Index(["no predator", "predator"], name="scenario"))
    over = [cases, {"Y": [32, 40]}]
    least, means = (
        _richness.minimum_eta(run, model, residents, over),
        _richness.means(run, model, residents, over, ["N", "P"]),
    )
    figure, axes = panels(2, 3, sharex=True, sharey="row")
    for (top, middle, bottom), Y in zip(axes.T, least.Y.values, strict=True):
        _richness.draw_eta(top, least.sel(Y=Y), jc.theory.eta(model.replace(Y=Y))[0], f"residents' Y = {Y:g}")
        for ax, quantity, title in ((middle, "N", "total mean seed density"), (bottom, "P", "mean predator density")):
            for scenario, colour in zip(cases.index, ("grey", BLUE), strict=True):
                ax.plot(residents, means["mean"].sel(Y=Y, scenario=scenario, quantity=quantity), ".-", color=colour)
            ax.set(xlabel="number of residents", ylabel=title)
    for ax in figure.axes:
        ax.label_outer()
    shared_legend(figure)
    return figure, {"eta": least, "means": means}


if __name__ == "__main__":
    main(draw)
