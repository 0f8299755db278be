"""Kuang & Chesson (2008), Fig. 8: selective, nonselective and no predation.

The paper gives no values. Ours are those of Fig. 6A, with a1 a fifth lower or higher.
"""

import jaxcoexist as jc
from sweeps._figure import BLUE, GREEN, ORANGE, Drawing, Run, main, panels

MODEL = jc.models.SeedPredation(G=0.5, Y=[30, 50], s=[0.8, 0.4], a=1, sp=0.5)
SCENARIOS = {
    "a1_lower": ("a1 < a2", {"a1": 0.8}, BLUE, "////"),
    "nonselective": ("a1 = a2", {}, GREEN, "----"),
    "a1_higher": ("a1 > a2", {"a1": 1.2}, ORANGE, "\\\\\\\\"),
    "no_predator": ("no predator", {"predator": False}, "black", ""),
}


def draw(run: Run) -> Drawing:
    Y, data = run.axis(5, 100), {}
    figure, ax = panels()
    for name, (label, changes, colour, hatch) in SCENARIOS.items():
        data[name] = plane = jc.sweep(run.model(MODEL).replace(changes), {"Y1": Y, "Y2": Y}, **run.options)
        look = {"facecolor": "none", "edgecolor": colour, "linestyle": "-" if hatch else "--"}
        ax.contourf(Y, Y, plane.rate.min("invader").T, [1e-4, 1e3], colors="none", hatches=[hatch]).set(**look)
        ax.fill_between([], [], hatch=hatch, label=label, **look)
    ax.set(xlabel="Y1", ylabel="Y2")
    ax.legend(title="coexistence with", loc="lower right")
    return figure, data


if __name__ == "__main__":
    main(draw)
