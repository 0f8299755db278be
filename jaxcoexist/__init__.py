"""Invasion analysis of species coexistence over whole parameter planes, in JAX.

Names are imported when first used, so that the command line answers without loading JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from jaxcoexist._version import __version__ as __version__

_SUBPACKAGES = ("env", "models", "plot", "read", "theory")
_HOMES = {
    "ContinuousModel": "contract.model",
    "Fit": "fitting",
    "Model": "contract.model",
    "ModelError": "engine.equations",
    "Status": "status",
    "attractor": "analyses.attractor",
    "boundary": "analyses.boundary",
    "fit": "fitting",
    "from_growth": "contract.wrap",
    "invasion_graph": "analyses.invasion_graph",
    "invasion_rates": "analyses.rates",
    "load": "results",
    "niche_differences": "analyses.niche",
    "optimize": "analyses.optimize",
    "option": "declared",
    "pairwise": "declared",
    "partition": "analyses.partition",
    "per_species": "declared",
    "sensitivity": "analyses.sensitivity",
    "shared": "declared",
    "simulate": "analyses.simulate",
    "statistics": "analyses.statistics",
    "summarize": "summaries",
    "sweep": "analyses.sweep",
    "sweep_pairs": "analyses.sweep",
    "tidy": "summaries",
    "to_csv": "export",
}
__all__ = sorted([*_SUBPACKAGES, *_HOMES])

if _TYPE_CHECKING:
    from jaxcoexist import env as env
    from jaxcoexist import models as models
    from jaxcoexist import plot as plot
    from jaxcoexist import read as read
    from jaxcoexist import theory as theory
    from jaxcoexist.analyses.attractor import attractor as attractor
    from jaxcoexist.analyses.boundary import boundary as boundary
    from jaxcoexist.analyses.invasion_graph import invasion_graph as invasion_graph
    from jaxcoexist.analyses.niche import niche_differences as niche_differences
    from jaxcoexist.analyses.optimize import optimize as optimize
    from jaxcoexist.analyses.partition import partition as partition
    from jaxcoexist.analyses.rates import invasion_rates as invasion_rates
    from jaxcoexist.analyses.sensitivity import sensitivity as sensitivity
    from jaxcoexist.analyses.simulate import simulate as simulate
    from jaxcoexist.analyses.statistics import statistics as statistics
    from jaxcoexist.analyses.sweep import sweep as sweep
    from jaxcoexist.analyses.sweep import sweep_pairs as sweep_pairs
    from jaxcoexist.contract.model import ContinuousModel as ContinuousModel
    from jaxcoexist.contract.model import Model as Model
    from jaxcoexist.contract.wrap import from_growth as from_growth
    from jaxcoexist.declared import option as option
    from jaxcoexist.declared import pairwise as pairwise
    from jaxcoexist.declared import per_species as per_species
    from jaxcoexist.declared import shared as shared
    from jaxcoexist.engine.equations import ModelError as ModelError
    from jaxcoexist.export import to_csv as to_csv
    from jaxcoexist.fitting import Fit as Fit
    from jaxcoexist.fitting import fit as fit
    from jaxcoexist.results import load as load
    from jaxcoexist.status import Status as Status
    from jaxcoexist.summaries import summarize as summarize
    from jaxcoexist.summaries import tidy as tidy
else:

    def __getattr__(name: str) -> _Any:
        if name in _SUBPACKAGES:
            return _import_module(f"jaxcoexist.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxcoexist' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"jaxcoexist.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
