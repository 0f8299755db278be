"""Statuses, outcomes and numbers in plain words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxcoexist.status import Status

#: Why a number has this status, and the cure.
ADVICE: dict[int, str] = {
    Status.NOT_SETTLED: "The residents were still changing when the run ended, so the number is provisional. "
    "Raise burn_in and steps.",
    Status.RESIDENT_DIED_OUT: "A resident cannot persist, so the rate is for invading what was left. With two "
    "species the outcome allows for that. With more, use jc.invasion_graph. For jc.persistence, the start lacks a "
    "species, or soon would; give initial, or raise size if its density rounds to no individual.",
    Status.NOT_FINITE: "Growth was negative or undefined, or the equations could not be integrated. Look at "
    "the densities with jc.simulate, and check the equations and the parameters.",
    Status.UNBOUNDED: "A population grew without limit, usually by facilitation. Check that each species limits "
    "itself.",
    Status.ALTERNATIVE_ATTRACTORS: "The answer depends on where the residents start, and the number is for the "
    "first start. Report the others too: they are in the variables whose names end in by_start. If a warning named a "
    "sum that never changes, eliminate a variable as it says. If a resident lives only from another start, as under "
    "an Allee effect, give the model such a start.",
    Status.NO_CROSSING: "What was searched for is not in the range. For jc.boundary or jc.singular_strategies, "
    "widen within, or narrow it to look closer. For a niche difference, one species has no effect on the other.",
    Status.SEVERAL_CROSSINGS: "There are more changes of sign in the range than the result has room for. Narrow "
    "within to choose among them, or for jc.singular_strategies raise points.",
    Status.JUMP: "The rate jumps here, at a threshold or as the residents change their behaviour. Sweep across "
    "this place with starts=8 to see both sides.",
    Status.NOT_AT_EQUILIBRIUM: "The measure needs residents at equilibrium, and these fluctuate. Use jc.sweep for "
    "the outcome and jc.partition for the mechanisms.",
    Status.NOT_COMPUTED: "The run has not reached these cells. Make the same call with the same store to finish it.",
    Status.TOO_SHORT: "The environment or the community changes so slowly that the run holds too few independent "
    "spells, or a few rare years carry the mean. So the error is too small. Raise steps.",
    Status.ROUNDED_TO_ZERO: "A rare population or a frequency was lost to rounding, so the number is wrong. Name "
    "it in the model's populations or frequencies, and write 1 - exp(-x) as -jnp.expm1(-x). If all densities are tiny, "
    "use larger units or float64.",
    Status.NOT_DEFINED: "There is no such number here. A derivative may be at a kink, a part of the invader may be "
    'hidden in the state, or a measure may exclude facilitation, which definition="spaak" allows.',
    Status.LOWER_BOUND: "Some replicates still had every species when the run ended, so the true mean time is longer. "
    "Raise steps, or use a smaller size.",
}
_OUTCOMES = {
    "coexistence": "each species can invade",
    "priority_effect": "no species can invade; the first to arrive wins",
    "none_viable": "no species can live alone",
    "undecided": "a rate is within two errors of zero",
    "flagged": "a rate cannot be trusted; see below",
    "exclusion_of_several": "several species cannot invade the rest",
}
#: What a variable means, where its name alone would not tell a newcomer.
MEANINGS = {
    "contribution": "what a mechanism adds to the invader's rate, beyond what it does for the residents",
    "stabilizing": "a mechanism's mean contribution over the invaders; if positive, it helps whichever species is rare",
    "equalizing": "one invader's contribution less that mean; if positive, the mechanism favours that species over "
    "the others",
    "elasticity": "the parameter times the derivative; a 1% rise in the parameter adds a hundredth of it to the rate",
    "lost_first": "the share of the losses in which a species went first, alone or in a tie",
    "censored": "the number of replicates that still had every species at the end",
    "incomplete": "the number that were left out, because a species had no individual at their start",
    "curvature": "negative where no nearby mutant can invade; evolution approaches where its sum with "
    "cross_curvature is negative",
    "lyapunov": "how fast two nearly equal starts drift apart; it is positive in chaos",
}
_MOST_DIGITS = 6
# An error below this is the computer's rounding.
_NEGLIGIBLE = 1e-8


def species(label: object) -> str:
    return label if isinstance(label, str) else f"species {label}"


def outcome(word: str, labels: Sequence[object]) -> str:
    """What an outcome means, with the species spelt as they were given."""
    spelt = {"_".join(str(label).split()): species(label) for label in labels}
    kind, name = word[: len("exclusion_by_")], word[len("exclusion_by_") :]
    if word in _OUTCOMES or kind not in ("exclusion_by_", "exclusion_of_"):
        return _OUTCOMES.get(word, "")
    who = spelt.get(name, f"the {name}")
    return f"{who} excludes the other" if kind == "exclusion_by_" else f"{who} cannot invade the rest"


def number(value: float, error: float | None = None) -> str:
    """With as many digits as its error leaves meaningful. An error too small to touch those digits is left out."""
    if math.isnan(value):
        return "NaN"
    if error is None or math.isnan(error):
        return f"{value:.4g}"
    if error < _NEGLIGIBLE and abs(value) <= 2 * error:
        return "0"
    digits = _MOST_DIGITS
    if value and error and math.isfinite(value + error):
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    if error < _NEGLIGIBLE or digits > _MOST_DIGITS + 2:
        return f"{value:.{min(max(digits - 2, 1), _MOST_DIGITS)}g}"
    shown = np.format_float_positional(value, digits, fractional=False, trim="-") if digits > 0 else "0"
    return f"{shown} ± {spread(error)}"


def spread(error: float) -> str:
    """An error to two digits, and with no exponent."""
    return "negligible" if error < _NEGLIGIBLE else np.format_float_positional(error, 2, fractional=False, trim="-")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[str], most: int = 8) -> str:
    shown = [*items[:most], f"{len(items) - most:,} more"] if len(items) > most else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
