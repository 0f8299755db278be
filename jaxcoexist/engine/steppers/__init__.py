"""What a community's state is, and how it advances. Nothing outside this folder knows."""

from jaxcoexist.engine.plan import Plan
from jaxcoexist.engine.steppers.base import Stepper
from jaxcoexist.engine.steppers.flows import FlowStepper
from jaxcoexist.engine.steppers.landscapes import PatchStepper
from jaxcoexist.engine.steppers.maps import MapStepper
from jaxcoexist.engine.steppers.mixes import MixStepper


def stepper_for(plan: Plan) -> Stepper:
    if plan.structure.subdivided:
        return MixStepper(plan) if plan.outline.local is None else PatchStepper(plan)
    return FlowStepper(plan) if plan.structure.continuous else MapStepper(plan)
