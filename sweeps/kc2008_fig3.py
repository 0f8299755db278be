"""Kuang & Chesson (2008), Fig. 3: relative nonlinearity on two-point cycles.

The paper gives no values. Ours make each resident cycle with period 2, without the predator.
"""

import numpy as np

import jaxcoexist as jc
from sweeps._figure import BLUE, RED, Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=0.5, Y=[35, 50], s=[0.8, 0.4], a=1, sp=0.5, predator=False)


def draw(run: Run) -> Drawing:
    model, data = run.model(MODEL), {}
    figure, axes = panels(2, sharey=True)

    def growth(F: np.ndarray) -> np.ndarray:
        return np.array([model.log_growth({"C": value}) for value in F])

    for ax, panel, resident in zip(axes, "AB", (2, 1), strict=True):
        data[panel] = cycle = jc.simulate(model, absent=3 - resident, burn_in=5000, **run.defaults(steps=100))
        F, extremes = run.axis(1, 8.5, 100), cycle.C.values[-2:]
        for k, (colour, dashes) in enumerate(((BLUE, "-"), (RED, "--"))):
            ax.plot(F, growth(F)[:, k], color=colour, linestyle=dashes, label=f"species {k + 1}: r(F)")
            ax.plot(extremes, growth(extremes)[:, k], color=colour, linewidth=0.7, marker=".")
            ax.plot(
                extremes.mean(), growth(extremes)[:, k].mean(), "D", color=colour, label=f"species {k + 1}: mean of r"
            )
        ax.axvspan(*sorted(extremes), color="0.92", zorder=0, label="range of the cycle")
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.set(
            xlabel="limiting factor, F", ylabel="growth rate, r", title=f"{panel}: species {resident} is the resident"
        )
        ax.legend()
    shared_legend(figure)
    return figure, data


if __name__ == "__main__":
    main(draw)
