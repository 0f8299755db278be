"""Chesson (1983): the lottery with vacant space.

The paper has no figures, so every value is ours.
"""

import jaxcoexist as jc
from sweeps._figure import Drawing, Run, main
from sweeps._recruitment import coexistence_map

MODEL = jc.models.VacantLottery(birth=jc.env.LogNormal(-1, 1), death=0.25)


def draw(run: Run) -> Drawing:
    return coexistence_map(run, MODEL, -3.5, 1.5)


if __name__ == "__main__":
    main(draw)
