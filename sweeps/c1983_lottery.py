"""Chesson (1983): the lottery needs variable recruitment.

The paper has no figures, so every value is ours.
"""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main
from sweeps._recruitment import coexistence_map

MODEL = jc.models.Lottery(birth=jc.env.LogNormal(0, 1), death=0.25)


def draw(run: Run) -> Drawing:
    return coexistence_map(run, MODEL, -2, 2)


if __name__ == "__main__":
    main(draw)
