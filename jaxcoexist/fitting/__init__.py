"""Competition models fitted to plant-by-plant data. ``docs/fitting.md`` is the manual."""

from jaxcoexist.fitting._fit import Fit, fit

__all__ = ["Fit", "fit"]
