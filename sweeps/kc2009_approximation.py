"""Kuang & Chesson (2009): true coexistence regions against those of Table 2 and Eq. 5."""

import numpy as np

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main, panels, shared_legend

MODEL = jc.models.SeedPredation(G=jc.env.Beta(0.5, 0.5), Y=40, s=0.8, a=0.05, sp=0.8)


def approximate_rates(model: jc.models.SeedPredation, Y: np.ndarray, options: dict) -> dict[str, np.ndarray]:
    """Species 1's rate as (Y1, Y2), by each form of Table 2. The species differ only in Y."""
    found = jc.statistics(model, {"Y2": Y}, of=["log(G1)", "log(G2)", "C", "N"], absent=1, **options)
    G, s = model.G, np.mean(model.s)
    invader, resident = found.covariance.sel(other="C").values.T[:2]
    density = found["mean"].sel(quantity=["N"]).values
    effects = {
        "covariance form": jc.theory.storage_effect_from_covariances(s, resident[:, None], invader),
        "approximate form": jc.theory.storage_effect(s, G.log_variance(), G.log_correlation(), G.mean(), density),
    }
    eta = jc.theory.eta(model.replace(Y=1))[0] + np.log(Y)
    return {
        name: jc.theory.approximate_rate(eta[:, None], eta[None, :, None], effect[None])
        for name, effect in effects.items()
    }


def draw(run: Run) -> Drawing:
    Y, options, data = run.axis(2, 100), run.defaults(steps=100_000), {}
    figure, axes = panels(2)
    for ax, part in zip(axes, ("no_predator", "predator"), strict=True):
        model = run.model(MODEL).replace(predator=part == "predator")
        plane = jc.sweep(model, {"Y1": Y, "Y2": Y}, **options)
        forms = {
            name: plane.rate.copy(data=np.stack([r, r.T], -1))
            for name, r in approximate_rates(model, Y, options).items()
        }
        overlay = {name: rate.to_dataset() for name, rate in forms.items()}
        jc.plot.region(plane, label="true boundary", overlay=overlay, ax=ax).set_title(part.replace("_", " "))
        data[part] = plane.assign(
            {
                name.replace(" ", "_"): rate.assign_attrs(long_name="rate per seed generation")
                for name, rate in forms.items()
            }
        )
    shared_legend(figure)
    return figure, data


if __name__ == "__main__":
    main(draw)
