"""Invasion analysis of species coexistence over whole parameter planes, in JAX.

Names are imported when first used, so that the command line answers without loading JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jaxcoexist._version import __version__ as __version__

_SUBPACKAGES = ("env", "models", "plot", "read", "theory")
_HOMES = {
    "ContinuousModel": "contract.model",
    "ContinuousStructuredModel": "contract.subdivided",
    "Fit": "fitting",
    "Landscape": "contract.landscape",
    "Mesh": "contract.mesh",
    "Model": "contract.model",
    "ModelError": "engine",
    "Pulse": "contract.pulse",
    "Status": "status",
    "StructuredModel": "contract.subdivided",
    "attractor": "analyses.trajectories.attractor",
    "boundary": "analyses.derivatives.boundary",
    "establishment": "analyses.finite.establishment",
    "explore": "explorer",
    "feasibility": "analyses.communities.feasibility",
    "fit": "fitting",
    "from_growth": "contract.wrap",
    "invasion_graph": "analyses.communities.invasion_graph",
    "invasion_rates": "analyses.rates.invasion",
    "load": "results",
    "niche_differences": "analyses.mechanisms.niche",
    "optimize": "analyses.derivatives.optimize",
    "option": "declared",
    "pairwise": "declared",
    "partition": "analyses.mechanisms.partition",
    "per_species": "declared",
    "persistence": "analyses.finite.persistence",
    "report": "reports",
    "sensitivity": "analyses.derivatives.sensitivity",
    "shared": "declared",
    "simulate": "analyses.trajectories.simulate",
    "singular_strategies": "analyses.derivatives.strategies",
    "statistics": "analyses.trajectories.statistics",
    "subset": "analyses.communities.subset",
    "summarize": "summaries",
    "sweep": "analyses.rates.sweep",
    "sweep_pairs": "analyses.rates.pairs",
    "tidy": "summaries",
    "to_csv": "export",
    "verify": "analyses.rates.verify",
}
__all__ = sorted([*_SUBPACKAGES, *_HOMES])

if _TYPE_CHECKING:
    from jaxcoexist import env as env
    from jaxcoexist import models as models
    from jaxcoexist import plot as plot
    from jaxcoexist import read as read
    from jaxcoexist import theory as theory
    from jaxcoexist.analyses.communities.feasibility import feasibility as feasibility
    from jaxcoexist.analyses.communities.invasion_graph import invasion_graph as invasion_graph
    from jaxcoexist.analyses.communities.subset import subset as subset
    from jaxcoexist.analyses.derivatives.boundary import boundary as boundary
    from jaxcoexist.analyses.derivatives.optimize import optimize as optimize
    from jaxcoexist.analyses.derivatives.sensitivity import sensitivity as sensitivity
    from jaxcoexist.analyses.derivatives.strategies import singular_strategies as singular_strategies
    from jaxcoexist.analyses.finite.establishment import establishment as establishment
    from jaxcoexist.analyses.finite.persistence import persistence as persistence
    from jaxcoexist.analyses.mechanisms.niche import niche_differences as niche_differences
    from jaxcoexist.analyses.mechanisms.partition import partition as partition
    from jaxcoexist.analyses.rates.invasion import invasion_rates as invasion_rates
    from jaxcoexist.analyses.rates.pairs import sweep_pairs as sweep_pairs
    from jaxcoexist.analyses.rates.sweep import sweep as sweep
    from jaxcoexist.analyses.rates.verify import verify as verify
    from jaxcoexist.analyses.trajectories.attractor import attractor as attractor
    from jaxcoexist.analyses.trajectories.simulate import simulate as simulate
    from jaxcoexist.analyses.trajectories.statistics import statistics as statistics
    from jaxcoexist.contract.landscape import Landscape as Landscape
    from jaxcoexist.contract.mesh import Mesh as Mesh
    from jaxcoexist.contract.model import ContinuousModel as ContinuousModel
    from jaxcoexist.contract.model import Model as Model
    from jaxcoexist.contract.pulse import Pulse as Pulse
    from jaxcoexist.contract.subdivided import ContinuousStructuredModel as ContinuousStructuredModel
    from jaxcoexist.contract.subdivided import StructuredModel as StructuredModel
    from jaxcoexist.contract.wrap import from_growth as from_growth
    from jaxcoexist.declared import option as option
    from jaxcoexist.declared import pairwise as pairwise
    from jaxcoexist.declared import per_species as per_species
    from jaxcoexist.declared import shared as shared
    from jaxcoexist.engine import ModelError as ModelError
    from jaxcoexist.explorer import explore as explore
    from jaxcoexist.export import to_csv as to_csv
    from jaxcoexist.fitting import Fit as Fit
    from jaxcoexist.fitting import fit as fit
    from jaxcoexist.reports import report as report
    from jaxcoexist.results import load as load
    from jaxcoexist.status import Status as Status
    from jaxcoexist.summaries import summarize as summarize
    from jaxcoexist.summaries import tidy as tidy
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'jaxcoexist' has no attribute {name!r}")
        from jaxcoexist.interrupts import whole_imports

        with whole_imports():
            home = _import_module(f"jaxcoexist.{_HOMES.get(name, name)}")
        globals()[name] = getattr(home, name) if name in _HOMES else home
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
