"""Chesson (1983): the storage effect without a lottery, where interspecific competition is the stronger.

The paper has no figures, so every value is ours.
"""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels

MODEL = jc.models.Leslie(birth=jc.env.LogNormal(2, 1), death=0.1, theta=0.5, alpha=[[1, 1.2], [1.2, 1]], gamma=0.1)


def draw(run: Run) -> Drawing:
    over = {"birth.mu1": run.axis(0, 4, 128), "birth.sigma": run.axis(0, 1.5, 128)}
    plane = jc.sweep(run.model(MODEL), over, **run.options)
    figure, ax = panels()
    jc.plot.region(plane, ax=ax).set(
        xlabel="species 1's mean log birth rate", ylabel="standard deviation of log birth rates"
    )
    return figure, {"": plane}


if __name__ == "__main__":
    main(draw)
