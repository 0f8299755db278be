"""Kuang & Chesson (2009), Fig. 4: predation lowers the resident's cov(E, C)."""

import jaxcoexist as jc
from sweeps._figure import BLUE, RED, Drawing, Run, main, panels

MODEL = jc.models.SeedPredation(G=jc.env.Beta(0.5, 0.5), Y=50, s=0.8, a=0.05, sp=0.8)


def draw(run: Run) -> Drawing:
    model, data = run.model(MODEL), {}
    figure, axes = panels(2, sharey=True)
    for ax, panel, over in zip(axes, "AB", ({"Y": run.axis(2, 100, 99)}, {"a": run.axis(0, 0.2, 101)}), strict=True):
        (name,) = over
        for predator, part, style, label in (
            (True, "", "-", "with the predator"),
            (False, "_no_predator", "--", "without it"),
        ):
            found = jc.statistics(
                model.replace(predator=predator), over, of=["log(G2)", "C"], absent=1, **run.defaults(steps=100_000)
            )
            ax.plot(
                found[name],
                found.covariance.sel(quantity="log(G2)", other="C"),
                style,
                color=BLUE if predator else RED,
                label=label,
            )
            data[panel + part] = found
        ax.set(xlabel=name, ylabel="cov(E, C)", title=panel)
    axes[0].legend()
    return figure, data


if __name__ == "__main__":
    main(draw)
