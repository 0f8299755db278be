"""Chesson & Kuang (2010), Fig. 3: the predator declines with richness at 100% FDP."""

from sweeps import _richness
from sweeps._figure import BLUE, GREEN, RED, Drawing, Run, main, panels

STYLES = (("black", ":"), (BLUE, "-"), (RED, "--"), (GREEN, "-."))


def draw(run: Run) -> Drawing:
    residents, data = range(1, min(10, run.resolution or 10) + 1), {}
    figure, ax = panels()
    for (part, (title, changes)), (colour, dashes) in zip(_richness.CK2010_PANELS.items(), STYLES, strict=True):
        data[part] = found = _richness.means(
            run, run.model(_richness.CK2010.replace(w=1)).replace(changes), residents, None, ["P"]
        )
        ax.plot(residents, found["mean"].sel(quantity="P"), color=colour, linestyle=dashes, marker=".", label=title[4:])
    ax.set(xlabel="number of residents", ylabel="mean predator density")
    ax.legend(fontsize="small")
    return figure, data


if __name__ == "__main__":
    main(draw)
