"""Environments given as a record or a cycle: observed years, year types and seasons."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.declared import Labelled, Parameter, is_traced, labelled, option, shared, suggest
from jaxcoexist.env._base import Cycle, Environment


class Series(Environment):
    """``Series(values, resample=False, weights=None)``: observed values, with years on the first axis.

    The years are replayed in order from the first year of burn-in, and cycled. With ``resample=True``
    whole years are drawn at random, in proportion to ``weights`` if given. All resampled series of one
    length draw the same year, so parameters observed together stay together.

    The columns of a DataFrame are matched to the model's species by name. If several series of a model have
    years, as an index or in a column called year, they must be the same.

    >>> float(Series([1.0, 3.0], resample=True, weights=[3, 1]).mean())
    1.5
    """

    values = shared(ndim=None, doc="one row a year")
    resample = option(False, doc="draw whole years at random")
    weights = shared(0, default=None, ndim=1, doc="relative frequency of each year")
    _data: ClassVar[tuple[str, ...]] = ("values", "weights")

    def __init__(self, values: Any, resample: bool = False, weights: Any = None) -> None:
        if isinstance(values, Mapping):
            raise ValueError("Series' values need one row a year, which a dict leaves in doubt. Pass a DataFrame.")
        record = _with_years(labelled("Series' values", values))
        if not record.axes:
            raise ValueError("Series' values need years on the first axis, but got a single number.")
        if weights is not None and not resample:
            raise ValueError("Series' weights apply only to resampled years; add resample=True.")
        count = len(record.numbers)
        super().__init__(record, resample, np.ones(count) if weights is None else weights)
        if self.weights.shape != (count,) or not (is_traced(self.weights) or self.weights.sum() > 0):
            raise ValueError(f"Series' weights must be {count} numbers, one a year, and not all zero.")
        (weighted,) = self._labelled("weights").axes
        if weighted and self._years and tuple(map(str, weighted)) != self._years:
            raise ValueError("Series' weights and values name different years; give one weight for each year.")
        if not resample and not isinstance(values, Labelled) and _out_of_order(self._years or ()):
            warnings.warn(
                "Series' years are out of order, and will be replayed as they stand. Sort the table by year first, "
                "or pass table.to_numpy() if you mean this order.",
                stacklevel=2,
            )

    @property
    def _years(self) -> tuple[Any, ...] | None:
        return self._labelled("values").axes[0]

    def _arguments(self) -> dict[str, Any]:
        return {"values": self.values, "resample": self.resample, "weights": self.weights if self.resample else None}

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The years and species keep their names."""
        return super().replace(**{"values": self._labelled("values"), **changes})

    def mean(self) -> jax.Array:
        return jnp.tensordot(self.weights / self.weights.sum(), self.values, 1)

    def _entry_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"values": self.values.shape[1:]}

    def _check_fits(self, name: str, parameter: Parameter) -> None:
        parameter.check(f"Every year's {name}", self.values)

    @staticmethod
    def _value(prepared: Any, driver: jax.Array) -> jax.Array:
        return prepared["values"][driver]


class _YearType(str):
    """The label of a row that is a kind of year rather than one year."""


def _out_of_order(years: tuple[str, ...]) -> bool:
    return all(len(year) == 4 and year.isdigit() for year in map(str, years)) and list(years) != sorted(years)


def _with_years(record: Labelled) -> Labelled:
    """With the years as text on the first axis, taken from a column of that name if there is one."""
    columns = [str(label).lower() for label in record.axes[1] or ()] if len(record.axes) == 2 else []
    if "year" in columns:
        years = tuple(f"{year:g}" for year in record.numbers[:, columns.index("year")])
        rest = record.take(1, [k for k, name in enumerate(columns) if name != "year"])
        return Labelled(rest.numbers, (years, rest.axes[1]))
    if record.axes and record.axes[0]:
        years = tuple(year if isinstance(year, _YearType) else str(year) for year in record.axes[0])
        return Labelled(record.numbers, (years, *record.axes[1:]))
    return record


def check_same_years(values: Mapping[str, Any]) -> None:
    """Series are paired by row, so those that name their years must name the same ones."""
    named = {name: x._years for name, x in values.items() if isinstance(x, Series) and x._years}
    types = {name: rows for name, rows in named.items() if isinstance(rows[0], _YearType)}
    for (one, first), (other, second) in itertools.combinations(types.items(), 2):
        if set(first) == set(second) and first != second:
            raise ValueError(f"{one} and {other} list the year types in different orders; use one order for both.")
    years = {name: rows for name, rows in named.items() if name not in types}
    for (one, first), (other, second) in itertools.pairwise(years.items()):
        for row, (a, b) in enumerate(itertools.zip_longest(first, second, fillvalue="missing"), 1):
            if a != b:
                raise ValueError(
                    f"The series for {one} and {other} cover different years: row {row} is {a} in one and {b} in the "
                    "other. Keep the years they share, or pair them by row with .reset_index(drop=True)."
                )


class Periodic(Cycle):
    """``Periodic(centre, amplitude, period, phase=0)``: centre + amplitude · sin(2π (t/period + phase)).

    In a continuous-time model it varies continuously, which makes a seasonally forced equation.
    """

    centre = shared(ndim=None, doc="mean value")
    amplitude = shared(ndim=None, doc="largest departure from the mean")
    period = shared(positive=True, doc="length of a cycle, in the model's time unit")
    phase = shared(default=0.0, ndim=None, doc="head start, as a fraction of a cycle")
    _entrywise = ("centre", "amplitude", "phase")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if np.ndim(self.period):
            raise ValueError("Periodic's period must be a single number.")

    def mean(self) -> jax.Array:
        return jnp.asarray(self.centre)

    def _extremes(self) -> tuple[Any, Any]:
        return self.centre - np.abs(self.amplitude), self.centre + np.abs(self.amplitude)

    @staticmethod
    def _value(prepared: Any, driver: jax.Array) -> jax.Array:
        period = jnp.expand_dims(prepared["period"], range(driver.ndim - prepared["period"].ndim))
        # Whole cycles go first, or the phase would lose digits as the years pass.
        cycles = (driver - period * jnp.floor(driver / period)) / period
        wave = jnp.sin(2 * math.pi * (cycles + prepared["phase"][None]))
        return prepared["centre"][None] + prepared["amplitude"][None] * wave


def year_types(
    types: Mapping[Any, Mapping[str, Any]],
    *,
    frequencies: Mapping[Any, float] | None = None,
    order: Sequence[Any] | None = None,
) -> dict[str, Series]:
    """Parameters that depend on the type of year, as keyword arguments for a model.

    ``types`` maps each type to its parameter values. Give either the types' ``frequencies``, to draw
    years at random, or the observed ``order``, to replay it. All the parameters change type together.

    >>> table = {"wet": {"Y": [90, 40]}, "dry": {"Y": [10, 30]}}
    >>> year_types(table, order=["wet", "dry", "dry"])["Y"].values.tolist()
    [[90.0, 40.0], [10.0, 30.0], [10.0, 30.0]]
    """
    if (frequencies is None) == (order is None):
        raise ValueError("year_types needs either frequencies= or order=, and not both.")
    years = list(order if order is not None else dict(frequencies or {}))
    for year in years:
        if year not in types:
            raise ValueError(f"Unknown year type {year!r}.{suggest(str(year), map(str, types))}")
    if frequencies is not None and (left_out := [kind for kind in types if kind not in years]):
        raise ValueError(f"frequencies has no entry for the year type {left_out[0]!r}; give 0 to leave it out.")
    names = list(dict.fromkeys(name for values in types.values() for name in values))
    for kind, values in types.items():
        if missing := [name for name in names if name not in values]:
            raise ValueError(f"The year type {kind!r} has no value for {missing[0]}.")
    weights = None if frequencies is None else [frequencies[year] for year in years]
    kinds = None if frequencies is None else tuple(map(_YearType, years))

    def series(name: str) -> Series:
        record = labelled(f"the year types' {name}", [types[year][name] for year in years])
        return Series(Labelled(record.numbers, (kinds, *record.axes[1:])), weights is not None, weights)

    return {name: series(name) for name in names}
