"""Any model, repeated in patches that dispersal joins.

Each combination of a local model and a layout gets a class of its own, which declares the local parameters under
their own names. So a landscape is swept, replaced and stored as any other model is.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoexist.contract import dispersal as spreads
from jaxcoexist.contract import patches as tables
from jaxcoexist.contract.model import Arrays, ContinuousModel, Model
from jaxcoexist.contract.pulse import Pulse
from jaxcoexist.contract.subdivided import Mix, Staged, Subdivided, unless_negative
from jaxcoexist.declared import Declared, Labels, Parameter, Patches, as_numbers, has_labels, is_traced
from jaxcoexist.env._base import Environment
from jaxcoexist.env._distributions import Distribution
from jaxcoexist.memory import memory_limit

# A run holds about this many floats for each species in each patch.
_FLOATS_A_DENSITY = 40
# Drawing a random field takes this much for each value, mostly for complex Fourier transforms.
_BYTES_A_DRAW = 56
# So little is not worth asking the system about.
_FEW_BYTES = 2**26


def scale_of(name: str) -> str:
    return f"{name}_scale"


def dispersal_of(population: str) -> str:
    return f"{population}_dispersal"


def scaled(values: Mapping[str, Any], name: str) -> Any:
    """A parameter times its scale, which is one number or one a species."""
    value, scale = values[name], values[scale_of(name)]
    return value * scale.reshape(scale.shape + (1,) * max(value.ndim - scale.ndim, 0))


class Landscape(Subdivided):
    """A ``model`` in each of many patches. Each year they all grow, and then some individuals move.

    ``patches`` maps parameters to tables with one row a patch and one column a species, or to distributions such
    as ``jc.env.LogNormal``, which are drawn once for each patch from ``seed``. It may also be a count of identical
    patches. ``shape`` is a count for a ring, or (rows, columns) for a grid, where no table gives it.

    ``dispersal`` is the fraction that moves, as one value or one a species. It is spread evenly over all the
    patches, or by ``kernel``: shares with the home patch in the middle, or a function of distance. ``dispersal`` may
    instead be a (to, from) matrix. Another population such as ``P`` moves if you give ``P_dispersal``.
    In continuous time these are rates: dN/dt gains ``dispersal`` times the arrivals less N. If the model has stages,
    ``stage_dispersal`` multiplies ``dispersal`` for each, as in ``{"seed": 1, "adult": 0}``.

    The model's environments are the same everywhere, but for those named in ``independent`` (True names all).
    A species' density is its mean over the patches. ``docs/stages-and-space.md`` has examples.

    >>> import jaxcoexist as jc
    >>> local = jc.models.BevertonHolt(G=1, Y=1, s=0, alpha=1)
    >>> land = jc.Landscape(local, patches={"Y": [[4, 2], [2, 4]]}, dispersal=0.5)
    >>> [round(float(rate), 3) for rate in jc.invasion_rates(land)]
    [0.188, 0.188]
    """

    _dimension = "patch"
    _local: ClassVar[type[Model]]
    _spread: ClassVar[spreads.Spread]
    # The parameters that were given as tables, each of which has a scale.
    _scaled: ClassVar[tuple[str, ...]]
    # What the class was made from.
    _recipe: ClassVar[tuple[Any, ...]]
    dispersal: Any
    stage_dispersal: Any

    def __new__(cls, *args: Any, **kwargs: Any) -> Landscape:
        return _landscape(*args, **kwargs) if cls is Landscape else super().__new__(cls)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # Landscape(...) returns a finished instance of another class, on which Python calls this again.
        if not vars(self):
            super().__init__(*args, **kwargs)

    def _axes(self) -> dict[str, tuple[Hashable, ...]]:
        local = self._local_model({})
        return (local._axes() if isinstance(local, Staged) else {}) | {"patch": tuple(range(1, self._spread.count + 1))}

    @classmethod
    def _named_axis(cls) -> Labels:
        return cls._local._named_axis()

    def _scale(self) -> int:
        return self._spread.count

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._recipe, vars(self))

    def _shape(self, name: str) -> tuple[int, ...]:
        shape, patches = super()._shape(name), self._parameters()[name].patches
        if name == dispersal_of("stage") and issubclass(self._local, Staged):
            return (len(self._axes()["stage"]),)
        if name in self._local._parameters() and not patches:
            return self._local_model({})._shape(name)
        # One number may stand for a whole table.
        return (*shape[:-1], patches.number) if patches and patches.tabled and shape[-1:] in ((), (1,)) else shape

    def _by_patch(self) -> dict[str, Any]:
        """The local parameters that are arrays with an axis of patches, with their scales applied."""
        values, found = dict(vars(self)), {}
        for name, parameter in self._parameters().items():
            if parameter.patches and not isinstance(value := values[name], Environment):
                values[name] = value if value.ndim else value.reshape((1,) * (parameter.species_axes + 1))
                found[name] = scaled(values, name) if name in self._scaled else values[name]
        return found

    def _local_model(self, here: Mapping[str, Any]) -> Model:
        """The model of a patch that has these values of the parameters that differ."""
        values = {name: here[name] if name in here else getattr(self, name) for name in self._local.declarations()}
        static = (*values.items(), ("species", self.species), ("_species_given", False))
        return self._local._unflatten(static, [values[name] for name in self._local._parameters()])

    def _in_patches(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Call ``function(local model, *arrays)`` in every patch. Patches are the last axis, going in and out."""

        def one(here: Arrays, *arrays: Any) -> Any:
            return _as_floats(function(self._local_model(here), *arrays))

        count = self._spread.count
        differing = {name: jnp.broadcast_to(x, (*x.shape[:-1], count)) for name, x in self._by_patch().items()}
        return jax.vmap(one, -1, -1, axis_size=count)(differing, *arrays)

    def initial(self) -> dict[str, Any]:
        def start(local: Model) -> dict[str, Any]:
            given = dict(local.initial())
            N = jnp.asarray(given.get("N", 1.0))
            if not isinstance(local, Staged):
                return given | {"N": jnp.broadcast_to(N, (len(self.species),))}
            N = N.reshape(-1, 1) / local._classes if N.ndim < 2 else N
            return given | {"N": jnp.broadcast_to(N, (len(self.species), local._classes))}

        found = self._in_patches(start)
        return {**found, "N": found["N"].reshape(len(self.species), -1)}

    def factors(self, N: jax.Array, state: Arrays) -> Arrays:
        return self._in_patches(self._local.factors, self._along_axes(N), state)

    def advance(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        return {
            name: self._spread.disperse(x, getattr(self, dispersal_of(name))) if name in self.populations else x
            for name, x in self._in_patches(self._local.advance, self._along_axes(N), state, factors).items()
        }

    def _transitions(self, factors: Arrays) -> jax.Array:
        """Each patch's growth or matrices, with the patches last."""
        if issubclass(self._local, Staged):
            return self._in_patches(lambda local, x: local._counts(local._transitions(x)), factors)
        if isinstance(self, ContinuousModel):
            return self._in_patches(self._local.growth, factors)
        if self._local.log_growth is Model.log_growth:
            return unless_negative(self._in_patches(self._local.growth, factors))
        return jnp.exp(self._in_patches(self._local.log_growth, factors))

    def _grown(self, transitions: jax.Array, x: jax.Array) -> jax.Array:
        """Within the patches, along the axes."""
        return (transitions * x[:, None]).sum(axis=2) if issubclass(self._local, Staged) else transitions * x

    def _leaving(self, species: slice) -> jax.Array:
        """The share or the rate that disperses, along the axes."""
        dispersal = self.dispersal[species, None]
        return (dispersal * self.stage_dispersal[None])[..., None] if issubclass(self._local, Staged) else dispersal

    def _apply(self, transitions: jax.Array, mix: Mix, species: slice) -> Mix:
        grown = self._grown(transitions[species], self._along_axes(mix))
        return self._spread.disperse(grown, self._leaving(species)).reshape(mix.shape)

    def _lost(self) -> jax.Array:
        """The share or the rate that disperses and arrives nowhere, along the axes."""
        leaving = self._leaving(slice(None))
        return leaving * jnp.asarray(1 - self._spread.arriving, float).reshape(*(1,) * (leaving.ndim - 1), -1)

    def _unmoved(self, transitions: jax.Array, x: jax.Array) -> jax.Array:
        """``_apply`` along the axes, with each survivor counted in the patch that it came from."""
        return self._grown(transitions, x) * (1 - self._lost())

    def _generation_time(self) -> jax.Array:
        times = self._in_patches(lambda local: jnp.broadcast_to(local.generation_time(), (len(self.species),)))
        return times.mean(axis=-1)

    def validate(self) -> None:
        count, declared = self._spread.count, self._parameters()
        for name, parameter in declared.items():
            if parameter.patches and parameter.patches.tabled and self._shape(name)[-1] != count:
                raise ValueError(
                    f"{name} has shape {self._shape(name)}, but its last axis must be the {count} patches."
                )
        if issubclass(self._local, Staged) and np.size(self.stage_dispersal) not in (
            1,
            *self._shape("stage_dispersal"),
        ):
            raise ValueError(f"stage_dispersal needs one value for each of the stages {self._axes()['stage']}.")
        if is_traced(self):
            return
        tabled = {name: x for name, x in self._by_patch().items() if declared[name].patches.tabled}  # type: ignore[union-attr]
        for name, values in tabled.items():
            declared[name].check(f"{name} times {scale_of(name)}", values)
        if self._local.validate is not Model.validate:
            self._validate_each_patch(tabled)

    def _validate_each_patch(self, tabled: dict[str, np.ndarray]) -> None:
        for patch in range(self._spread.count if tabled else 1):
            try:
                self._local_model({name: x[..., patch % x.shape[-1]] for name, x in tabled.items()}).validate()
            except ValueError as error:
                raise ValueError(f"In patch {patch + 1}: {error}") from None


class _ContinuousLandscape(Landscape, ContinuousModel):
    def change(self, N: jax.Array, state: Arrays, factors: Arrays) -> Arrays:
        local = cast(type[ContinuousModel], self._local)
        return {
            name: x + self._spread.flow(state[name], getattr(self, dispersal_of(name)))
            if name in self.populations
            else x
            for name, x in self._in_patches(local.change, self._along_axes(N), state, factors).items()
        }

    def _apply(self, transitions: jax.Array, mix: Mix, species: slice) -> Mix:
        x = self._along_axes(mix)
        return (self._grown(transitions[species], x) + self._spread.flow(x, self._leaving(species))).reshape(mix.shape)

    def _unmoved(self, transitions: jax.Array, x: jax.Array) -> jax.Array:
        return self._grown(transitions, x) - self._lost() * x

    def _pulses(self, N: jax.Array, state: Arrays, factors: Arrays) -> list[Pulse]:
        """They fall at the same times in every patch, which the engine checks."""

        def in_one(local: ContinuousModel, N: jax.Array, state: Arrays, factors: Arrays) -> list[Pulse]:
            found = local.pulses(N, state, factors)
            return [pulse._spread_over(N, state) for pulse in ([found] if isinstance(found, Pulse) else found)]

        factors = {name: jnp.broadcast_to(x, (*x.shape[:-1], self._spread.count)) for name, x in factors.items()}
        return [
            Pulse(pulse.every[0], pulse.at[0], pulse.growth.reshape(N.shape), pulse.state)
            for pulse in self._in_patches(in_one, self._along_axes(N), state, factors)
        ]


def _restored(recipe: tuple[Any, ...], fields: dict[str, Any]) -> Landscape:
    instance = object.__new__(_kind(*recipe))
    vars(instance).update(fields)
    return instance


def _as_floats(result: Any) -> Any:
    if isinstance(result, list) and all(isinstance(x, Pulse) for x in result):
        return result
    if isinstance(result, Mapping):
        return {name: jnp.asarray(x, float) for name, x in result.items()}
    return jnp.asarray(result, float)


def _landscape(
    model: Model,
    patches: Mapping[str, Any] | int | None = None,
    dispersal: Any = 1.0,
    *,
    kernel: Any = None,
    shape: int | tuple[int, ...] | None = None,
    independent: bool | str | Collection[str] = (),
    seed: int = 0,
    **parameters: Any,
) -> Landscape:
    if not isinstance(model, Model) or isinstance(model, Landscape):
        raise TypeError(f"A Landscape needs the model of one patch, such as jc.models.Ricker(...), but got {model!r}.")
    if patches is not None and not isinstance(patches, Mapping | int | np.integer):
        raise TypeError(f'patches must be a count or a dict such as {{"Y": table}}, but got {patches!r}.')
    given = dict(patches) if isinstance(patches, Mapping) else {}
    found = {name: tables.table(model, name, x) for name, x in given.items() if not isinstance(x, Environment)}
    if callable(dispersal) and kernel is None:
        dispersal, kernel = 1.0, dispersal
    matrix = dispersal if _is_matrix(dispersal) else None
    counts = {f"patches[{name!r}]": x.shape[-1] for name, x in found.items()}
    counts |= {} if patches is None or isinstance(patches, Mapping) else {"patches": int(patches)}
    layout = _layout(shape, counts or ({} if matrix is None else {"dispersal": len(matrix)}))
    drawn = [name for name in given if name not in found]
    _check_room(model, math.prod(layout), drawn)
    found |= {name: tables.random_field(model, name, given[name], layout, seed) for name in drawn}

    values = model._arguments() | _with_tables(model, found)
    tabled, alone = {name.partition(".")[0] for name in found}, _independent(model, values, independent)
    by_patch = tuple(
        (name, Patches(math.prod(layout), name in tabled, name in alone)) for name in sorted(tabled | alone)
    )
    with_scales = tuple(sorted(name for name in found if "." not in name))
    local: Any = type(model)
    kind = _kind(local, _spread(layout, matrix, kernel), by_patch, with_scales)
    species = model.species if model._species_given else len(model.species)
    return kind(**values | {"species": species, "dispersal": dispersal if matrix is None else 1.0} | parameters)


def _is_matrix(dispersal: Any) -> bool:
    return not isinstance(dispersal, Environment | Mapping) and as_numbers("dispersal", dispersal).ndim > 1


def _layout(shape: Any, counts: dict[str, int]) -> tuple[int, ...]:
    """The shape of the ring or grid, on which all that counts the patches must agree."""
    if shape is None and not counts:
        raise ValueError("Nothing says how many patches there are. Give a table in patches, or pass shape=100.")
    layout = tuple(np.atleast_1d(next(iter(counts.values())) if shape is None else shape).tolist())
    if len(layout) not in (1, 2) or not all(isinstance(n, int) and n >= 1 for n in layout):
        raise ValueError(f"The patches need a count or (rows, columns) in whole numbers of at least 1, not {layout}.")
    counts = counts | ({} if shape is None else {"shape": math.prod(layout)})
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"The number of patches must be the same throughout, but {listed}.")
    return layout


def _check_room(model: Model, count: int, drawn: list[str]) -> None:
    """Fields and kernels are made at full size, long before an analysis could refuse the landscape."""
    stages = model._classes if isinstance(model, Staged) else 1
    to_run = _FLOATS_A_DENSITY * len(model.species) * stages**2 * jnp.result_type(float).itemsize
    to_draw = [_BYTES_A_DRAW * math.prod(tables.target_of(model, name).shape) for name in drawn]
    needed = count * max([to_run, *to_draw])
    if needed > _FEW_BYTES and needed > (free := memory_limit()):
        raise MemoryError(
            f"A Landscape of {type(model).__name__} with {count:,} patches needs about {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:.1f} GB of memory is free. Use fewer patches."
        )


def _spread(layout: tuple[int, ...], matrix: Any, kernel: Any) -> spreads.Spread:
    if matrix is None:
        return spreads.Spread(layout) if kernel is None else spreads.by_kernel(kernel, layout)
    if kernel is not None:
        raise ValueError("Give a dispersal matrix or a kernel, and not both.")
    if has_labels(matrix) and list(getattr(matrix, "index", ())) != list(getattr(matrix, "columns", ())):
        raise ValueError("The dispersal matrix must name the same patches in the same order in its rows and columns.")
    return spreads.by_matrix(matrix, layout)


def _with_tables(model: Model, found: dict[str, np.ndarray]) -> dict[str, Any]:
    """The parameters that differ by patch. Once one field of an environment does, all its fields have that shape."""
    values = {name: x for name, x in found.items() if "." not in name}
    for name, x in found.items():
        owner, _, field = name.partition(".")
        if field and owner in found:
            raise ValueError(f"patches has both {owner!r} and {name!r}; keep one.")
        if field:
            old = getattr(model, owner)
            spread = {f: np.broadcast_to(np.expand_dims(getattr(old, f), -1), x.shape) for f in old._entrywise}
            values[owner] = old.replace(**{f: found.get(f"{owner}.{f}", spread[f]) for f in spread})
    return values


def _independent(model: Model, values: dict[str, Any], given: bool | str | Collection[str]) -> set[str]:
    varying = [name for name in model._parameters() if isinstance(values[name], Environment)]
    names = varying * given if isinstance(given, bool) else [given] if isinstance(given, str) else list(given)
    for name in names:
        if not isinstance(values.get(name), Distribution):
            raise ValueError(
                f"{name} cannot be independent between patches, because it is not drawn from a distribution such as "
                "jc.env.LogNormal. Name in independent only those parameters that are."
            )
    return set(names)


@functools.lru_cache(maxsize=64)
def _kind(
    local: type[Model], spread: spreads.Spread, by_patch: tuple[tuple[str, Patches], ...], with_scales: tuple[str, ...]
) -> type[Landscape]:
    own = local._parameters()
    is_flow = issubclass(local, ContinuousModel)
    most, meaning = (math.inf, "rate of leaving a patch") if is_flow else (1, "fraction that leaves its patch")
    added = {"dispersal": Parameter(1, 0, most, default=1.0, doc=meaning)}
    added |= {dispersal_of(p): Parameter(0, 0, most, default=0.0, doc=f"the same for {p}") for p in local.populations}
    if issubclass(local, Staged):
        added[dispersal_of("stage")] = Parameter(0, 0, 1, default=1.0, doc="multiplies dispersal, by stage", ndim=1)
    for name in with_scales:
        added[scale_of(name)] = Parameter(min(own[name].species_axes, 1), 0, default=1.0, doc=f"multiplies {name}")
    for name in added.keys() & local.declarations().keys():
        raise ValueError(f"{local.__name__} has a parameter {name!r}, and a Landscape needs that name. Rename it.")
    declared: dict[str, Any] = local.declarations() | added
    for name, patches in by_patch:
        ndim = own[name].ndim
        ndim = None if ndim is None else ndim + patches.tabled
        declared[name] = dataclasses.replace(own[name], ndim=ndim, patches=patches)
    if local.generation_time is not Model.generation_time:
        declared["generation_time"] = Landscape._generation_time
    declared |= {"populations": local.populations, "__signature__": vars(Declared)["__signature__"]}
    declared |= {"frequencies": local._frequencies()} if local._frequencies() else {}
    if issubclass(local, ContinuousModel) and local.pulses is not ContinuousModel.pulses:
        declared["pulses"] = _ContinuousLandscape._pulses
    declared |= {"_local": local, "_spread": spread, "_scaled": with_scales}
    declared["_recipe"] = (local, spread, by_patch, with_scales)
    return type(f"{local.__name__}Landscape", (_ContinuousLandscape if is_flow else Landscape,), declared)


Landscape.__signature__ = inspect.signature(_landscape)  # type: ignore[assignment]
