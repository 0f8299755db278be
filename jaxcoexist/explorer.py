"""A plane that follows sliders, in a notebook."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxcoexist import plot
from jaxcoexist.analyses.rates.live import live_sweep
from jaxcoexist.analyses.trajectories.simulate import simulate
from jaxcoexist.contract import names
from jaxcoexist.contract.model import Model
from jaxcoexist.contract.structure import split
from jaxcoexist.declared import as_numbers
from jaxcoexist.grid import axes
from jaxcoexist.grid.run import Options
from jaxcoexist.reports._datasets import findings
from jaxcoexist.reports._layout import Report

Sliders = str | Sequence[str] | Mapping[str, Sequence[float] | None] | None
# More than fit on a screen beside the picture.
_MOST_SLIDERS = 24
_STOPS = 100
_STEPS_SHOWN = 150


class _Range(NamedTuple):
    value: float
    low: float
    high: float


def explore(model: Model, over: Mapping[str, Any], *, sliders: Sliders = None, **options: Unpack[Options]) -> Explorer:
    """The coexistence region over two parameters, in a notebook, with a slider for each of the others.

    Two more sliders choose a point, whose rates and densities through time are shown beside the plane. ``sliders``
    chooses among the parameters, as in ``["a1", "sp"]``, or sets their ranges too, as in ``{"a1": (0, 3)}``. By
    default a slider covers the parameter's declared range or, where that has no end, up to twice its value.

    ``steps``, ``burn_in``, ``seed``, ``dtype`` and ``device`` are as in ``sweep``. Moving a slider compiles nothing,
    so a cell that has not settled stays flagged, where ``sweep`` would run it for longer. (Differential equations
    do compile again if a slider makes them stiff or changes their period.) For a figure to publish, call
    ``jc.sweep(explorer.model, over)``.

    It needs ipywidgets, which the ``notebooks`` extra installs.
    """
    split(model)
    if not isinstance(over, Mapping) or len(over) != 2 or list(axes.parse(model, over).meanings) != list(over):
        raise ValueError('explore needs two parameters with their values, as in {"Y1": Y, "Y2": Y}.')
    for name in options.keys() & {"store", "client"}:
        raise TypeError(f"explore keeps its plane in memory, so it takes no {name}. Use jc.sweep for a large run.")
    plane = {name: np.unique(as_numbers(name, values)) for name, values in over.items()}
    for name in (name for name, values in plane.items() if len(values) < 2):
        raise ValueError(f"The axis {name} needs two different values or more.")
    return Explorer(model, plane, _ranges(model, list(plane), sliders), options | {"progress": False})


def _ranges(model: Model, plane: list[str], sliders: Sliders) -> dict[str, _Range]:
    def entries(name: str) -> list[str]:
        return names.entry_names(names.resolve(model, name), model.species)

    taken = {entry for name in plane for entry in entries(name)}
    if sliders is None:
        sliders = [entry for leaf in names.leaves(model) for entry in entries(leaf) if entry not in taken]
        if len(sliders) > _MOST_SLIDERS:
            raise ValueError(
                f"The model has {len(sliders)} other parameters, too many to show. Choose some, as in "
                f"sliders={sliders[:2]}."
            )
    if not isinstance(sliders, Mapping):
        sliders = dict.fromkeys([sliders] if isinstance(sliders, str) else sliders)
    ranges = {}
    for name, ends in sliders.items():
        if twice := taken.intersection(entries(name)):
            raise ValueError(f"The slider {name} sets {min(twice)}, which an axis or another slider sets too.")
        taken.update(entries(name))
        ranges[name] = _range(model, name, ends)
    return ranges


def _range(model: Model, name: str, ends: Sequence[float] | None) -> _Range:
    target = names.resolve(model, name)
    values = np.ravel(split(model)[1][target.leaf])[list(target.entries)]
    if np.ptp(values):
        first = names.entry_names(replace(target, entries=target.entries[:1]), model.species)[0]
        raise ValueError(f"The entries of {name} differ, so one slider cannot set them. Name each, as in {first!r}.")
    value, allowed = float(values[0]), target.parameter
    if ends is not None:
        given = as_numbers(f"The range of {name}", ends)
        if given.shape != (2,) or not given[0] < given[1]:
            raise ValueError(f"The range of {name} must be (low, high), but got {ends!r}.")
        allowed.check(f"The range of {name}", given)
        return _Range(float(np.clip(value, *given)), *given.tolist())
    reach = abs(value) or 1.0
    low = allowed.low if np.isfinite(allowed.low) else value - reach
    high = allowed.high if np.isfinite(allowed.high) else value + reach
    return _Range(value, min(value, high / _STOPS) if allowed.positive else low, high)


def _widgets() -> ModuleType:
    try:
        import ipywidgets
    except ImportError:
        raise ImportError("jc.explore needs ipywidgets. Run: pip install ipywidgets, and restart Jupyter.") from None
    return ipywidgets


class Explorer:
    """What ``jc.explore`` returns. A notebook shows it when it ends a cell."""

    #: The model with the sliders' values, at the chosen point.
    model: Model
    #: The sweep that is on show.
    plane: xr.Dataset
    #: The ipywidgets sliders by parameter. Setting one's ``value`` moves it.
    sliders: dict[str, Any]

    def __init__(self, model: Model, over: dict[str, np.ndarray], ranges: dict[str, _Range], options: Options) -> None:
        widgets = _widgets()
        self._first, self._over, self._options = model, over, options
        self._swept: dict[str, float] | None = None
        self.sliders = {name: self._point_slider(name) for name in over}
        for name, (value, low, high) in ranges.items():
            step = (high - low) / _STOPS
            self.sliders[name] = widgets.FloatSlider(value, min=low, max=high, step=step, readout_format=".3g")
        self._picture, self._text = (
            widgets.Image(format="png", layout={"max_width": "min(100%, 1050px)"}),
            widgets.HTML(),
        )
        self._draw()
        for name, slider in self.sliders.items():
            slider.description, slider.tooltip = name, names.meaning(model, name)
            slider.style.description_width = f"{max(map(len, self.sliders)) + 1}ch"
            slider.layout.width = f"calc(19em + {slider.style.description_width})"
            slider.observe(self._follow, "value")
        point, others = ([self.sliders[name] for name in group] for group in (over, ranges))
        rows = [widgets.Box(group, layout={"flex_flow": "row wrap"}) for group in (others, point)]
        self._box = widgets.VBox([rows[0], self._picture, widgets.Label("The chosen point:"), rows[1], self._text])

    def _point_slider(self, name: str) -> Any:
        values, target = self._over[name], names.resolve(self._first, name)
        now = np.ravel(split(self._first)[1][target.leaf])[target.entries[0]]
        stops = [(f"{value:.4g}", value) for value in values.tolist()]
        return _widgets().SelectionSlider(options=stops, index=int(np.argmin(abs(values - now))))

    def _follow(self, change: object) -> None:
        try:
            self._draw()
        except ValueError as error:
            # An error in a widget's callback goes to a log, and the old picture would pass for the new values.
            self._picture.layout.visibility = "hidden"
            self._text.value = Report("The model refuses these values.", [str(error)])._repr_html_()
        else:
            self._picture.layout.visibility = "visible"

    def _draw(self) -> None:
        values = {name: slider.value for name, slider in self.sliders.items()}
        point = {name: values.pop(name) for name in self._over}
        model = self._first.replace(values | point)
        if values != self._swept:
            self.plane = live_sweep(model, self._over, self._options, rehearse=self._swept is None)
            self._swept = values
        self.model = model
        lengths: Options = {"burn_in": self.plane.attrs["burn_in"], "steps": _STEPS_SHOWN}
        path = simulate(model, **(self._options | lengths))
        self._picture.value = _picture(self.plane, point, path)
        self._text.value = Report("Invasion rates at the point", findings(self.plane.sel(point)))._repr_html_()

    def _repr_mimebundle_(self, **arguments: Any) -> dict[str, Any]:
        """The picture stands in where widgets cannot run, as in a saved notebook."""
        still = {"image/png": base64.b64encode(self._picture.value).decode(), "text/plain": repr(self)}
        return self._box._repr_mimebundle_(**arguments) | still

    def __repr__(self) -> str:
        return f"<jc.explore over {' and '.join(self._over)}; its sliders need a running notebook>"


def _picture(plane: xr.Dataset, point: dict[str, float], path: xr.Dataset) -> bytes:
    # Fixed places, since a layout that adapts is slow, and would make the plane jump as its legend changes.
    figure = Figure(figsize=(10.5, 3.9), dpi=100)
    left, right = (figure.add_axes((x, 0.18, width, 0.74)) for x, width in ((0.075, 0.27), (0.6, 0.28)))
    plot.region(plane, ax=left).plot(*point.values(), "o", color="black", markerfacecolor="white", clip_on=False)
    plot.trajectory(path, ax=right).set_title("All the species together, at the point", fontsize="medium")
    right.locator_params(axis="x", nbins=4)
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()
