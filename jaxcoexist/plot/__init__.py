"""Plots of results. Each takes ``ax=`` and returns the Axes."""

from jaxcoexist.plot._bars import contributions, elasticities, intervals, probabilities
from jaxcoexist.plot._classes import patch_density, stage_mix
from jaxcoexist.plot._communities import invasion_graph
from jaxcoexist.plot._evolution import pip, strategies
from jaxcoexist.plot._finite import establishment, persistence
from jaxcoexist.plot._fits import fitted, residuals
from jaxcoexist.plot._lines import bifurcation, contribution_lines, derivatives, rates, thresholds, trajectory
from jaxcoexist.plot._maps import region, sensitivity_map
from jaxcoexist.plot._triangle import triangle
from jaxcoexist.plot._wedge import wedge

__all__ = [
    "bifurcation",
    "contribution_lines",
    "contributions",
    "derivatives",
    "elasticities",
    "establishment",
    "fitted",
    "intervals",
    "invasion_graph",
    "patch_density",
    "persistence",
    "pip",
    "probabilities",
    "rates",
    "region",
    "residuals",
    "sensitivity_map",
    "stage_mix",
    "strategies",
    "thresholds",
    "trajectory",
    "triangle",
    "wedge",
]
