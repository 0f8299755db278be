"""Kuang & Chesson (2008), Fig. 6: the predator narrows coexistence by relative nonlinearity."""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=0.5, Y=[30, 50], s=[0.8, 0.4], a=1, sp=0.5)


def draw(run: Run) -> Drawing:
    model, Y, s = run.model(MODEL), run.axis(5, 100), run.axis(0, 1)
    planes = {"A": {"Y1": Y, "Y2": Y}, "B": {"s1": s, "s2": s}}
    figure, axes = panels(2)
    data = {}
    for ax, (panel, over) in zip(axes, planes.items(), strict=True):
        data[panel] = jc.sweep(model, over, **run.options)
        data[f"{panel}_no_predator"] = without = jc.sweep(model.replace(predator=False), over, **run.options)
        jc.plot.region(data[panel], label="with the predator", overlay={"without it": without}, ax=ax).set_title(panel)
    shared_legend(figure)
    return figure, data


if __name__ == "__main__":
    main(draw, progress=True)
