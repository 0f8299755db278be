"""Chesson & Kuang (2010), Fig. 1: the mechanisms under density-dependent FDP."""

import jaxcoexist as jc
from sweeps import _richness
from sweeps._figure import BLUE, GREEN, RED, Drawing, Run, main, panels, shared_legend

MODEL = _richness.CK2010.replace(w=0.5, fdp="density_dependent")
LINES = {
    "FDP - NCV (ΔP - ΔN)": (["predation", "nonlinearity"], RED, "--"),
    "SEc (ΔIc)": (["storage:C"], BLUE, "-"),
    "SEp (ΔIp)": (["storage:A"], GREEN, "-."),
    "all mechanisms": (["predation", "nonlinearity", "storage:C", "storage:A"], "grey", "-"),
    "true rate": (["predation", "nonlinearity", "storage:C", "storage:A", "remainder"], "black", ":"),
}


def draw(run: Run) -> Drawing:
    over: dict = {"B": [1, 1000], "Y": run.axis(2, 50, 97)}
    found = jc.partition(run.model(MODEL), over, method="quadratic", invaders=1, **run.defaults(steps=50_000))
    figure, axes = panels(2, sharey=True)
    for ax, panel, B in zip(axes, "ab", over["B"], strict=True):
        for label, (mechanisms, colour, dashes) in LINES.items():
            total = found.contribution.sel(B=B, invader=1, mechanism=mechanisms).sum("mechanism")
            ax.plot(found.Y, total, color=colour, linestyle=dashes, label=label)
        ax.set(xlabel="Y", ylabel="magnitude, per seed generation", title=f"({panel}) B = {B}")
        ax.legend()
    shared_legend(figure)
    return figure, {"": found}


if __name__ == "__main__":
    main(draw)
