"""Environments: parameters that change from year to year."""

from jaxcoexist.env._distributions import Beta, LogitNormal, LogNormal, Normal
from jaxcoexist.env._markov import Markov
from jaxcoexist.env._records import Periodic, Series, year_types
from jaxcoexist.env._steps import Steps

__all__ = ["Beta", "LogNormal", "LogitNormal", "Markov", "Normal", "Periodic", "Series", "Steps", "year_types"]
