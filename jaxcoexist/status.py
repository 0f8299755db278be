"""Why a number may not be trusted. The codes are stored in results, so they never change."""

from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    """The values of a result's ``status`` variable. ``docs/results.md`` gives the cure for each."""

    OK = 0
    NOT_SETTLED = 1
    RESIDENT_DIED_OUT = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    ALTERNATIVE_ATTRACTORS = 5
    NO_CROSSING = 6
    SEVERAL_CROSSINGS = 7
    JUMP = 8
    NOT_AT_EQUILIBRIUM = 9
    NOT_COMPUTED = 10
    TOO_SHORT = 11
    ROUNDED_TO_ZERO = 12
    NOT_DEFINED = 13
    LOWER_BOUND = 14


def flag_attributes(names: type[IntEnum] | list[str], dtype: Any = np.int8) -> dict[str, Any]:
    """CF attributes that name the codes 0, 1, 2, ... of a variable."""
    words = names if isinstance(names, list) else [member.name.lower() for member in names]
    return {
        "flag_values": np.arange(len(words), dtype=dtype),
        "flag_meanings": " ".join("_".join(word.split()) for word in words),
    }


def flag_names(variable: Any) -> dict[int, str]:
    """The word for each code of a variable that carries CF flag attributes."""
    codes = np.atleast_1d(variable.attrs["flag_values"]).tolist()
    return dict(zip(codes, variable.attrs["flag_meanings"].split(), strict=True))
