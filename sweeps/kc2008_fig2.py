"""Kuang & Chesson (2008), Fig. 2: coexistence by a competition-predation trade-off."""

import numpy as np

import jaxcoexist as jc
from sweeps._figure import RED, Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=0.5, Y=1, s=0.8, a=[0.5, 0.75], sp=0.2)


def draw(run: Run) -> Drawing:
    model, eta = run.model(MODEL), run.axis(0.02, 3.2)
    Y1, Y2 = np.exp(eta - jc.theory.eta(model.replace(Y=1))[:, None])
    plane = jc.sweep(model, {"Y1": Y1, "Y2": Y2}, burn_in=50_000, **run.options)
    plane = plane.assign_coords(eta1=("Y1", eta), eta2=("Y2", eta)).swap_dims(Y1="eta1", Y2="eta2")
    figure, ax = panels()
    jc.plot.region(plane, ax=ax)
    handles = ax.get_legend().legend_handles
    for species, (Y, line) in enumerate(((Y1, ax.axvline), (Y2, ax.axhline)), 1):
        lone = jc.attractor(model, {f"Y{species}": Y}, absent=3 - species, burn_in=50_000, **run.options)
        fluctuating = eta[(lone.kind.values != 0) & (lone.status.values == 0)]
        handles += [
            line(start, color=RED, linestyle=":", label="residents fluctuate\npast here") for start in fluctuating[:1]
        ]
    ax.legend(handles=handles)
    ax.set(xlabel="η1", ylabel="η2")
    shared_legend(figure)
    return figure, {"": plane}


if __name__ == "__main__":
    main(draw)
