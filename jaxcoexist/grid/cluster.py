"""Tiles on a Dask cluster. Workers compute; only the caller's process writes."""

from __future__ import annotations

import functools
import itertools
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

from jaxcoexist.grid.tiles import Arrays, Job, Tiling

_RETRIES = 2


def check(client: Any) -> None:
    if not all(hasattr(client, method) for method in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, but got {client!r}.")


@functools.lru_cache(maxsize=8)
def _job(pickled: bytes) -> Job:
    # One copy for each worker, so that a model's functions keep their identity and compile once.
    return pickle.loads(pickled)


def compute_tile(pickled: bytes, values: Any) -> Arrays:
    return _job(pickled)(dict(values))


def results(
    client: Any, job: Job, tiling: Tiling, tiles: Iterable[tuple[int, ...]]
) -> Iterator[tuple[tuple[int, ...], Arrays]]:
    """Each tile's results as it finishes, with two tasks a worker thread in flight."""
    import cloudpickle
    from distributed import as_completed

    pickled, waiting = cloudpickle.dumps(job), iter(tiles)
    running: dict[Any, tuple[int, ...]] = {}
    finished = as_completed(loop=client.loop)

    def refill() -> None:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
        for tile in itertools.islice(waiting, max(room, 0)):
            future = client.submit(
                compute_tile, pickled, list(tiling.values(tile).items()), pure=False, retries=_RETRIES
            )
            running[future] = tile
            finished.add(future)

    try:
        refill()
        for future in finished:
            arrays = future.result()
            tile = running.pop(future)
            future.release()
            refill()
            yield tile, arrays
    finally:
        if running:
            client.cancel(list(running))
