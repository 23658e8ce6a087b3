"""Copying out of a sandbox. Only files and folders are made, so nothing can land elsewhere on the host."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from harbor_env.sandboxes.files import Entry, Files

MAX_DOWNLOAD_BYTES = 2 << 30
_BYTES_AN_ENTRY = 4096  # What it costs on disk, so that empty files are not free.
_MAX_LISTING_BYTES = 128 << 20


@dataclass
class Download:
    """Any number of copies under one allowance of bytes."""

    allowance: int = MAX_DOWNLOAD_BYTES
    left_out: list[str] = field(default_factory=list)

    @property
    def most_entries(self) -> int:
        return self.allowance // _BYTES_AN_ENTRY

    async def copy(self, files: Files, source: str, target: Path, skip: Callable[[str], bool] | None = None) -> bool:
        """Copy a file or a folder to `target`. False if there is nothing at `source`."""
        complaints = len(self.left_out)
        entries = await self.entries(files, source)
        for entry in entries.values():
            if skip and skip(entry.path):
                continue
            origin = f"{source}/{entry.path}" if entry.path else source
            try:
                await self._copy_entry(files, origin, entry, target / entry.path)
            except OSError as error:
                self.left_out.append(f"{origin}: {error.strerror or error}")
        return bool(entries) or len(self.left_out) > complaints

    async def entries(self, files: Files, source: str, depth: int = 256) -> dict[str, Entry]:
        try:
            return await files.tree(source, depth, limit=_MAX_LISTING_BYTES)
        except OSError as error:
            self.left_out.append(f"{source}: {error.strerror}")
            return {}

    def spend(self, entry: Entry) -> None:
        cost = _BYTES_AN_ENTRY + (entry.size if entry.is_file else 0)
        if cost > self.allowance:
            raise OSError(f"{cost} bytes, with {self.allowance} left of the limit")
        self.allowance -= cost

    async def _copy_entry(self, files: Files, origin: str, entry: Entry, path: Path) -> None:
        if not stays_below(entry.path):
            raise OSError("not a path inside the folder")
        if not (entry.is_folder or entry.is_file):
            raise OSError("a link" if entry.is_link else "a device, pipe or socket")
        self.spend(entry)
        (path if entry.is_folder else path.parent).mkdir(parents=True, exist_ok=True)
        if entry.is_file:
            with path.open("wb") as file:
                async for chunk in files.chunks(origin, 0, entry.size):
                    file.write(chunk)
            set_mode_and_time(path, entry)


def stays_below(path: str) -> bool:
    return not path.startswith("/") and ".." not in path.split("/")


def set_mode_and_time(path: Path, entry: Entry) -> None:
    """The mode is made harmless: no set-uid, and only the owner writes."""
    path.chmod(entry.mode & 0o755 | 0o600)
    os.utime(path, (entry.modified, entry.modified))
