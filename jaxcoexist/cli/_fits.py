"""The ``fit`` command, and a saved fit as the model of another command."""

from __future__ import annotations

import argparse
import contextlib
import functools
import re
import runpy
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcoexist
from jaxcoexist.cli import _model, _output, _values
from jaxcoexist.contract import names
from jaxcoexist.contract.model import Model
from jaxcoexist.declared import suggest
from jaxcoexist.grid.axes import is_bookkeeping
from jaxcoexist.read._draws import read_draws
from jaxcoexist.read._renames import Renames

_WAYS_TO_DRAW = ("bootstrap", "simulate", "posterior")
_NOT_WITH_A_FIT = ("parameters", "matrix", "pairs", "series", "resample")
# The library's advice, and the same in flags.
_ADVICE: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"fit\.select\(species=\[(.*?)\]\)": lambda found: "--species " + found[1].replace("'", "").replace(", ", ","),
    r"fit\.select\(\{'(.*?)': '(.*?)'\}\), or pass fit\.types to jc\.env\.year_types": r"--at \1=\2",
    r"jc\.fit\(\.\.\., \*\*\{'(.*?)': value\}\)": r"jaxcoexist fit --set '\1=VALUE'",
    r"method='simulate'": "--simulate",
    r"noise='negative_binomial'": "--noise negative-binomial",
    r"fit\.draws": "--bootstrap",
    r"as in G=1, s=0": "as in --set G=1 --set s=0",
    r"Print the fit to see them all\.": "They are listed under the table.",
    r"neighbors=\{'column': '(.*?)'\}": r"--neighbors COLUMN=\1",
    r"neighbor and count": "--neighbor and --count",
}


def _in_flags(message: object) -> str:
    text = str(message)
    for advice, flags in _ADVICE.items():
        text = re.sub(advice, flags, text)
    return text


@contextlib.contextmanager
def _advice_in_flags() -> Iterator[None]:
    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest: show(_in_flags(message), *rest)  # type: ignore[assignment]
        try:
            yield
        except ValueError as error:
            raise ValueError(_in_flags(error)) from error


def refuse_repeats(paths: Iterable[Path]) -> None:
    resolved = [path.resolve() for path in paths]
    if len(set(resolved)) < len(resolved):
        raise ValueError("Two outputs have the same name; give each its own.")


def _function(text: str) -> Callable[..., Any]:
    file, _, name = text.rpartition(":")
    if not Path(file).is_file():
        raise FileNotFoundError(f"Cannot find {text}. Write a file that exists and a function in it, as forms.py:name.")
    found = {key: x for key, x in runpy.run_path(file).items() if callable(x)}
    if name not in found:
        raise ValueError(f"{file} has no function called {name!r}.{suggest(name, found)}")
    return found[name]


def _numbers(flag: str, texts: list[str]) -> dict[str, Any]:
    return {name: _values.value(name, text) for name, text in _values.assignments(flag, texts).items()}


def _columns(flag: str, texts: list[str]) -> str | dict[str, list[str]] | None:
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    found: dict[str, list[str]] = {}
    for name, column in (pair for text in texts for pair in _values.assignments(flag, [text]).items()):
        found.setdefault(name, []).append(column)
    return found or None


def _fitted(options: argparse.Namespace) -> jaxcoexist.Fit:
    form = _function(options.model) if ".py:" in options.model else _model.find(options.model)
    renames = Renames(_values.assignments("--map", options.map))
    pairs = [word.partition("=") for word in options.neighbors]
    plants = jaxcoexist.read.plants(
        options.plants,
        **{name: getattr(options, name) for name in ("response", "focal", "neighbor", "count")},
        neighbors={column: name or column for column, _, name in pairs},
        **(_model._file_options(options, renames) | {"where": _values.assignments("--where", options.where)}),
    )
    fixed = {}
    if options.parameters:
        table = jaxcoexist.read.parameters(options.parameters, jaxcoexist.models.Ricker, columns=renames)
        fixed = {name: table[name] for name in ("G", "s") if name in table}
        if not fixed:
            raise ValueError(f"{options.parameters} has no column G or s. Name them with --map, as in --map germ=G.")
    renames.check("In the files", "--map")
    bounds: dict[str, Any] = {
        name: [end.strip() or None for end in text.split(":")]
        for name, text in _values.assignments("--bounds", options.bounds).items()
    }
    return jaxcoexist.fit(
        form,
        plants,
        noise=(options.noise or "negative-binomial").replace("-", "_"),
        species=options.species,
        by=_columns("--by", options.by),
        covariate=_columns("--covariate", options.covariate),
        bounds=bounds,
        start=_numbers("--start", options.start),
        **(fixed | _numbers("--set", options.set)),
    )


def wants_draws(options: argparse.Namespace) -> bool:
    return any(getattr(options, way) is not None for way in _WAYS_TO_DRAW)


def _draws(fitted: jaxcoexist.Fit, options: argparse.Namespace) -> pd.DataFrame:
    seed = options.seed or 0
    if options.posterior is not None:
        return fitted.posterior(options.posterior, seed=seed)
    if options.simulate is not None:
        return fitted.draws(options.simulate, method="simulate", seed=seed)
    return fitted.draws(1000 if options.bootstrap is None else options.bootstrap, seed=seed)


def _save(fitted: jaxcoexist.Fit, path: Path) -> None:
    if path.suffix.lower() == ".json":
        fitted.save(path)
    else:
        jaxcoexist.to_csv(fitted.table, path)


def _draw(picture: str, fitted: jaxcoexist.Fit, path: Path) -> None:
    from jaxcoexist.cli import _pictures

    _pictures.draw_fit(getattr(jaxcoexist.plot, picture), fitted, path)


def fit(options: argparse.Namespace) -> None:
    if wants_draws(options) and not options.save_draws:
        raise ValueError("Add --save-draws draws.csv, to say where the draws should go.")
    # The draws come last, so that the fit is kept even if they are refused.
    wanted: list[tuple[str | None, tuple[str, ...], Callable[[jaxcoexist.Fit, Path], None]]] = [
        *((name, (".json", ".csv"), _save) for name in options.output),
        (options.plot, _output.PICTURES, functools.partial(_draw, "fitted")),
        (options.residuals, _output.PICTURES, functools.partial(_draw, "residuals")),
        (options.save_draws, (".csv",), lambda fitted, path: jaxcoexist.to_csv(_draws(fitted, options), path)),
    ]
    jobs = [(_output.check(name, suffixes, options.force), writer) for name, suffixes, writer in wanted if name]
    refuse_repeats(path for path, _ in jobs)
    if Path(options.plants).resolve() in [path.resolve() for path, _ in jobs]:
        raise ValueError(f"{options.plants} is the sheet of plants; give the output another name.")
    with _advice_in_flags():
        fitted = _fitted(options).select(_values.assignments("--at", options.at))
        print(_in_flags(fitted), flush=True)
        for path, writer in jobs:
            _output.write(path, options.force, functools.partial(writer, fitted))


def is_used(options: argparse.Namespace) -> bool:
    saved = options.model.lower().endswith(".json")
    for flag in _NOT_WITH_A_FIT if saved else ("at", "function", *_WAYS_TO_DRAW):
        if getattr(options, flag):
            raise ValueError(
                f"--{flag} cannot be used with a saved fit. Change its parameters with --set."
                if saved
                else f"--{flag} needs a saved fit as the model, such as fit.json from 'jaxcoexist fit'."
            )
    return saved


def build(options: argparse.Namespace) -> tuple[Model, list[Any]]:
    """The model and the grid, as ``_model.build`` gives them."""
    if options.draws and wants_draws(options):
        raise ValueError("--draws reads draws from a file, so it cannot be used with new ones. Keep one.")
    if options.where and not options.draws:
        raise ValueError("--where selects rows of --draws, which was not given. For a fit's treatment, use --at.")
    changes, axes = _numbers("--set", options.set), _values.assignments("--vary", options.vary)
    with _advice_in_flags():
        fitted = jaxcoexist.Fit.load(options.model, _function(options.function) if options.function else None)
        fitted = fitted.select(_values.assignments("--at", options.at), species=options.species)
        whole = {name: changes.pop(name) for name in ("G", "s") if name in changes}
        model = fitted._view.model(fitted.parameters | whole).replace(changes)
        over: list[Any] = [{name: _values.axis(name, text) for name, text in axes.items()}]
        if options.draws:
            renames, where = (
                Renames(_values.assignments("--map", options.map)),
                _values.assignments("--where", options.where),
            )
            common = _model._file_options(options, renames) | {"where": where}
            over.insert(0, read_draws(options.draws, model, common, numbered=False))
            renames.check(options.draws, "--map")
        elif wants_draws(options):
            over.insert(0, _draws(fitted, options))
    # What is set or varied by a flag is no longer drawn.
    if len(over) > 1:
        over[0] = _without(over[0], model, [*changes, *axes])
    return model, over


def _without(draws: pd.DataFrame, model: Model, taken: list[str]) -> pd.DataFrame:
    targets = [names.resolve(model, name) for name in taken]
    entries = {(target.leaf, entry) for target in targets for entry in target.entries}
    drawn = {name: names.resolve(model, name) for name in draws if not is_bookkeeping(name)}
    return draws.drop(columns=[name for name, target in drawn.items() if (target.leaf, target.entries[0]) in entries])
