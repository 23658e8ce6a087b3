"""What the limit needs to know of each kind of thing that it counts."""

import contextlib
import functools
import json
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol


class CacheEntry(NamedTuple):
    """Something that can be evicted and made again."""

    id: str
    last_use: float
    parts: Mapping[str, int]  # the bytes of each layer or folder. Entries that share one give it the same name.


class CacheSection(Protocol):
    """One kind of entry. Its methods block, and only one process at a time evicts and sweeps."""

    title: str

    def disk(self) -> Path | None:
        """A path on the disk that holds the entries, or None if that is another machine's."""

    def entries(self) -> list[CacheEntry]: ...

    def evict(self, id: str) -> bool:
        """False if it is in use."""

    def sweep(self) -> None:
        """Free what evicted entries have left, also those of a process that was killed."""

    def outside_the_limit(self) -> dict[str, int]:
        """The bytes of what lies beside the entries and is never evicted, by its description."""


def total_size(entries: Iterable[CacheEntry]) -> int:
    parts: dict[str, int] = {}
    for entry in entries:
        parts.update(entry.parts)
    return sum(parts.values())


def disk_use(path: Path, as_root: Sequence[str] = ()) -> int:
    """In bytes, and 0 for what is not there."""
    words = subprocess.run([*as_root, "du", "-skx", path], capture_output=True, stdin=subprocess.DEVNULL).stdout.split()
    return int(words[0]) << 10 if words else 0


def remembered_disk_use(folder: Path, note: Path, as_root: Sequence[str] = ()) -> int:
    """For a folder that never changes. It is measured once, and `note` keeps the answer."""
    try:
        return int(read_json(note))
    except (FileNotFoundError, ValueError):
        size = disk_use(folder, as_root)
    if size:
        with contextlib.suppress(OSError):  # A full disk must not stop an eviction.
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_text(str(size))
    return size


def read_json(path: Path, pick: Callable[[Any], Any] | None = None) -> Any:
    """Each eviction reads thousands of these files, nearly all unchanged. Do not change what it returns.

    `pick` takes what is wanted from a large file, so that the rest is not kept in memory.
    """
    status = path.stat()
    return _read_json(path, pick, status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=1 << 17)
def _read_json(path: Path, pick: Callable[[Any], Any] | None, *_version: int) -> Any:
    content = json.loads(path.read_bytes())
    return pick(content) if pick else content
