"""Chesson & Kuang (2010), Fig. 2: the least productivity that invades, under each form of FDP."""

import jaxcoexist as jc
from sweeps import _richness
from sweeps._figure import Drawing, Run, main, panels, shared_legend


def draw(run: Run) -> Drawing:
    residents, data = range(1, min(10, run.resolution or 10) + 1), {}
    figure, axes = panels(2, 2, sharex=True, sharey=True)
    for ax, (part, (title, changes)) in zip(axes.flat, _richness.CK2010_PANELS.items(), strict=True):
        model = run.model(_richness.CK2010).replace(changes)
        data[part] = _richness.minimum_eta(run, model, residents, _richness.scenarios(model, [0.05, 0.5, 1]))
        _richness.draw_eta(ax, data[part], jc.theory.eta(model)[0], title)
        ax.label_outer()
    shared_legend(figure)
    return figure, data


if __name__ == "__main__":
    main(draw)
