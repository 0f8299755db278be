"""One writer a store, where the file system can promise it."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


def _try_out(folder: Path) -> None:
    """Raise the system's own error if files cannot be made or locked here.

    Without locks, filelock would fall back on a marker file, which outlives a killed run and blocks the next.
    """
    with tempfile.TemporaryFile(prefix=".", dir=folder) as file:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquire(store: Path) -> filelock.BaseFileLock:
    """Beside the store if that can be, or else inside it. The system drops the lock when its process dies."""

    def lock(path: Path) -> filelock.BaseFileLock:
        _try_out(path.parent)
        held = filelock.FileLock(path, timeout=0)
        try:
            held.acquire()
        except filelock.Timeout:
            raise RuntimeError(f"Another run is writing to {store}. Wait for it to finish, or stop it.") from None
        return held

    if not os.path.ismount(store):
        with contextlib.suppress(OSError):
            return lock(store.with_name(f".{store.name}.lock"))
    return lock(store / ".lock")


@contextlib.contextmanager
def sole_writer(store: Path) -> Iterator[OSError | None]:
    """Keep other runs out of a folder. Gives the reason why it cannot be written to, if it cannot."""
    with contextlib.ExitStack() as stack:
        refusal = None
        try:
            store.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(prefix=".", dir=store).close()
            stack.callback(_acquire(store).release)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                refusal = error
            else:
                # Two runs would write the same bytes, each chunk atomically, so only work is at stake.
                warnings.warn(
                    f"The file system of {store} has no locks, so a second run on this store would not be stopped.",
                    stacklevel=2,
                )
        yield refusal
