"""Finding the sections of the cache that this machine has, and the limit that each falls under."""

import contextlib
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.cache.folders import SENT_FOLDERS, TEST_CACHES, FolderSection
from harbor_env.sandboxes.cache.section import CacheEntry, CacheSection, total_size
from harbor_env.sandboxes.lifetime import cache_dir

GIB = 1 << 30
ENGINE_RECORDS = "engines"
_ON_AN_UNSEEN_DISK = 50 * GIB


@dataclass(frozen=True)
class Budget:
    """Sections that share one limit, with their entries."""

    limit: int
    entries: dict[CacheSection, list[CacheEntry]]

    @property
    def size(self) -> int:
        return sum(map(total_size, self.entries.values()))


def folder_sections() -> list[FolderSection]:
    as_root: tuple[str, ...] = ()
    if sys.platform == "linux" and (cache_dir() / TEST_CACHES).exists():  # Its files may be a sandbox's users'.
        from harbor_env.sandboxes.backends.local.privileges import get_privileges

        with contextlib.suppress(SandboxError):
            as_root = get_privileges().as_root
    return [FolderSection("test caches", TEST_CACHES, as_root), FolderSection("folders sent by Ray", SENT_FOLDERS)]


@contextlib.contextmanager
def all_sections() -> Iterator[list[CacheSection]]:
    """Blocks. A backend's section is left out where it has never been used, or cannot be reached now."""
    sections: list[CacheSection] = [*folder_sections()]
    if sys.platform == "linux" and any(cache_dir().glob("images*")):
        from harbor_env.sandboxes.backends.local.eviction import local_sections

        with contextlib.suppress(SandboxError):
            sections += local_sections()
    with contextlib.ExitStack() as connections:
        if (cache_dir() / ENGINE_RECORDS).exists():
            from harbor_env.sandboxes.backends.docker.eviction import engine_section

            with contextlib.suppress(SandboxError):
                sections.append(connections.enter_context(engine_section()))
        yield sections


def budgets(sections: list[CacheSection], limit_gb: float | None) -> list[Budget]:
    """A limit that is given holds for all together. Otherwise each disk has its own."""
    entries = {section: section.entries() for section in sections}
    if limit_gb is not None:
        return [Budget(round(limit_gb * GIB), entries)]
    disks: dict[int | None, dict[CacheSection, list[CacheEntry]]] = {}
    for section in sections:
        if entries[section]:
            path = section.disk()
            disks.setdefault(path.stat().st_dev if path else None, {})[section] = entries[section]
    return [
        Budget(default_limit(next(iter(on_disk)).disk(), sum(map(total_size, on_disk.values()))), on_disk)
        for on_disk in disks.values()
    ]


def default_limit(disk: Path | None, size: int) -> int:
    """Half of the room that the disk would have without the cache, so it shrinks as other things grow."""
    return (shutil.disk_usage(disk).free + size) // 2 if disk else _ON_AN_UNSEEN_DISK


def in_words(size: int) -> str:
    return f"{size / GIB:.1f} GiB" if size >= GIB else f"{size / (1 << 20):.1f} MiB"
