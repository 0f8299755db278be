"""The progress bar."""

import sys
from typing import Any

from tqdm import tqdm


def bar(name: str, total: int, unit: str, wanted: bool | None) -> Any:
    """If not asked for or against, it appears when a run in a terminal or a notebook has lasted three seconds."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if wanted is None else wanted
    return tqdm(
        desc=name,
        total=total,
        unit=f" {unit}",
        unit_scale=total > 999,
        disable=not shown,
        delay=0 if wanted else 3,
        leave=bool(wanted),
    )
