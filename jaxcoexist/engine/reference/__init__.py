"""The judge of the engine: a model's own functions in one plain scan, in log space.

No arithmetic is rewritten, nothing is shared or cut short, and nothing else in the engine is used. It is slow, and
short enough to check by eye. Like any plain loop, it loses a population that the equations themselves round to zero.
"""

from jaxcoexist.engine.reference.experiment import RARITY, Experiment
from jaxcoexist.engine.reference.scan import Evaluator, evaluator
from jaxcoexist.engine.reference.years import draw_years

__all__ = ["RARITY", "Evaluator", "Experiment", "draw_years", "evaluator"]
