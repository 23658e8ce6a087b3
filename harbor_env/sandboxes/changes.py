"""Finding the files of a sandbox that differ from its image, without walking all of them.

An overlay copies up the directories above a file that changes. That renews their ctime, which no process can set back.
So a directory whose ctime is older than the sandbox holds no change at any depth. A volume or a tmpfs is not an
overlay, and is listed in full.

The comparison needs the image's own files. Only a sandbox can show those on every backend, so a cache miss starts one.
The results are cached in memory and on disk, and most rollouts start none.
"""

import asyncio
import contextlib
import hashlib
import json
import re
import stat
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self, TypeVar, cast

from harbor_env.cache import IMAGE_LOOKUPS, atomic_write, cache_dir, named_lock
from harbor_env.concurrency import uninterrupted
from harbor_env.sandboxes.backend import Backend
from harbor_env.sandboxes.files import MAX_DEPTH, Entry, Files, FileTooLargeError
from harbor_env.sandboxes.spec import Image, SandboxSpec

_MAX_LISTINGS_IN_MEMORY = 4096
_MAX_IMAGE_LISTING_BYTES = 64 << 20

_MADE_AT_LAUNCH = ("/etc/hostname", "/etc/hosts", "/etc/resolv.conf", "/etc/mtab", "/.dockerenv")
_MOUNT_TABLE = "/proc/self/mountinfo"
_KERNEL_MOUNTS = ("/proc", "/sys", "/dev/mqueue", "/dev/pts")
_MAX_CHANGE_LISTING_BYTES = 32 << 20  # about 200,000 files
_SECOND_NS = 10**9
_MOUNT_TABLE_ESCAPE = re.compile(r"\\([0-7]{3})")


class Metadata(NamedTuple):
    """The metadata of an image's file that is the same in every sandbox, unlike its ctime or inode number.

    The fields mean the same as in `Entry`, except that a directory's size is 0.
    """

    mode: int
    uid: int
    gid: int
    size: int
    modified: int
    link_target: str

    @classmethod
    def of(cls, entry: Entry) -> Self:
        """Return the metadata of a listed entry."""
        size = 0 if entry.is_directory else entry.size
        return cls(entry.mode, entry.uid, entry.gid, size, entry.modified, entry.link_target)

    def describes(self, entry: Entry) -> bool:
        """Return whether this equals `Metadata.of(entry)`, without the cost of constructing that."""
        size = 0 if stat.S_ISDIR(entry.mode) else entry.size
        return self == (entry.mode, entry.uid, entry.gid, size, entry.modified, entry.link_target)


Listing = dict[str, Metadata]  # The entries of one directory, by name. The directory itself is "".

_listings: dict[tuple[str, str], Listing] = {}
_Listed = TypeVar("_Listed", bound=Entry | None)


class ImageFiles:
    """Cached access to the files of one image. Make lookups within `async with image_files.opened()`."""

    def __init__(self, backend: Backend, image: Image) -> None:
        self._backend = backend
        self._image = image
        self._key = f"{backend.name} {image.id}"
        self._open = contextlib.AsyncExitStack()
        self._files: Files | None = None
        self._has_lock = False

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Stop the sandbox at the end of the block, if a lookup started one."""
        try:
            yield
        finally:
            if self._has_lock:
                self._files = None
                self._has_lock = False
                await uninterrupted(self._open.aclose())

    async def listing(self, directory: str) -> Listing:
        """List one directory of the image. The result is empty if the image has no such path."""

        async def fetch(files: Files) -> bytes:
            entries = await files.tree(directory or "/", 1, limit=_MAX_IMAGE_LISTING_BYTES)
            return json.dumps({name: Metadata.of(entry) for name, entry in entries.items()}).encode()

        listing = _listings.get((self._key, directory))
        if listing is None:
            stored = json.loads(await self._look_up(f"list {directory}", fetch))
            listing = {name: Metadata(*fields) for name, fields in stored.items()}
            if len(_listings) >= _MAX_LISTINGS_IN_MEMORY:
                _listings.clear()
            _listings[self._key, directory] = listing
        return listing

    async def read(self, path: str, limit: int) -> bytes:
        """Return the content of one of the image's files.

        Raises:
            OSError: If the file is missing, or has more than `limit` bytes.
        """
        return await self._look_up(f"read {path}", lambda files: files.read(path, limit))

    async def _look_up(self, key: str, fetch: Callable[[Files], Awaitable[bytes]]) -> bytes:
        path = cache_dir() / IMAGE_LOOKUPS / _digest(self._key.encode()) / _digest(ascii(key).encode())
        content = _read_cached(path)
        if content is None and not self._has_lock:  # The rollouts of a group all miss together.
            await self._open.enter_async_context(named_lock(f"{IMAGE_LOOKUPS} {self._key}"))
            self._has_lock = True
            content = _read_cached(path)
        if content is None:
            content = await fetch(await self._pristine_files())
            if not self._image.is_stand_in:  # The stand-in image changes with the host.
                _write_cached(path, content)
        return content

    async def _pristine_files(self) -> Files:
        if self._files is None:
            machine = await self._backend.launch(SandboxSpec(self._image, network="off"))
            self._open.push_async_callback(machine.destroy)
            self._files = Files(machine.link)
        return self._files


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _read_cached(path: Path) -> bytes | None:
    """Return a cache file's content, or None if it is missing or was truncated by a crash of the machine."""
    try:
        checksum, _, content = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    return content if checksum == _digest(content).encode() else None


def _write_cached(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # It is then fetched again.
        path.parent.parent.mkdir(0o700, exist_ok=True)  # An image's files may hold secrets.
        atomic_write(path, _digest(content).encode() + b"\n" + content)


@dataclass
class Changes:
    """How a sandbox's files differ from an earlier state.

    Each mapping is keyed by absolute path, with parents first. The root's path is "".

    Attributes:
        added: The paths that did not exist before.
        replaced: The paths that existed and have changed. The value is None for one that was removed.
        touched: The directories that changed but have the same mode and owner as before.
        originals: The earlier metadata of the paths in `replaced`.
    """

    added: dict[str, Entry] = field(default_factory=dict)
    replaced: dict[str, Entry | None] = field(default_factory=dict)
    touched: dict[str, Entry] = field(default_factory=dict)
    originals: dict[str, Metadata] = field(default_factory=dict)

    def all(self) -> dict[str, Entry | None]:
        """Return every path that was added, replaced or removed. The value is None for a removed one."""
        return self.replaced | self.added

    def entry_at(self, path: str) -> Entry | None:
        """Return the entry that was added or replaced at `path`, if there is one."""
        return self.added.get(path) or self.replaced.get(path)

    def outside(self, places: Collection[str]) -> "Changes":
        """Return a copy without these paths and everything below them."""
        prefixes = tuple(f"{place}/" for place in places)

        def is_kept(path: str) -> bool:
            return not f"{path}/".startswith(prefixes)

        return Changes(
            {path: entry for path, entry in self.added.items() if is_kept(path)},
            {path: entry for path, entry in self.replaced.items() if is_kept(path)},
            {path: entry for path, entry in self.touched.items() if is_kept(path)},
            self.originals,
        )

    def since(self, earlier: "Changes") -> "Changes":
        """Return what changed after `earlier`. Both must be differences from the same image."""
        before = earlier.all()
        now = self.all()
        later = Changes(originals=dict(self.originals))
        for path, entry in now.items():
            was = before.get(path)
            if path in before and _is_same(was, entry):
                continue
            if was:
                later.replaced[path] = entry
                later.originals[path] = Metadata.of(was)
            elif entry and (path in before or path in self.added):
                later.added[path] = entry
            else:
                later.replaced[path] = entry
        for path, was in earlier.added.items():
            if path not in now:
                later.replaced[path] = None
                later.originals[path] = Metadata.of(was)
        return later


class ChangeTracker:
    """Compares one sandbox with its image, any number of times. Create it with `at_launch`.

    Attributes:
        image: The image's own files.
        made_at_launch: The files that the container runtime created, such as /etc/hosts and those in /dev, by path.
    """

    def __init__(
        self, files: Files, image: ImageFiles, mount_table: str, at_launch: dict[str, Entry], now_ns: int
    ) -> None:
        """Work out when the sandbox was created and started. `now_ns` is a ctime that no later change can precede."""
        self.image = image
        self._files = files
        self.made_at_launch = at_launch
        self._mount_points, self._writable = read_mounts(mount_table)
        # The runtime makes these two before it first writes to the overlay, and /dev after it has filled the volumes.
        first = [at_launch[path].changed_ns for path in ("/etc/hostname", "/.dockerenv") if path in at_launch]
        self._created_ns = min(first, default=0)
        self._started_ns = max(entry.changed_ns for entry in at_launch.values())
        if self._created_ns % _SECOND_NS == 0:  # The disk keeps whole seconds.
            self._started_ns -= self._started_ns % _SECOND_NS
            return
        # The local backend links /etc/mtab last, and listing /etc for that would double the cost of a small change.
        # /etc can be skipped if the launch copied up no other directory, and the clock has moved on since.
        link = at_launch.get("/etc/mtab")
        others = [path for path in self._mount_points if path.split("/")[1:2] not in ([], ["proc"], ["sys"], ["dev"])]
        if link and self._created_ns < link.changed_ns < now_ns and set(others) <= set(_MADE_AT_LAUNCH):
            self._created_ns = link.changed_ns + 1
            self.made_at_launch["/etc"] = link

    @classmethod
    async def at_launch(cls, files: Files, image: ImageFiles) -> Self:
        """Create the tracker of a sandbox that has just launched. Call this before anything is written in it."""
        mount_table, (table_file, devices, *found) = await asyncio.gather(
            files.read(_MOUNT_TABLE), files.changed_trees(dict.fromkeys((_MOUNT_TABLE, "/dev", *_MADE_AT_LAUNCH), 0))
        )
        known = {path: entries[""] for path, entries in zip(_MADE_AT_LAUNCH, found, strict=True) if entries}
        known |= {_join("/dev", name): entry for name, entry in devices.items()}
        # A file in /proc has the time of its first lookup.
        return cls(files, image, mount_table.decode(errors="surrogateescape"), known, table_file[""].changed_ns)

    async def ignore_what_the_runtime_added(self) -> None:
        """Count all that differs from the image so far as made at launch, such as the links to a GPU's libraries."""
        with contextlib.suppress(OSError):  # Then `changes` fails in the same way, and says why.
            found = await self.changes()
            self.made_at_launch |= {path: entry for path, entry in (found.all() | found.touched).items() if entry}

    async def changes(self) -> Changes:
        """Return everything that currently differs from the image.

        Raises:
            OSError: If the changes are too many or too deep to list, or the sandbox's root is not an overlay.
            SandboxError: If this sandbox, or the one that shows the image's files, fails.
        """
        if self._writable.get("") != "overlay" or not self._created_ns:
            raise OSError("the sandbox's root is no overlay, so its changes cannot be found")
        changes = Changes()
        listings = await self._list({mount: self._since(mount) for mount in self._writable})
        async with self.image.opened():
            for mount, listed in zip(self._writable, listings, strict=True):
                await self._compare_mount(mount, listed, changes)
        return changes

    def _since(self, mount: str) -> int:
        return self._created_ns if self._writable[mount] == "overlay" else 0

    async def _list(self, since_ns: Mapping[str, int]) -> list[dict[str, dict[str, Entry]]]:
        """List below each of these paths, and return the entries of each directory that was entered, by name."""
        tops = {top or "/": since for top, since in since_ns.items()}
        trees = await self._files.changed_trees(tops, _MAX_CHANGE_LISTING_BYTES)
        return [_by_directory(top, since, tree) for (top, since), tree in zip(since_ns.items(), trees, strict=True)]

    async def _compare_mount(self, mount: str, listed: dict[str, dict[str, Entry]], changes: Changes) -> None:
        top = listed[mount].pop("", None)
        if top is None:
            return
        if not top.is_directory:  # such as /etc/hosts
            was = self.made_at_launch.get(mount)
            if was and top.changed_ns != was.changed_ns and not _is_device(top):
                changes.replaced[mount] = top
                changes.originals[mount] = Metadata.of(was)
            return
        since_ns = self._since(mount)
        waiting = [(mount, top, await self._listing_in_image(mount))]
        while waiting:
            directory, its_entry, original = waiting.pop()
            entries = listed[directory]
            removed = sorted(original.keys() - entries.keys() - {""})
            for name in removed:
                changes.replaced[f"{directory}/{name}"] = None
                changes.originals[f"{directory}/{name}"] = original[name]
            holds_a_change = bool(removed) or (directory == mount and self._is_new(mount, top))
            for name, entry in entries.items():
                was_metadata = original.get(name)
                if entry.changed_ns < since_ns and was_metadata and was_metadata.describes(entry):
                    continue  # Most entries are unchanged.
                path = f"{directory}/{name}"
                if not name or path in self._mount_points:
                    continue
                differs = self._note_if_changed(path, entry, was_metadata, changes)
                holds_a_change |= differs
                if not entry.is_directory or not (differs or path in listed):
                    continue
                was_a_directory = was_metadata is not None and stat.S_ISDIR(was_metadata.mode)
                if path not in listed:  # Some overlays move a directory with no new ctime for those inside it.
                    listed |= (await self._list({path: since_ns if was_a_directory else 0}))[0]
                waiting.append((path, entry, await self._listing_in_image(path) if was_a_directory else {}))
            if holds_a_change and not changes.entry_at(directory):  # Restoring what it holds changes its mtime.
                changes.touched[directory] = its_entry

    def _is_new(self, path: str, entry: Entry) -> bool:
        return entry.changed_ns >= self._started_ns and entry.changed_ns != self._ctime_at_launch(path)

    def _note_if_changed(self, path: str, entry: Entry, was: Metadata | None, changes: Changes) -> bool:
        if entry.changed_ns == self._ctime_at_launch(path):
            return False
        if was is None:
            changes.added[path] = entry
        elif entry.changed_ns < self._started_ns and was.describes(entry):
            return False
        elif entry.is_directory and (entry.mode, entry.uid, entry.gid) == (was.mode, was.uid, was.gid):
            changes.touched[path] = entry
        else:
            changes.replaced[path] = entry
            changes.originals[path] = was
        return True

    def _ctime_at_launch(self, path: str) -> int | None:
        entry = self.made_at_launch.get(path)
        return entry.changed_ns if entry else None

    async def _listing_in_image(self, directory: str) -> Listing:
        if not f"{directory}/".startswith("/dev/"):
            return await self.image.listing(directory)
        listing = {}  # The runtime fills /dev, and not the image.
        for path, entry in self.made_at_launch.items():
            parent, _, name = path.rpartition("/")
            if parent == directory:
                listing[name] = Metadata.of(entry)
        return listing


def as_copied(earlier: Mapping[str, _Listed], original: Changes, copy: Changes) -> dict[str, _Listed]:
    """Translate a sandbox's earlier entries for a copy of it, so that exactly the same files count as changed since.

    Args:
        earlier: Entries of the original sandbox, by absolute path.
        original: How that sandbox differed from the image when its snapshot was taken.
        copy: How the sandbox that was restored from the snapshot differs from the image.
    """
    entries = dict(earlier)
    for path, entry in earlier.items():
        restored = copy.entry_at(path)
        if entry and restored and _is_same(entry, original.entry_at(path)):
            entries[path] = cast(_Listed, restored)
    return entries


def parents_of(path: str) -> Iterator[str]:
    """Yield the ancestors of an absolute path, nearest first and without the root."""
    end = path.rfind("/")
    while end > 0:
        yield path[:end]
        end = path.rfind("/", 0, end)


def _by_directory(top: str, since_ns: int, entries: dict[str, Entry]) -> dict[str, dict[str, Entry]]:
    """Group a listing's entries by their directory. The entry of `top` itself has an empty name."""
    directories: dict[str, dict[str, Entry]] = defaultdict(dict)
    for relative, entry in entries.items():
        parent, _, name = relative.rpartition("/")
        directories[_join(top, parent)][name] = entry
        if entry.changed_ns >= since_ns and entry.is_directory:
            if relative.count("/") + 1 >= MAX_DEPTH:
                raise FileTooLargeError(f"a directory is nested more than {MAX_DEPTH} deep")
            directories.setdefault(_join(top, relative), {})
    return directories


def _join(directory: str, relative: str) -> str:
    return f"{directory}/{relative}" if relative else directory


def _is_device(entry: Entry) -> bool:
    return stat.S_ISCHR(entry.mode) or stat.S_ISBLK(entry.mode)


def _is_same(before: Entry | None, after: Entry | None) -> bool:
    if before is None or after is None:
        return before is after
    if before.is_directory:
        return (before.mode, before.uid, before.gid) == (after.mode, after.uid, after.gid)
    return before._replace(path="") == after._replace(path="")


def read_mounts(table: str) -> tuple[set[str], dict[str, str]]:
    """Parse /proc/self/mountinfo into all mount points, and the file system type of each that has writable files."""
    points = set()
    writable = {}
    kernel_prefixes = tuple(f"{place}/" for place in _KERNEL_MOUNTS)
    for line in table.split("\n")[:-1]:
        fields = line.split(" ")
        point = _MOUNT_TABLE_ESCAPE.sub(lambda escape: chr(int(escape[1], 8)), fields[4]).rstrip("/")
        points.add(point)
        if fields[5].startswith("rw") and not f"{point}/".startswith(kernel_prefixes):
            writable[point] = fields[fields.index("-", 6) + 1]
    return points, dict(sorted(writable.items()))
