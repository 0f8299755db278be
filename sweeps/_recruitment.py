"""The plane shared by the models of Chesson (1983): fitness difference against variability."""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, panels


def coexistence_map(run: Run, model: jc.Model, low: float, high: float) -> Drawing:
    over = {"birth.mu1": run.axis(low, high, 128), "birth.sigma": run.axis(0, 1.5, 128)}
    plane = jc.sweep(run.model(model), over, **run.options)
    figure, ax = panels()
    jc.plot.region(plane, ax=ax)
    ax.set(xlabel="species 1's mean log birth rate", ylabel="standard deviation of log birth rates")
    return figure, {"": plane}
