"""The images that we put on a Docker engine, as the limit on the caches sees them."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import docker
from docker.errors import APIError, NotFound

from harbor_env.sandboxes.backends.docker import build_cache
from harbor_env.sandboxes.backends.docker.engine import Engine
from harbor_env.sandboxes.backends.docker.records import KEPT, ImageRecord, Records, digests_of, engine_lease, tags_of
from harbor_env.sandboxes.cache.leases import last_use, seized
from harbor_env.sandboxes.cache.section import CacheEntry
from harbor_env.sandboxes.images.names import full_name

_IN_USE = 409


@contextlib.contextmanager
def engine_section() -> Iterator["EngineSection"]:
    engine = Engine()
    with engine.connect() as api:
        yield EngineSection(api, engine.host)


class EngineSection:
    """Only an image with a record is an entry, and only the names that we gave it are removed.

    The engine is never left to remove an image's parents, since it takes any that has no tag, whoever made it.
    """

    title = "Docker images"

    def __init__(self, api: docker.APIClient, host: str) -> None:
        self._api = api
        self._host = host
        self._records = Records(host)
        self._shared_before: set[str] | None = None
        self._gone: list[str] = []
        self._removed: list[str] = []

    def disk(self) -> Path | None:
        if "unix://" not in self._host:
            return None
        root = Path(self._api.info()["DockerRootDir"])
        with contextlib.suppress(OSError):
            root.stat()  # An engine in a virtual machine has a socket here, but not its folder.
            return root
        return None

    def entries(self) -> list[CacheEntry]:
        ids = self._records.ids()
        present = set(self._api.images(quiet=True, all=True)) if ids else set()
        self._gone = [id for id in ids if id not in present]
        entries = []
        for id in present.intersection(ids):
            with contextlib.suppress(FileNotFoundError):
                added = self._records.file(id).stat().st_mtime
                if record := self._records.get(id):
                    entries.append(CacheEntry(id, last_use(engine_lease(id), added), record.layers))
        return entries

    def evict(self, id: str) -> bool:
        with seized(engine_lease(id)) as is_free:
            if not is_free:
                return False
            record, image = self._records.get(id), self._inspect(id)
            if record and image and record.is_of(image) and not self._remove(image, record):
                return False
            self._records.file(id).unlink(missing_ok=True)
            return True

    def sweep(self) -> None:
        for id in self._gone:  # Someone else removed it. Should they pull it again, it is theirs.
            with seized(engine_lease(id)) as is_free:
                if is_free and not self._inspect(id):
                    self._records.file(id).unlink(missing_ok=True)
        self._remove_unnamed()
        if self._shared_before:
            build_cache.prune_no_longer_shared(self._api, self._shared_before)

    def clear(self, tags: Iterable[str]) -> list[str]:
        """Evict every entry, and remove these tags of ours too. Returns the names that went."""
        for entry in self.entries():
            self.evict(entry.id)
        borrowed = self._records.borrowed.ids()
        for tag in tags:
            image = self._inspect(tag)
            if not image:
                continue
            if image["Id"] in borrowed and tags_of(image) == [tag]:  # An image goes with its last tag.
                continue
            self._remove_name(tag)
        self.sweep()
        return self._removed

    def outside_the_limit(self) -> dict[str, int]:
        kept = sum(self._api.history(id)[0]["Size"] for id in self._api.images(KEPT, quiet=True))
        unshared = sum(record["Size"] for record in build_cache.records(self._api) if not record["Shared"])
        return {"preserved Docker sandboxes": kept, build_cache.DESCRIPTION: unshared}

    def _remove(self, image: dict[str, Any], record: ImageRecord) -> bool:
        if self._api.containers(all=True, quiet=True, filters={"ancestor": image["Id"]}):
            return False
        ours = {full_name(name) for name in record.names}
        names = [name for name in tags_of(image) + digests_of(image) if full_name(name) in ours]
        if not tags_of(image) and not names:  # Its tag has gone to a newer image.
            names = [image["Id"]]
        with contextlib.suppress(OSError):  # A full disk must not stop an eviction.
            self._records.unnamed.add(image["Id"])  # It stays for as long as another is built on it.
        return all(self._remove_name(name) for name in names)

    def _remove_unnamed(self) -> None:
        """Our builds' steps and our evicted bases, once nothing is built on them."""
        marked = self._records.unnamed.ids().difference(self._records.ids())
        if not marked:
            return
        present = {image["Id"]: image for image in self._api.images(all=True)}
        for id in list(marked):
            if id not in present or tags_of(present[id]) or digests_of(present[id]):  # A name makes it someone's.
                marked.remove(id)
                self._records.unnamed.discard(id)
        children = Counter(image["ParentId"] for image in present.values())
        childless = [id for id in marked if not children[id]]
        while childless:
            id = childless.pop()
            if self._remove_if_unnamed(id):
                parent = present[id]["ParentId"]
                children[parent] -= 1
                if parent in marked and not children[parent]:
                    childless.append(parent)

    def _remove_if_unnamed(self, id: str) -> bool:
        with seized(engine_lease(id)) as is_free:
            image = self._inspect(id)
            if not is_free or (image and (tags_of(image) or not self._remove_name(id))):
                return False
            self._records.unnamed.discard(id)
            return True

    def _remove_name(self, name: str) -> bool:
        """False if the image is in use."""
        if self._shared_before is None:
            self._shared_before = build_cache.shared_with_images(self._api)
        try:
            self._api.remove_image(name, noprune=True)
        except NotFound:
            return True
        except APIError as error:
            if error.status_code != _IN_USE:
                raise
            return False
        self._removed.append(name)
        return True

    def _inspect(self, id: str) -> dict[str, Any] | None:
        try:
            return dict(self._api.inspect_image(id))
        except NotFound:
            return None
