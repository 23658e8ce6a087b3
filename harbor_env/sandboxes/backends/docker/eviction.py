"""The images that we put on a Docker engine, as the limit on the caches sees them."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import docker
from docker.errors import APIError, NotFound

from harbor_env.sandboxes.backends.docker import build_cache
from harbor_env.sandboxes.backends.docker.backend import KEPT
from harbor_env.sandboxes.backends.docker.engine import Engine
from harbor_env.sandboxes.backends.docker.records import Record, Records, engine_lease
from harbor_env.sandboxes.cache.leases import last_use, seized
from harbor_env.sandboxes.cache.section import Entry
from harbor_env.sandboxes.images.names import full_name

_IN_USE = 409


@contextlib.contextmanager
def engine_section() -> Iterator["EngineSection"]:
    engine = Engine()
    with engine.connect() as api:
        yield EngineSection(api, engine.host)


class EngineSection:
    """Only an image with a record is an entry, and only the names that we gave it are removed."""

    title = "Docker images"

    def __init__(self, api: docker.APIClient, host: str) -> None:
        self._api = api
        self._host = host
        self._records = Records(host)
        self._shared_before: set[str] | None = None
        self._gone: list[str] = []

    def disk(self) -> Path | None:
        if "unix://" not in self._host:
            return None
        root = Path(self._api.info()["DockerRootDir"])
        with contextlib.suppress(OSError):
            root.stat()  # An engine in a virtual machine has a socket here, but not its folder.
            return root
        return None

    def entries(self) -> list[Entry]:
        ids = self._records.ids()
        present = set(self._api.images(quiet=True, all=True)) if ids else set()
        self._gone = [id for id in ids if id not in present]
        entries = []
        for id in present.intersection(ids):
            with contextlib.suppress(FileNotFoundError):
                added = self._records.file(id).stat().st_mtime
                if record := self._records.get(id):
                    entries.append(Entry(id, last_use(engine_lease(id), added), record.layers))
        return entries

    def evict(self, id: str) -> bool:
        with seized(engine_lease(id)) as is_free:
            if not is_free:
                return False
            record, image = self._records.get(id), self._inspect(id)
            if record and image and not self._remove(image, record):
                return False
            self._records.file(id).unlink(missing_ok=True)
            return True

    def sweep(self) -> None:
        for id in self._gone:  # Someone else removed it. Should they pull it again, it is theirs.
            with seized(engine_lease(id)) as is_free:
                if is_free and not self._inspect(id):
                    self._records.file(id).unlink(missing_ok=True)
        if self._shared_before:
            build_cache.prune_no_longer_shared(self._api, self._shared_before)

    def outside_the_limit(self) -> dict[str, int]:
        kept = sum(self._api.history(id)[0]["Size"] for id in self._api.images(KEPT, quiet=True))
        unshared = sum(record["Size"] for record in build_cache.records(self._api) if not record["Shared"])
        return {"preserved Docker sandboxes": kept, build_cache.DESCRIPTION: unshared}

    def _remove(self, image: dict[str, Any], record: Record) -> bool:
        if self._api.containers(all=True, quiet=True, filters={"ancestor": image["Id"]}):
            return False
        if self._shared_before is None:
            self._shared_before = build_cache.shared_with_images(self._api)
        ours = {full_name(name) for name in record.names}
        tags, digests = image["RepoTags"] or [], image["RepoDigests"] or []
        names = [name for name in tags + digests if full_name(name) in ours]
        if not tags and not names:  # Its tag has gone to a newer image.
            names = [image["Id"]]
        # The engine would also remove a parent that has no tag, although a trial may hold that.
        spares_parent = bool(image.get("Parent") and self._records.get(image["Parent"]))
        try:
            for name in names:
                with contextlib.suppress(NotFound):
                    self._api.remove_image(name, noprune=spares_parent)
        except APIError as error:
            if error.status_code != _IN_USE:
                raise
            return False
        return True

    def _inspect(self, id: str) -> dict[str, Any] | None:
        try:
            return dict(self._api.inspect_image(id))
        except NotFound:
            return None
