"""buildah's storage, which holds its bases and its cache of steps.

Nothing can safely be taken out of it during a build, and builds may never pause. So once it is large, new builds begin
another, and the old one is evicted whole.
"""

import contextlib
import json
from pathlib import Path

from harbor_env.sandboxes.backends.local.privileges import Privileges
from harbor_env.sandboxes.cache.folders import remove_what_is_set_aside, set_aside
from harbor_env.sandboxes.cache.holder import hold
from harbor_env.sandboxes.cache.leases import last_use, seized
from harbor_env.sandboxes.cache.section import CacheEntry
from harbor_env.sandboxes.cache.sections import GIB, default_limit

_NAME = "buildah"
_SHARE_OF_THE_LIMIT = 0.25


async def hold_storage(parent: Path, limit_gb: float | None) -> Path:
    """The storage for a build that starts now."""
    storage = max(_storages(parent), key=_number, default=parent / _NAME)
    size = _size(storage)
    limit = default_limit(parent, size) if limit_gb is None else limit_gb * GIB
    if size > limit * _SHARE_OF_THE_LIMIT:
        storage = parent / f"{_NAME}-{_number(storage) + 1}"
    await hold(storage.name)
    storage.mkdir(0o700, exist_ok=True)
    return storage


class StorageSection:
    """Each storage is one entry."""

    title = "buildah's storage"

    def __init__(self, parent: Path, privileges: Privileges) -> None:
        self._parent = parent
        self._as_root = privileges.as_root

    def disk(self) -> Path:
        return self._parent

    def entries(self) -> list[CacheEntry]:
        storages = sorted(_storages(self._parent), key=_number)
        # No build will use an older one again, so those go before anything else.
        return [
            CacheEntry(each.name, last_use(each.name, 0) if each == storages[-1] else 0, {each.name: _size(each)})
            for each in storages
        ]

    def evict(self, id: str) -> bool:
        with seized(id) as is_free:
            if is_free:
                set_aside(self._parent / id)
            return is_free

    def sweep(self) -> None:
        remove_what_is_set_aside(self._parent, self._as_root)

    def outside_the_limit(self) -> dict[str, int]:
        return {}


def _storages(parent: Path) -> list[Path]:
    return list(parent.glob(f"{_NAME}*"))


def _number(storage: Path) -> int:
    return int(storage.name.partition("-")[2] or 0)


def _size(storage: Path) -> int:
    """From buildah's own list, since the folder changes with each build and is slow to walk."""
    listed = storage / "overlay-layers" / "layers.json"
    with contextlib.suppress(OSError, ValueError):
        return sum(layer.get("diff-size", 0) for layer in json.loads(listed.read_bytes()) or ())
    return 0
