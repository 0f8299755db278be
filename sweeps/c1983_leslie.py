"""Chesson (1983): the storage effect without a lottery, where interspecific competition is the stronger.

The paper has no figures, so every value is ours.
"""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main
from sweeps._recruitment import coexistence_map

MODEL = jc.models.Leslie(birth=jc.env.LogNormal(2, 1), death=0.1, theta=0.5, alpha=[[1, 1.2], [1.2, 1]], gamma=0.1)


def draw(run: Run) -> Drawing:
    return coexistence_map(run, MODEL, 0, 4)


if __name__ == "__main__":
    main(draw)
