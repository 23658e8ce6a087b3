"""Copying out of a sandbox. Nothing is ever written through a link, so nothing can land elsewhere on the host."""

import os
import shutil
import tarfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from harbor_env.sandboxes.files import Entry, Files

MAX_DOWNLOAD_BYTES = 2 << 30
_BYTES_AN_ENTRY = 4096  # What it costs on disk, so that empty files are not free.

Skip = Callable[[str], bool]


@dataclass
class Download:
    """Any number of copies under one allowance of bytes. With `keep_links`, links that stay in their copy are made."""

    keep_links: bool = False
    allowance: int = MAX_DOWNLOAD_BYTES
    left_out: list[str] = field(default_factory=list)

    async def copy(self, files: Files, source: str, target: Path, skip: Skip | None = None) -> bool:
        """Copy a file or a folder to `target`. False if there is nothing at `source`."""
        try:
            entries = await files.tree(source)
        except OSError as error:
            self.left_out.append(f"{source}: {error.strerror}")
            return True
        wanted = [entry for entry in entries.values() if not (skip and skip(entry.path))]
        for entry in wanted:
            origin = f"{source}/{entry.path}" if entry.path else source
            try:
                if path := self._make_room(entry, target):
                    with path.open("wb") as file:
                        async for chunk in files.chunks(origin, 0, entry.size):
                            file.write(chunk)
                    _finish(path, entry)
            except OSError as error:
                self.left_out.append(f"{origin}: {error.strerror or error}")
        self._make_links(wanted, source, target)
        return bool(entries)

    def unpack(self, archive: IO[bytes], source: str, target: Path, skip: Skip) -> None:
        """The same from a tar, whose names all start with that of `source`."""
        archive.seek(0)
        wanted = []
        with tarfile.open(fileobj=archive, mode="r:") as tar:
            for member in tar:
                kind = (
                    0o040000 if member.isdir() else 0o120000 if member.issym() else 0o100000 if member.isfile() else 0
                )
                entry = Entry(
                    member.name.partition("/")[2],
                    member.linkname,
                    kind | member.mode & 0o777,
                    member.size,
                    int(member.mtime),
                    0,
                )
                if skip(entry.path):
                    continue
                wanted.append(entry)
                try:
                    if (path := self._make_room(entry, target)) and (content := tar.extractfile(member)):
                        with path.open("wb") as file:
                            shutil.copyfileobj(content, file)
                        _finish(path, entry)
                except OSError as error:
                    self.left_out.append(f"{source}/{entry.path}: {error.strerror or error}")
        self._make_links(wanted, source, target)

    def _make_room(self, entry: Entry, target: Path) -> Path | None:
        """Makes a folder, or returns where a file's bytes go."""
        if entry.is_link and self.keep_links and entry.path:
            return None
        if not _stays_below(entry.path):
            raise OSError("not a path inside the folder")
        if not (entry.is_folder or entry.is_file):
            raise OSError("a link" if entry.is_link else "a device, pipe or socket")
        if (cost := entry.size * entry.is_file + _BYTES_AN_ENTRY) > self.allowance:
            raise OSError(f"{cost} bytes, with {self.allowance} left of the limit")
        self.allowance -= cost
        path = target / entry.path
        (path if entry.is_folder else path.parent).mkdir(parents=True, exist_ok=True)
        return path if entry.is_file else None

    def _make_links(self, entries: list[Entry], source: str, target: Path) -> None:
        made = []
        for entry in entries if self.keep_links else ():
            link = target / entry.path
            if entry.is_link and entry.path and _stays_below(entry.path) and not os.path.lexists(link):
                in_real_folder = (
                    link.parent.is_dir() and link.parent.resolve() == target.resolve() / Path(entry.path).parent
                )
                if in_real_folder:
                    link.symlink_to(entry.link_target)
                    made.append((link, entry))
        # Judged once all exist, since one link may lead through another.
        for link, entry in [
            each for each in made if not Path(os.path.realpath(each[0])).is_relative_to(target.resolve())
        ]:
            link.unlink()
            self.left_out.append(f"{source}/{entry.path}: a link that leads out of the folder")


def _stays_below(path: str) -> bool:
    return not path.startswith("/") and ".." not in path.split("/")


def _finish(path: Path, entry: Entry) -> None:
    path.chmod(entry.mode & 0o755 | 0o600)
    os.utime(path, (entry.modified, entry.modified))
