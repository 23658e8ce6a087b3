"""Copying out of a sandbox. Only folders and regular files are made, so nothing can lead elsewhere on the host."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from harbor_env.sandboxes.files import Entry, Files

MAX_DOWNLOAD_BYTES = 2 << 30


@dataclass
class Download:
    """Any number of copies under one allowance of bytes."""

    allowance: int = MAX_DOWNLOAD_BYTES
    left_out: list[str] = field(default_factory=list)

    async def copy(self, files: Files, source: str, target: Path, skip: Callable[[str], bool] | None = None) -> bool:
        """Copy a file or a folder to `target`. False if there is nothing at `source`."""
        try:
            entries = await files.tree(source)
        except OSError as error:
            self.left_out.append(f"{source}: {error.strerror}")
            return True
        for entry in entries.values():
            if skip and skip(entry.path):
                continue
            path = f"{source}/{entry.path}" if entry.path else source
            try:
                await self._copy_entry(files, path, entry, target / entry.path)
            except OSError as error:
                self.left_out.append(f"{path}: {error.strerror or error}")
        return bool(entries)

    async def _copy_entry(self, files: Files, source: str, entry: Entry, target: Path) -> None:
        if entry.path.startswith("/") or ".." in entry.path.split("/"):
            raise OSError("not a path inside the folder")
        if entry.is_folder:
            return target.mkdir(parents=True, exist_ok=True)
        if not entry.is_file:
            raise OSError("a link" if entry.is_link else "a device, pipe or socket")
        if entry.size > self.allowance:
            raise OSError(f"{entry.size} bytes, with {self.allowance} left of the limit")
        self.allowance -= entry.size
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            async for chunk in files.chunks(source, 0, entry.size):
                file.write(chunk)
        target.chmod(entry.mode & 0o755 | 0o600)
