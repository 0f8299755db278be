"""A fit as a JSON file, with the plants, so that an opened fit can still be bootstrapped."""

from __future__ import annotations

import dataclasses
import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcoexist._version import __version__
from jaxcoexist.fitting import _search
from jaxcoexist.fitting._estimate import Estimate, Verdict
from jaxcoexist.fitting._forms import BUILT_IN, Form, form_of
from jaxcoexist.fitting._likelihood import Problem
from jaxcoexist.fitting._noise import NOISES
from jaxcoexist.fitting._request import Request
from jaxcoexist.fitting._study import Study
from jaxcoexist.fitting._view import View

FORMAT_VERSION = 1


def _or_null(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def save(view: View, path: Path) -> None:
    study, plants = view.study, view.study.plants
    content = {
        "jaxcoexist_fit_format": FORMAT_VERSION,
        "jaxcoexist_version": __version__,
        "form": study.form.name,
        "own_function": study.form not in BUILT_IN.values(),
        "terms": [term.name for term in study.form.terms],
        "noise": study.noise.name,
        "request": dataclasses.asdict(study.request),
        "selected": {"species": view.species, "level": view.level, "covariates": view.covariates},
        "estimates": [
            {
                "working_values": estimate.vector.tolist(),
                "working_errors": list(map(_or_null, estimate.errors)),
                "status": estimate.verdicts,
                "log_likelihood": _or_null(estimate.log_likelihood),
                "rank": estimate.rank,
            }
            for estimate in view.everything
        ],
        "response": plants.attrs["response"],
        "rows": [label if isinstance(label, int) else str(label) for label in plants.index.tolist()],
        "plants": plants.to_dict("list"),
    }
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}, because the folder {path.parent} does not exist.")
    with tempfile.TemporaryDirectory(prefix=".jaxcoexist-", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        draft.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")
        draft.replace(path)


def load(path: Path, function: Callable[..., Any] | None) -> View:
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        version = content["jaxcoexist_fit_format"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a fit saved by jaxcoexist, or is damaged.") from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, and this release reads {FORMAT_VERSION}. Upgrade jaxcoexist.")
    try:
        plants = pd.DataFrame(content["plants"], pd.Index(content["rows"], name="row"))
        plants.attrs["response"] = content["response"]
        study = Study(_form(path, content, function), NOISES[content["noise"]], plants, Request(**content["request"]))
        estimates = list(map(_estimate, study.problems, content["estimates"]))
        view = View(study, estimates, **content["selected"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Fit the plants again.") from error
    if function is not None and not all(map(_has_its_likelihood, estimates)):
        raise ValueError(f"The function does not give the likelihood saved in {path}, so it is not the one fitted.")
    return view


def _form(path: Path, content: dict[str, Any], function: Callable[..., Any] | None) -> Form:
    name = content["form"]
    if not content["own_function"]:
        if function is not None:
            raise ValueError(f"{path} is a fit of {name}, so it takes no function.")
        return BUILT_IN[name]
    if function is None or [term.name for term in form_of(function).terms] != content["terms"]:
        raise ValueError(
            f"{path} is a fit of your function {name}(N, {', '.join(content['terms'])}), and holds no code. Pass that "
            "function too, as in jc.Fit.load(path, function) or with --function."
        )
    return form_of(function)


def _estimate(problem: Problem, saved: dict[str, Any]) -> Estimate:
    vector, errors = (np.array(saved[key], float) for key in ("working_values", "working_errors"))
    log_likelihood = math.nan if saved["log_likelihood"] is None else saved["log_likelihood"]
    return Estimate(problem, vector, errors, list(map(Verdict, saved["status"])), log_likelihood, saved["rank"])


def _has_its_likelihood(estimate: Estimate) -> bool:
    problem = estimate.problem
    if len(estimate.vector) != len(problem.free):
        return False
    if math.isnan(estimate.log_likelihood) or not len(problem.rows):
        return True
    cost = _search.slopes(problem, estimate.vector[None], problem.repeated(1)).cost[0]
    constant = problem.weights @ problem.likelihood.noise.constant(problem.seeds)
    return math.isclose(constant - cost, estimate.log_likelihood, abs_tol=1e-3)
