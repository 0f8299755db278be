"""Kuang & Chesson (2008), Fig. 7: germination trade-offs, with and without the predator."""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels

MODEL = jc.models.SeedPredation(G=0.5, Y=30, s=0.8, a=1, sp=0.5)


def draw(run: Run) -> Drawing:
    model, G = run.model(MODEL), run.axis(0.01, 1)
    plane, without = (
        jc.sweep(m, {"G1": G, "G2": G}, burn_in=50_000, **run.options) for m in (model, model.replace(predator=False))
    )
    figure, ax = panels()
    jc.plot.region(plane, label="with the predator", overlay={"without it": without}, ax=ax)
    return figure, {"": plane, "no_predator": without}


if __name__ == "__main__":
    main(draw)
