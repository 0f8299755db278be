"""How many species a model has, what they are called, and which value belongs to which."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcoexist.declared import Parameter, is_traced, suggest
from jaxcoexist.env import Series
from jaxcoexist.env._base import Environment


def plain_name(name: str) -> str:
    """A name without the differences of case and punctuation that spreadsheets and R introduce."""
    return re.sub(r"[\s._-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def labels_of(value: Any) -> tuple[Hashable, ...] | None:
    """The species names that a dict, a pandas object or a Series made from one carries."""
    if isinstance(value, Series):
        names = value._columns
    elif isinstance(value, Mapping):
        return tuple(value)
    else:
        names = tuple(value.index) if hasattr(value, "loc") and hasattr(value, "index") else None
    # pandas' default index is a position, not a name.
    return None if names is None or names == tuple(range(len(names))) else names


def _given_shapes(name: str, value: Any) -> dict[str, tuple[int, ...]]:
    if isinstance(value, Environment):
        return {f"{name}.{field}": shape for field, shape in value._entry_shapes().items()}
    return {name: np.shape(value)}


def labels(
    given: Any, parameters: Mapping[str, Parameter], values: Mapping[str, Any]
) -> tuple[tuple[Hashable, ...], bool]:
    """The species' labels, and whether they were stated rather than counted."""
    owned = {name: value for name, value in values.items() if parameters[name].species_axes}
    if given is None:
        given = next(filter(None, map(labels_of, owned.values())), None)
    if given is None:
        shapes = [shape for name, value in owned.items() for shape in _given_shapes(name, value).values()]
        return tuple(range(1, next((shape[0] for shape in shapes if shape), 2) + 1)), False
    if isinstance(given, int | np.integer) and given >= 1:
        return tuple(range(1, given + 1)), True
    names = [] if isinstance(given, str) or not np.iterable(given) else list(given)
    names = [name.item() if isinstance(name, np.generic) else name for name in names]
    if not names or len(set(map(str, names))) < len(names):
        raise ValueError(f"species must be a count or a list of different names, but got {given!r}.")
    return tuple(names if all(isinstance(name, int) for name in names) else map(str, names)), True


def positions(name: str, found: Sequence[Hashable], species: Sequence[Hashable]) -> list[int]:
    """Where each species stands among ``found``, which must name each once and nothing else."""
    have, want = [str(label) for label in found], [str(label) for label in species]
    spellings = {plain_name(label): label for label in want}
    if len(spellings) == len(want):
        have = [spellings.get(plain_name(label), label) for label in have]
    for label in want:
        if have.count(label) != 1:
            raise ValueError(
                f"{name} must have one value for the species {label!r}, but has {have.count(label)}."
                f"{suggest(label, set(have) - set(want))} It names {', '.join(have)}."
            )
    if extra := [label for label in have if label not in want]:
        raise ValueError(f"{name} has values for {', '.join(extra)}, but the species are {', '.join(want)}.")
    return [have.index(label) for label in want]


def align(name: str, parameter: Parameter, value: Any, species: Sequence[Hashable]) -> Any:
    """Put labelled values in the order of the species."""
    found = labels_of(value)
    if found is None or not parameter.species_axes:
        return value
    order = positions(name, found, species)
    if isinstance(value, Series):
        values = value.values[:, order]
        return value._with_species(values[:, :, order] if parameter.species_axes == 2 else values)
    if isinstance(value, Mapping):
        rows = [value[found[i]] for i in order]
        if parameter.species_axes == 2:
            return [align(name, Parameter(1), row, species) for row in rows]
        return rows
    numbers = np.asarray(value)[order]
    if parameter.species_axes == 2 and hasattr(value, "columns"):
        return numbers[:, positions(name, value.columns, species)]
    return numbers


def full_shape(parameter: Parameter, value: Any, count: int) -> tuple[int, ...]:
    given = max(_given_shapes("", value).values(), key=len)
    if parameter.ndim is None:
        return given
    rest = given[parameter.species_axes :] if given else (1,) * parameter.ndim
    return (count,) * parameter.species_axes + rest


def check_shape(name: str, parameter: Parameter, value: Any, count: int) -> None:
    full = full_shape(parameter, value, count)
    rank = len(full) if parameter.ndim is None else parameter.species_axes + parameter.ndim
    for label, shape in _given_shapes(name, value).items():
        if shape and (shape != full or len(shape) != rank):
            wanted = {
                (0, 0): "a single number",
                (1, 0): f"a single number or {count} values, one a species",
                (1, 1): f"a table with {count} rows, one a species",
                (2, 0): f"a {count} x {count} matrix",
            }.get((parameter.species_axes, parameter.ndim or 0), f"an array with {rank} axes")
            raise ValueError(
                f"{label} has shape {shape}, but must be {wanted}. The model has {count} species, and all "
                "its lists must have the same length."
            )
    rho = getattr(value, "rho", None) if isinstance(value, Environment) else None
    if rho is not None and not is_traced(rho):
        correlation_range(full).check(f"With {np.prod(full, dtype=int)} correlated values, {name}.rho", rho)


def correlation_range(shape: tuple[int, ...]) -> Parameter:
    """m variables cannot all have a correlation below -1/(m - 1)."""
    return Parameter(0, -1 / max(int(np.prod(shape)) - 1, 1), 1)
