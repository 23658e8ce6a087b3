"""Which of an engine's images are ours. A pulled image can carry no label, so each has a record in the cache."""

import contextlib
import hashlib
import itertools
import json
import uuid
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import docker

from harbor_env.sandboxes.cache.section import read_json
from harbor_env.sandboxes.cache.sections import ENGINE_RECORDS
from harbor_env.sandboxes.lifetime import cache_dir


class Record(NamedTuple):
    """An image that we pulled, built or loaded."""

    names: list[str]  # those that we gave it
    layers: dict[str, int]  # the bytes of each, less those that came with an image of the user's


class Records:
    """The records for one engine. Its methods block."""

    def __init__(self, host: str) -> None:
        self._folder = cache_dir() / ENGINE_RECORDS / hashlib.sha256(host.encode()).hexdigest()[:16]

    def file(self, id: str) -> Path:
        return self._folder / id.removeprefix("sha256:")

    def get(self, id: str) -> Record | None:
        try:
            return Record(**read_json(self.file(id)))
        except (FileNotFoundError, ValueError):
            return None

    def ids(self) -> list[str]:
        return [f"sha256:{path.name}" for path in self._folder.glob("[!.]*")]

    def add(self, api: docker.APIClient, id: str, name: str, bases: Collection[str]) -> None:
        """`bases` are the ids of the images that it was made from."""
        earlier = self.get(id)
        if id in bases and not earlier:  # A Dockerfile that only names an image of the user's.
            return
        layers = _layers(api, id)
        for base in bases:
            of_the_base = self.get(base)
            for layer in _layers(api, base).keys() - (of_the_base.layers if of_the_base else {}).keys():
                layers.pop(layer, None)
        names = sorted({name, *(earlier.names if earlier else ())})
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = self._folder / f".{uuid.uuid4().hex}"
        try:
            partial.write_text(json.dumps(Record(names, layers)._asdict()))
            partial.replace(self.file(id))
        finally:
            with contextlib.suppress(FileNotFoundError):
                partial.unlink()


def engine_lease(id: str) -> str:
    return f"engine-image-{id.removeprefix('sha256:')}"


def _layers(api: docker.APIClient, id: str) -> dict[str, int]:
    """The engine gives sizes by step, and does not say which step made which layer.

    So a layer is named by the steps up to it, and by the digests that are sure to lie at or below it.
    """
    found = api.inspect_image(id)
    digests = itertools.chain(found["RootFS"].get("Layers") or (), itertools.repeat(""))
    layers, name = {}, hashlib.sha256()
    for step in reversed(api.history(id) or ()):
        if step["Size"] > 0:
            name.update(repr((next(digests), step["Created"], step["CreatedBy"], step["Size"])).encode())
            layers[name.hexdigest()[:32]] = step["Size"]
    if not layers and found["Size"]:  # An image need not have a history.
        return {hashlib.sha256(repr(found["RootFS"]).encode()).hexdigest()[:32]: found["Size"]}
    return layers
