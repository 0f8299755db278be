"""A store's folder as Zarr reads it."""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import Any

from zarr.storage import LocalStore


def is_foreign(name: str) -> bool:
    """Whether an entry is the file system's own or a hidden one, and so no part of a result."""
    return name.startswith(".") or name == "lost+found"


class Folder(LocalStore):
    """Zarr takes a chunk that it cannot find for one not yet written, even if the whole folder is gone."""

    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        found = await super().get(key, *arguments, **keywords)
        if found is None and "/c" in key and not (self.root / "zarr.json").is_file():
            raise OSError(
                f"The store {self.root} has moved, or this machine cannot see it. Open it again with jc.load, "
                "where it can be seen."
            )
        return found

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for name in super().list_dir(prefix):
            if not is_foreign(name):
                yield name
