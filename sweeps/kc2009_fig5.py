"""Kuang & Chesson (2009), Fig. 5: five species before and after the predator arrives.

The caption's a = 0.05 does not give the loss of three species that the text describes, and a = 0.2 does.
"""

import xarray as xr

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=jc.env.Beta(0.5, 0.5), Y=[28, 29.5, 31, 32.5, 34], s=0.8, a=0.05, sp=0.8)


def draw(run: Run) -> Drawing:
    model, options = run.model(MODEL), run.defaults(steps=20_000, seed=0)
    arrival = max(options["steps"] // 4, 1)
    first: dict = {**options, "steps": arrival}
    second: dict = {**options, "seed": options["seed"] + 1}
    before = jc.simulate(model.replace(predator=False), **first)
    start = {"N": before.density.values[-1], "P": 1}
    after = jc.simulate(model, {"a": [0.05, 0.2]}, initial=start, **second)
    after = after.assign_coords(time=after.time + arrival)
    figure, axes = panels(2, sharey=True)
    for ax, a, title in zip(axes, after.a.values, ("a = 0.05, as in the caption", "a = 0.2"), strict=True):
        whole = xr.concat([before[["density"]], after[["density"]].sel(a=a, drop=True)], "time")
        jc.plot.trajectory(whole, ax=ax).axvline(arrival, color="black", linestyle=":", label="predator arrives")
        ax.set(ylim=(1e-40, 1e3), title=title)
        ax.legend()
    shared_legend(figure)
    return figure, {"before": before, "after": after}


if __name__ == "__main__":
    main(draw)
