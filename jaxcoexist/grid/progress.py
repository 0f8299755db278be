"""The progress bar."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

from jaxcoexist.engine import activity

# Seconds before a bar that was not asked for appears, and between its refreshes.
_PATIENCE, _REFRESH = 1.0, 0.25


@contextlib.contextmanager
def bar(name: str, total: int, unit: str, wanted: bool | None) -> Iterator[tqdm]:
    """If not asked for or against, it appears in a terminal or a notebook. It also says when code is compiling."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or bool(sys.stderr and sys.stderr.isatty())
    shown, finished = watched if wanted is None else wanted, threading.Event()
    with tqdm(
        desc=name,
        total=total,
        unit=f" {unit}",
        unit_scale=total > 999,
        disable=not shown,
        delay=0 if wanted else _PATIENCE,
        miniters=0,
        leave=bool(wanted),
    ) as display:

        def refresh() -> None:
            while not finished.wait(_REFRESH):
                display.set_postfix_str(activity.current(), refresh=False)
                display.update(0)

        ticker = threading.Thread(target=refresh, name="jaxcoexist progress", daemon=True)
        if shown:
            ticker.start()
        try:
            yield display
        finally:
            finished.set()
            if shown:
                ticker.join()
                display.set_postfix_str("", refresh=False)
