"""Kuang & Chesson (2008), Fig. 4: coexistence that needs the predator, with a trade-off of s and Y."""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=0.1, Y=[30, 50], s=[0.8, 0.4], a=1, sp=0.5)


def draw(run: Run) -> Drawing:
    model, s = run.model(MODEL), run.axis(0, 1)
    planes = {"A": {"Y1": run.axis(7, 55), "Y2": run.axis(7, 140)}, "B": {"s1": s, "s2": s}}
    data = {panel: jc.sweep(model, over, burn_in=50_000, **run.options) for panel, over in planes.items()}
    figure, axes = panels(2)
    for ax, (panel, plane) in zip(axes, data.items(), strict=True):
        jc.plot.region(plane, ax=ax).set_title(panel)
    shared_legend(figure)
    return figure, data


if __name__ == "__main__":
    main(draw)
