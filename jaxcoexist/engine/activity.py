"""What the engine is busy with, for a progress bar to show."""

import contextlib
from collections.abc import Iterator

# A list, whose append and remove are safe between threads.
_CURRENT: list[str] = []


@contextlib.contextmanager
def doing(what: str) -> Iterator[None]:
    _CURRENT.append(what)
    try:
        yield
    finally:
        _CURRENT.remove(what)


def current() -> str:
    return ", ".join(dict.fromkeys(list(_CURRENT)))
