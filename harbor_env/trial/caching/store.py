"""A test cache on disk: an index, one file with all the contents, and any unpacked folders. It never changes."""

import contextlib
import json
import os
import stat
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from weakref import WeakValueDictionary

from harbor_env.sandboxes.cache.folders import remove_what_is_set_aside, set_aside
from harbor_env.sandboxes.files import Entry, Files, FileTooLargeError
from harbor_env.sandboxes.lifetime import claim, is_claimed
from harbor_env.sandboxes.supervisor.link import BATCH_BYTES, Link, Question, Request
from harbor_env.trial.caching.changes import ImageFolder, ImageFolders

_MOST_BYTES = 4 << 30
_BLOCK = 4096
_UNFINISHED = ".unfinished-"


class CachedFile(NamedTuple):
    """A file, folder or link to put into a sandbox, or with a mode of 0 a path to remove."""

    path: str
    mode: int = 0
    uid: int = 0
    gid: int = 0
    modified: int = 0
    link_target: str = ""
    offset: int = 0  # of a file's content; the same for hard links to one file
    size: int = 0


@dataclass
class CacheIndex:
    """What one recording found."""

    made_at: float = field(default_factory=time.time)
    failure: str | None = None  # the first thing that went wrong; the rest may still serve
    folders: ImageFolders = field(default_factory=dict)  # of the image
    also_read: list[str] = field(default_factory=list)  # paths that the package managers' settings lead to
    installs_done: int = 0
    installed: list[CachedFile] = field(default_factory=list)  # by those installs and by uvx
    downloads: dict[str, list[CachedFile]] = field(default_factory=dict)  # for each package manager's folder
    content_bytes: int = 0
    unpacked: dict[str, str] = field(default_factory=dict)  # the name beside the index, for a package manager's folder
    unpacked_in_boot: str = ""

    @staticmethod
    def open(folder: int) -> tuple["CacheIndex", int]:
        """With a descriptor of its content. Both are of one open folder, which another process may be replacing."""
        with os.fdopen(os.open("index.json", os.O_RDONLY, dir_fd=folder), "rb") as file:
            status = os.fstat(file.fileno())
            identity = status.st_dev, status.st_ino, status.st_ctime_ns, status.st_size
            index = _in_use.get(identity)
            if index is None:
                index = _in_use[identity] = _parse_index(file.read())
        if os.stat("content", dir_fd=folder).st_size != index.content_bytes:
            raise OSError("The content is cut short.")
        return index, os.open("content", os.O_RDONLY, dir_fd=folder)


# An index lists every folder of its image, so the rollouts that run at once share it. None of them may change it.
_in_use: WeakValueDictionary[tuple[int, ...], CacheIndex] = WeakValueDictionary()


def _parse_index(text: bytes) -> CacheIndex:
    try:
        index = CacheIndex(**json.loads(text))
        index.folders = {path: ImageFolder(*facts) for path, facts in index.folders.items()}
        index.installed = [CachedFile(*facts) for facts in index.installed]
        index.downloads = {place: [CachedFile(*facts) for facts in rows] for place, rows in index.downloads.items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise OSError(f"The index is damaged: {error}") from None
    return index


class CacheWriter:
    """Copies files out of the recording's sandbox into a new folder."""

    def __init__(self, folder: Path, link: Link) -> None:
        self._folder = folder
        self._link = link
        self._content = (folder / "content").open("wb")
        self._stored: dict[tuple[int | str, int], int] = {}  # each content's offset, by its file and that one's ctime

    def close(self) -> None:
        self._content.close()

    async def take(self, entries: dict[str, Entry | None], image: ImageFolders) -> list[CachedFile]:
        """Raises OSError for whatever `put` could not make again as it was."""
        present = {path: entry for path, entry in entries.items() if entry}
        if self._content.tell() + sum(entry.size for entry in present.values()) > _MOST_BYTES:
            raise FileTooLargeError(f"it is more than {_MOST_BYTES >> 30} GB")
        items = [CachedFile(path) for path in entries if path not in present]
        grants = await self._link.ask_all(Question(Request.GRANTS, (path,)) for path in present)
        for (path, entry), has_grants in zip(present.items(), grants, strict=True):
            if has_grants.startswith(b"1") or not (entry.is_file or entry.is_folder or entry.is_link):
                raise OSError(f"{path} is a special file, or has capabilities or an access list")
            parent, _, name = path.rpartition("/")
            if entry.is_folder and parent in image and name in image[parent].names:
                raise OSError(f"{path} has become a folder, or has another mode or owner")
            item = CachedFile(path, entry.mode, entry.uid, entry.gid, entry.modified, entry.link_target)
            if entry.is_file:
                item = item._replace(offset=await self._store(path, entry), size=entry.size)
            items.append(item)
        return items

    def content(self) -> Path:
        """The file, with all that has been taken so far."""
        self._content.flush()
        return self._folder / "content"

    def finish(self, index: CacheIndex) -> None:
        index.content_bytes = self._content.tell()
        self._content.flush()
        os.fsync(self._content.fileno())  # After a power cut, zeros in place of a package would cost rewards.
        (self._folder / "index.json").write_text(json.dumps(vars(index)), "ascii")

    async def _store(self, path: str, entry: Entry) -> int:
        identity = entry.shared_inode or path, entry.changed_ns
        if identity not in self._stored:
            self._content.write(b"\0")  # so that even empty files differ in their offsets
            offset = self._content.tell()
            async for chunk in Files(self._link).chunks(path, 0, entry.size):
                self._content.write(chunk)
            if self._content.tell() - offset != entry.size:
                raise OSError(f"{path} changed while it was read")
            self._stored[identity] = offset
        return self._stored[identity]


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Gives a new folder, which takes this one's place if the block ends well. A reader keeps what it has open."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    for unfinished in folder.parent.glob(f"{_UNFINISHED}*"):
        if not is_claimed(unfinished):  # Its runner was killed.
            set_aside(unfinished)
    new = folder.with_name(f"{_UNFINISHED}{uuid.uuid4().hex}")
    new.mkdir(0o700)  # An index's password may be among the files.
    held = claim(new)
    try:
        yield new
        set_aside(folder)
        new.rename(folder)
    finally:
        os.close(held)
        set_aside(new)
        remove_what_is_set_aside(folder.parent, ())


def space_for(items: Iterable[CachedFile]) -> int:
    return sum(item.size + _BLOCK for item in items)


async def put(link: Link, content: int, items: Iterable[CachedFile]) -> None:
    """Copy into a sandbox, from the open file `content`. The sandbox never holds the file itself."""
    await link.ask_all(_requests(content, items))


def _requests(content: int, items: Iterable[CachedFile]) -> Iterator[Question]:
    first_names: dict[int, str] = {}
    for item in items:
        path, permissions = item.path, stat.S_IMODE(item.mode)
        if not item.mode:
            yield Question(Request.REMOVE, (path,))
        elif stat.S_ISDIR(item.mode):
            yield Question(Request.MKDIR, (path, permissions))
        elif stat.S_ISLNK(item.mode):
            yield Question(Request.LINK, (path, item.link_target))
        elif first_names.setdefault(item.offset, path) != path:
            yield Question(Request.HARD_LINK, (path, first_names[item.offset]))
        else:
            for start in range(0, item.size or 1, BATCH_BYTES):
                chunk = os.pread(content, min(BATCH_BYTES, item.size - start), item.offset + start)
                yield Question(Request.WRITE, (path, permissions, start, item.modified), chunk)
        if item.uid or item.gid:
            yield Question(Request.SET_OWNER, (path, item.uid, item.gid))
            if not stat.S_ISLNK(item.mode):  # A new owner clears the set-user-id bit.
                yield Question(Request.CHMOD, (path, permissions))
