"""``jc.fit`` and what it returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcoexist.contract.model import Model
from jaxcoexist.declared import Option
from jaxcoexist.engine.settings import whole_number
from jaxcoexist.fitting import _bootstrap, _file, _report
from jaxcoexist.fitting._estimate import estimate
from jaxcoexist.fitting._forms import form_of
from jaxcoexist.fitting._noise import NOISES
from jaxcoexist.fitting._request import Bounds, Checker, Columns, choose_species
from jaxcoexist.fitting._study import Study, needed_columns, neighbors_of
from jaxcoexist.fitting._view import View
from jaxcoexist.read._plants import count_column


def fit(
    model: type[Model] | Callable[..., Any],
    plants: pd.DataFrame,
    *,
    noise: str = "negative_binomial",
    species: Iterable[str] | None = None,
    by: Columns = None,
    covariate: Columns = None,
    bounds: Bounds | None = None,
    start: Mapping[str, float] | None = None,
    **fixed: Any,
) -> Fit:
    """Fit each focal species' seeds to its neighbours by maximum likelihood.

    ``model`` is ``BevertonHolt``, ``Ricker`` or a function such as ``lambda N, Y, alpha, b: Y / (1 + alpha @ N) ** b``
    that gives one plant's seeds. ``plants`` comes from ``jc.read.plants``. ``noise`` is "negative_binomial",
    "poisson" or "lognormal".

    ``species`` limits the focal species; the others still count as neighbours. ``by`` names a column of treatments
    or years by which the parameters differ, and ``covariate`` a column of numbers on which they depend. Either may
    be a dict such as ``{"Y": "year"}``, for some parameters only. ``bounds`` maps names to (low, high), with None for
    no limit; Beverton-Holt's ``alpha`` is at least 0 unless you say otherwise. ``start`` adds starting values.

    Other keywords fix parameters. The model needs ``G`` and ``s``, which the seeds cannot show.

    >>> import jaxcoexist as jc, pandas as pd
    >>> plants = pd.DataFrame({"focal": "oat", "N[oat]": [0, 0, 4, 4], "response": [90, 110, 18, 22]})
    >>> jc.fit(jc.models.BevertonHolt, plants, noise="poisson", G=1, s=0).table["estimate"].round(2).to_dict()
    {'Y[oat]': 100.0, 'alpha[oat,oat]': 1.0}
    """
    Option(choices=tuple(NOISES)).check("noise", noise)
    form, neighbors = form_of(model), neighbors_of(plants)
    focal = list(dict.fromkeys(map(str, plants["focal"])))
    chosen = focal if species is None else choose_species(species, focal)
    others = [name for name in map(str, plants) if name not in ("focal", "response", *map(count_column, neighbors))]
    checker = Checker(form, NOISES[noise], chosen, neighbors, others)
    request = checker.request(by, covariate, fixed, bounds or {}, start or {})
    study = Study(form, NOISES[noise], needed_columns(plants, request, NOISES[noise]), request)
    view = View(study, [estimate(study, problem) for problem in study.problems], chosen)
    if message := _report.warning(view):
        warnings.warn(message, stacklevel=2)
    return Fit(view)


class Fit:
    """What ``jc.fit`` returns. Print it for the estimates, and pass ``model`` and ``draws`` to any analysis.

    A parameter that the data do not give is NaN in ``table``, and ``model``, ``parameters``, ``types``, ``draws``
    and ``posterior`` refuse to use it. Then ``select`` the species whose parameters are known.
    """

    def __init__(self, view: View) -> None:
        self._view = view

    def __repr__(self) -> str:
        return _report.text(self._view)

    @property
    def species(self) -> tuple[str, ...]:
        """The focal species, which are the model's."""
        return tuple(self._view.species)

    @property
    def table(self) -> pd.DataFrame:
        """Each parameter's estimate, standard error, 95% interval, number of plants and status."""
        return _report.table(self._view)

    @property
    def by_species(self) -> pd.DataFrame:
        """Each focal species' number of plants and of parameters, log-likelihood and AIC."""
        return _report.by_species(self._view)

    @property
    def log_likelihood(self) -> float:
        """With all constants, for the response as measured. It is NaN if some species had no maximum."""
        return float(self.by_species["log_likelihood"].sum(skipna=False))

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two fits to the same plants, the lower is better."""
        return float(self.by_species["aic"].sum(skipna=False))

    @property
    def plants(self) -> pd.DataFrame:
        """The plants with their ``fitted`` seeds and a ``residual``, which is standard normal if the fit is right."""
        return _report.plants(self._view)

    @property
    def parameters(self) -> dict[str, pd.Series | pd.DataFrame]:
        """The model's fitted parameters, labelled by species, as keyword arguments."""
        return self._view.parameters()

    @property
    def model(self) -> Model:
        """The fitted model, in which neighbours that are not its species are absent."""
        return self._view.model(self._view.parameters())

    @property
    def types(self) -> dict[str | int, dict[str, pd.Series | pd.DataFrame]]:
        """The ``parameters`` in each treatment or year, for ``jc.env.year_types``."""
        study = self._view.study
        if study.request.by is None:
            raise ValueError("The fit has no types of year. Name their column with jc.fit(..., by=...).")
        levels = {int(name) if name.isdecimal() else name: {study.request.by: name} for name in study.levels}
        return {key: self._view.select(None, level).parameters() for key, level in levels.items()}

    def _in_each_level(self) -> list[Fit]:
        study = self._view.study
        if study.request.by is None or self._view.level is not None:
            return [self]
        return [self.select({study.request.by: level}) for level in study.levels]

    def select(
        self, conditions: Mapping[str, Any] | None = None, /, *, species: Iterable[str] | None = None, **named: Any
    ) -> Fit:
        """The fit of some ``species``, in one treatment or year, or at a covariate's value. Nothing is fitted again.

        Write ``fit.select(water="dry")``, or ``fit.select({"soil type": "clay"})``.
        """
        return Fit(self._view.select(species, {**(conditions or {}), **named}))

    def draws(self, n: int = 1000, *, method: str = "resample", seed: int = 0) -> pd.DataFrame:
        """``n`` bootstrap draws of the model's parameters, one a row, ready to pass as ``over``.

        "resample" draws plants with replacement within each species and treatment. "simulate" keeps the plants and
        draws their seeds from the fit. Failed refits are drawn again, with a warning, and counted by species in
        ``.attrs["failed"]``. It is an error if more than a quarter of a species' fail.
        """
        Option(choices=_bootstrap.METHODS).check("method", method)
        return _bootstrap.bootstrap(self._view, whole_number("n", n, 1), method, whole_number("seed", seed, 0))

    def posterior(
        self,
        n: int = 4000,
        *,
        priors: Mapping[str, Any] | None = None,
        chains: int = 4,
        warmup: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """``n`` posterior draws in all, laid out as ``draws`` with a column ``chain``. It needs the extra ``bayes``.

        ``priors`` maps names such as "alpha" to NumPyro distributions. The defaults are very wide.
        ``.attrs`` has ``r_hat``, ``effective_draws`` and ``divergences``, and a warning says if any is poor.
        """
        from jaxcoexist.fitting._posterior import posterior

        sizes = whole_number("n", n, 1), whole_number("chains", chains, 2), whole_number("warmup", warmup, 1)
        return posterior(self._view, *sizes, priors or {}, whole_number("seed", seed, 0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its plants as JSON, for ``Fit.load`` and the command line."""
        _file.save(self._view, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str], function: Callable[..., Any] | None = None) -> Fit:
        """Open a saved fit. The file holds no code, so a fit of your own function needs that ``function`` again."""
        return cls(_file.load(Path(path).expanduser(), function))
