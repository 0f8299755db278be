"""Kuang & Chesson (2009), Fig. 3: the predator narrows coexistence by the storage effect."""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels

MODEL = jc.models.SeedPredation(G=jc.env.Beta(0.5, 0.5), Y=40, s=0.8, a=0.05, sp=0.8)


def draw(run: Run) -> Drawing:
    model, Y, options = run.model(MODEL), run.axis(2, 100), run.defaults(steps=100_000)
    plane, without = (jc.sweep(m, {"Y1": Y, "Y2": Y}, **options) for m in (model, model.replace(predator=False)))
    figure, ax = panels()
    jc.plot.region(plane, label="with the predator", overlay={"without it": without}, ax=ax)
    return figure, {"": plane, "no_predator": without}


if __name__ == "__main__":
    main(draw)
