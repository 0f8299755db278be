"""The engine runs communities. This is its one face: nothing outside it imports its modules.

An analysis makes a ``Community``, and hands ``evaluate`` a ``Job``: a function that asks a ``Run`` for sums or
records, and turns them into results. ``docs/architecture.md`` follows a number from here to the back ends.
"""

from jaxcoexist.engine import compiling, devices, individuals, model_calls, progress, reference
from jaxcoexist.engine.backends import approval, threads
from jaxcoexist.engine.community import Community, Key, TracedModel, stagger
from jaxcoexist.engine.conserved import conserved_total
from jaxcoexist.engine.dynamics import dynamics_for
from jaxcoexist.engine.dynamics.base import Moment, Terms
from jaxcoexist.engine.dynamics.divided import Stages
from jaxcoexist.engine.dynamics.ode.control import TOLERANCE as SOLVER_TOLERANCE
from jaxcoexist.engine.dynamics.space import Role
from jaxcoexist.engine.estimates.batches import Batches, rounding
from jaxcoexist.engine.estimates.rate import long_run_rate
from jaxcoexist.engine.estimates.settling import DIED_OUT, UNBOUNDED, Settling, assess
from jaxcoexist.engine.evaluate import evaluate, evaluate_settled, run_on
from jaxcoexist.engine.fold import Fold, Results, Values, current, overriding, take_rows
from jaxcoexist.engine.hidden import hidden_part
from jaxcoexist.engine.in_jax import Rates, rates_in_jax
from jaxcoexist.engine.life_cycle import check_life_cycle
from jaxcoexist.engine.model_calls import ModelError, advice_for
from jaxcoexist.engine.orbits import Section
from jaxcoexist.engine.parts import Job
from jaxcoexist.engine.plan import START, START_MIX, START_OTHER, Mode, Override, Plan
from jaxcoexist.engine.processes import Step
from jaxcoexist.engine.run import SAMPLES, Run
from jaxcoexist.engine.settings import (
    RUN_ON,
    Settings,
    chances,
    run_length,
    seed_words,
    warn_of_unseen_years,
    whole_number,
)
from jaxcoexist.engine.symbolic.dependence import is_symmetric, reduces_to
from jaxcoexist.engine.symbolic.identity import digest, function_digest, probe
from jaxcoexist.engine.symbolic.tracing import Shapes, TracedEquations, trace_equations
from jaxcoexist.engine.symbolic.variables import uses
from jaxcoexist.engine.totals import INVADER_GROWTH, RETRY, Sum, Totals

__all__ = [
    "DIED_OUT",
    "INVADER_GROWTH",
    "RETRY",
    "RUN_ON",
    "SAMPLES",
    "SOLVER_TOLERANCE",
    "START",
    "START_MIX",
    "START_OTHER",
    "UNBOUNDED",
    "Batches",
    "Community",
    "Fold",
    "Job",
    "Key",
    "Mode",
    "ModelError",
    "Moment",
    "Override",
    "Plan",
    "Rates",
    "Results",
    "Role",
    "Run",
    "Section",
    "Settings",
    "Settling",
    "Shapes",
    "Stages",
    "Step",
    "Sum",
    "Terms",
    "Totals",
    "TracedEquations",
    "TracedModel",
    "Values",
    "advice_for",
    "approval",
    "assess",
    "chances",
    "check_life_cycle",
    "compiling",
    "conserved_total",
    "current",
    "devices",
    "digest",
    "dynamics_for",
    "evaluate",
    "evaluate_settled",
    "function_digest",
    "hidden_part",
    "individuals",
    "is_symmetric",
    "long_run_rate",
    "model_calls",
    "overriding",
    "probe",
    "progress",
    "rates_in_jax",
    "reduces_to",
    "reference",
    "rounding",
    "run_length",
    "run_on",
    "seed_words",
    "stagger",
    "take_rows",
    "threads",
    "trace_equations",
    "uses",
    "warn_of_unseen_years",
    "whole_number",
]
