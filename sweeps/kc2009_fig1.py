"""Kuang & Chesson (2009), Fig. 1: environment and competition covary for the resident only."""

import numpy as np

import jaxcoexist as jc
from sweeps._figure import BLUE, RED, Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=jc.env.Beta(0.5, 0.5), Y=5, s=0.8, a=0.05, sp=0.8, predator=False)


def draw(run: Run) -> Drawing:
    model = run.model(MODEL)
    years = jc.simulate(model, absent=1, burn_in=1000, **run.defaults(steps=200))
    typical, eta = model.replace(G=np.asarray(model.G.mean())), jc.theory.eta(model)
    # The standard forms: growth with one of the two varying, and the other at its equilibrium value.
    E = np.array([typical.replace(G=G).log_growth({"C": eta}) for G in years.G.values])
    C = -np.array([typical.log_growth({"C": np.full(2, C)}) for C in years.C.values])
    figure, ax = panels()
    ax.plot(E[:, 0], C[:, 0], "o", markerfacecolor="none", color=BLUE, markersize=4, label="invader")
    ax.plot(E[:, 1], C[:, 1], "s", color=RED, markersize=4, label="resident")
    ax.set(xlabel="standardised environmental response", ylabel="standardised competitive response")
    ax.legend()
    shared_legend(figure)
    return figure, {"": years.assign(E_standard=(years.G.dims, E), C_standard=(years.G.dims, C))}


if __name__ == "__main__":
    main(draw)
