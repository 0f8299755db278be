"""Chesson & Kuang (2008), Fig. 4: niche overlap as predation takes over from competition."""

import xarray as xr

import jaxcoexist as jc
from sweeps import _niches
from sweeps._figure import BLUE, GREEN, PURPLE, RED, Drawing, Run, main, panels

STYLES = (("black", "-"), (BLUE, "--"), (RED, "-."), (GREEN, "-"), (PURPLE, ":"))


def draw(run: Run) -> Drawing:
    intensity, models = run.axis(1e-4, 1 - 1e-4, 101), _niches.models()
    overlap = [
        [jc.theory.niche_overlap(run.model(model).replace(rR=1 / (1 - x), rP=1 / x))[0, 1] for x in intensity]
        for model in models.values()
    ]
    figure, ax = panels()
    for curve, values, (colour, dashes) in zip(models, overlap, STYLES, strict=True):
        ax.plot(intensity, values, color=colour, linestyle=dashes, label=curve)
    ax.set(xlabel="relative predation intensity", ylabel="niche overlap, ρ", ylim=(0, 1.05))
    ax.legend(title="curve", ncols=5, loc="lower center")
    return figure, {
        "": xr.Dataset({"rho": (("curve", "intensity"), overlap)}, {"curve": list(models), "intensity": intensity})
    }


if __name__ == "__main__":
    main(draw)
