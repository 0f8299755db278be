"""Kuang & Chesson (2008), Fig. 5: coexistence that needs the predator, by germination alone."""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels

MODEL = jc.models.SeedPredation(G=0.5, Y=8, s=0.8, a=1, sp=0.5)


def draw(run: Run) -> Drawing:
    G = run.axis(0.04, 1)
    plane = jc.sweep(run.model(MODEL), {"G1": G, "G2": G}, **run.options)
    figure, ax = panels()
    jc.plot.region(plane, ax=ax)
    return figure, {"": plane}


if __name__ == "__main__":
    main(draw)
