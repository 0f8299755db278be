"""Chesson & Kuang (2010), Fig. A.1: super FDP does not weaken with richness."""

import jaxcoexist as jc
from sweeps import _richness
from sweeps._figure import Drawing, Run, main, panels, shared_legend

MODEL = _richness.CK2010.replace(Y=40, fdp="super")
RESIDENTS = (1, 2, 3, 4, 5, 6, 11, 21, 51, 101)


def draw(run: Run) -> Drawing:
    model = run.model(MODEL)
    found = _richness.minimum_eta(run, model, RESIDENTS[: run.resolution], _richness.scenarios(model, [0.25, 0.5, 1]))
    figure, axes = panels(2, sharey=True)
    for ax, panel, most in zip(axes, "ab", (6, 101), strict=True):
        _richness.draw_eta(ax, found.sel(residents=slice(most)), jc.theory.eta(model)[0], f"({panel})")
    shared_legend(figure)
    return figure, {"": found}


if __name__ == "__main__":
    main(draw)
