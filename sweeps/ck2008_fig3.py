"""Chesson & Kuang (2008), Fig. 3: niches in terms of resources and of predators."""

import xarray as xr

import jaxcoexist as jc
from sweeps import _niches
from sweeps._figure import BLUE, RED, Drawing, Run, main, panels, shared_legend


def draw(run: Run) -> Drawing:
    models = {panel: run.model(model) for panel, model in _niches.models().items() if panel != "e"}
    figure, axes = panels(2, 4, sharex=True, sharey=True)
    figure.set_figheight(8)
    for row, (panel, model) in zip(axes, models.items(), strict=True):
        for ax, rates, level, title in zip(
            row, (model.c, model.a), ("resources", "predators"), ("consumption, c", "attack, a"), strict=True
        ):
            for k, (colour, style) in enumerate(((BLUE, "o-"), (RED, "D--"))):
                ax.plot(_niches.KINDS, rates[k], style, color=colour, markersize=7 - 3 * k, label=f"species {k + 1}")
            overlap = jc.theory.niche_overlap(model, level)[0, 1]
            ax.set(ylabel=title, title=f"{panel}: overlap in {level} {overlap:.2f}", xlabel=level[:-1] * (panel == "d"))
    axes[0, 0].legend()
    shared_legend(figure)
    tables = {
        name: (("panel", "species", "kind"), [getattr(model, name) for model in models.values()]) for name in "ca"
    }
    return figure, {"": xr.Dataset(tables, {"panel": list(models), "species": [1, 2], "kind": _niches.KINDS})}


if __name__ == "__main__":
    main(draw)
