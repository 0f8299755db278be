"""Kuang & Chesson (2009), Fig. 2: more seed feeds the predator, not the plant."""

import jaxcoexist as jc
from sweeps._figure import BLUE, RED, Drawing, Run, main, panels

MODEL = jc.models.SeedPredation(G=jc.env.Beta(0.5, 0.5), Y=40, s=0.8, a=0.05, sp=0.8)


def draw(run: Run) -> Drawing:
    model, over = run.model(MODEL), {"Y": run.axis(2, 100, 99)}
    options = run.defaults(steps=100_000, absent=1)
    means = jc.statistics(model, over, of=["N", "P"], **options)
    without = jc.statistics(model.replace(predator=False), over, of=["N"], **options)
    figure, (plants, predators) = panels(2)
    plants.plot(means.Y, means["mean"].sel(quantity="N"), color=BLUE, label="with the predator")
    plants.plot(without.Y, without["mean"].sel(quantity="N"), "--", color=RED, label="without it")
    predators.plot(means.Y, means["mean"].sel(quantity="P"), color=BLUE)
    plants.set(xlabel="Y", ylabel="mean seed density")
    predators.set(xlabel="Y", ylabel="mean predator density")
    plants.legend()
    return figure, {"": means, "no_predator": without}


if __name__ == "__main__":
    main(draw)
