"""Finding what has changed in a sandbox since it started, without walking all of its files.

An overlay copies up the folders above a file that changes. That renews their ctime, which no process can set back.
So a folder that still has the image's ctime holds no change at any depth.
"""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from harbor_env.sandboxes.files import Entry, Files
from harbor_env.tasks.paths import LOGS, ORACLE, TESTS

_NOT_LOOKED_AT = {"/proc", "/sys", "/dev/mqueue", "/dev/pts", "/dev/shm", LOGS, ORACLE, TESTS}
_MADE_AT_LAUNCH = ("/etc/hostname", "/etc/hosts", "/etc/resolv.conf", "/etc/mtab", "/.dockerenv")
_MOST_LISTED_BYTES = 256 << 20


class ImageFolder(NamedTuple):
    """One folder as the image has it."""

    changed_ns: int
    mode: int
    uid: int
    gid: int
    names: list[str]


# By path. The root's is "", so that a path is always its folder's, a slash and a name.
ImageFolders = dict[str, ImageFolder]


@dataclass(frozen=True)
class Baseline:
    """When a sandbox started, and the files that are newer than that but count as unchanged."""

    started_ns: int
    new_files: dict[str, int]  # with their ctimes

    @classmethod
    async def at_launch(cls, files: Files) -> Self:
        devices, *entries = await asyncio.gather(
            files.tree("/dev", 1), *(files.tree(path, 0) for path in _MADE_AT_LAUNCH)
        )
        known = {path: entry[""].changed_ns for path, entry in zip(_MADE_AT_LAUNCH, entries, strict=True) if entry}
        known |= {f"/dev/{name}": entry.changed_ns for name, entry in devices.items() if name}
        return cls(known.get("/etc/hostname", 0), known)

    def has_changed(self, path: str, entry: Entry) -> bool:
        return entry.changed_ns >= self.started_ns and entry.changed_ns != self.new_files.get(path)


@dataclass
class Changes:
    """What a sandbox has that its image has not, and the reverse."""

    added: dict[str, Entry] = field(default_factory=dict)  # parents first
    replaced: dict[str, Entry | None] = field(default_factory=dict)  # None for what was removed

    def all(self) -> dict[str, Entry | None]:
        return self.replaced | self.added


async def list_everything(files: Files) -> dict[str, Entry]:
    found = {"": (await files.tree("/", 0))[""]}
    for top in ("", "/dev"):
        for name in await files.tree(top or "/", 1):
            path = f"{top}/{name}"
            if name and path not in _NOT_LOOKED_AT:
                found |= await _below(files, path, depth=0 if path == "/dev" else 256, limit=_MOST_LISTED_BYTES)
    return found


def folders_of(everything: dict[str, Entry]) -> ImageFolders:
    folders = {
        path: ImageFolder(entry.changed_ns, entry.mode, entry.uid, entry.gid, [])
        for path, entry in everything.items()
        if entry.is_folder
    }
    for path in filter(None, everything):
        parent, _, name = path.rpartition("/")
        folders[parent].names.append(name)
    return folders


async def find_changes(files: Files, image: ImageFolders, baseline: Baseline) -> Changes:
    """Raises OSError if a new folder holds too much to list."""
    changes, waiting = Changes(), [""]
    while waiting:
        batch, waiting = waiting, []
        listings = await asyncio.gather(*(files.tree(folder or "/", 1) for folder in batch))
        for folder, listing in zip(batch, listings, strict=True):
            names = set(image[folder].names)
            changes.replaced |= {f"{folder}/{name}": None for name in sorted(names - listing.keys())}
            for name, entry in listing.items():
                path = f"{folder}/{name}"
                if not name or path in _NOT_LOOKED_AT:
                    continue
                if name not in names:
                    changes.added |= await _below(files, path) if entry.is_folder else {path: entry}
                elif entry.is_folder != (path in image):
                    changes.replaced[path] = entry
                    changes.added |= await _below(files, path)
                elif entry.is_folder:
                    before = image[path]
                    if (entry.mode, entry.uid, entry.gid) != (before.mode, before.uid, before.gid):
                        changes.replaced[path] = entry
                    if entry.changed_ns != before.changed_ns or entry.changed_ns >= baseline.started_ns:
                        waiting.append(path)
                elif baseline.has_changed(path, entry):
                    changes.replaced[path] = entry
    return changes


def parents_of(path: str) -> Iterator[str]:
    """Nearest first, without the root."""
    end = path.rfind("/")
    while end > 0:
        yield path[:end]
        end = path.rfind("/", 0, end)


async def _below(files: Files, path: str, **limits: int) -> dict[str, Entry]:
    listing = await files.tree(path, **limits)
    return {f"{path}/{name}" if name else path: entry for name, entry in listing.items()}
