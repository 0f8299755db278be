"""Plots of results. Each takes ``ax=`` and returns the Axes."""

from jaxcoexist.plot._bars import contributions, elasticities, intervals, probabilities
from jaxcoexist.plot._classes import patch_density, stage_mix
from jaxcoexist.plot._communities import invasion_graph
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
    "fitted",
    "intervals",
    "invasion_graph",
    "patch_density",
    "probabilities",
    "rates",
    "region",
    "residuals",
    "sensitivity_map",
    "stage_mix",
    "thresholds",
    "trajectory",
    "triangle",
    "wedge",
]
