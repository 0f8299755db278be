"""Make JAX read the NumPy arrays that a user's function has captured as they are now.

JAX converts each NumPy array once, and reuses that for as long as any trace holds it. So an array that was changed
in place, or first met in the other precision, comes back stale. JAX has no switch for this, so its converter is
wrapped. Outside ``afresh`` the wrapper changes nothing.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Iterator

import numpy as np

_WANTED = contextvars.ContextVar("afresh", default=False)


@functools.cache
def _wrap_converter() -> None:
    # The name is private. A release without it is left as it is.
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import dtypes

        convert = dtypes.canonicalize_value

        def convert_a_copy(x: object) -> object:
            return convert(x.copy() if type(x) is np.ndarray and _WANTED.get() else x)

        dtypes.canonicalize_value = convert_a_copy  # type: ignore[assignment]


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Call a user's function inside this."""
    _wrap_converter()
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)
