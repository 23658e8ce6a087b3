"""Which of an engine's images are ours. A pulled image can carry no label, so each has a record in the cache."""

import contextlib
import hashlib
import itertools
import json
import uuid
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import docker

from harbor_env.sandboxes.cache.section import read_json
from harbor_env.sandboxes.cache.sections import ENGINE_RECORDS
from harbor_env.sandboxes.lifetime import cache_dir

BUILT, LOADED, LAYERS, KEPT = "harbor-env-build", "harbor-env-loaded", "harbor-env-install", "harbor-env-kept"


class ImageRecord(NamedTuple):
    """An image that we pulled, built or loaded."""

    names: list[str]  # those that we gave it
    layers: dict[str, int]  # the bytes of each, less those that came with an image of the user's
    folder: str | None = None  # where the engine put its top layer

    def is_of(self, image: dict[str, Any]) -> bool:
        """False if ours was removed, and this is a copy that someone got since."""
        return self.folder in (None, _top_folder(image))


class Marks:
    """A set of images' ids that every process sees. Each is an empty file, which a full disk can still take."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def ids(self) -> set[str]:
        return {f"sha256:{path.name}" for path in self._folder.glob("*")}

    def add(self, id: str) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        (self._folder / id.removeprefix("sha256:")).touch()

    def discard(self, id: str) -> None:
        (self._folder / id.removeprefix("sha256:")).unlink(missing_ok=True)


class Records:
    """The records for one engine. Its methods block."""

    def __init__(self, host: str) -> None:
        self._folder = cache_dir() / ENGINE_RECORDS / hashlib.sha256(host.encode()).hexdigest()[:16]
        self.unnamed = Marks(self._folder / ".unnamed")  # ours, and there only because another is built on it
        self.borrowed = Marks(self._folder / ".borrowed")  # the user's, although it has a tag of ours

    def file(self, id: str) -> Path:
        return self._folder / id.removeprefix("sha256:")

    def get(self, id: str) -> ImageRecord | None:
        try:
            return ImageRecord(**read_json(self.file(id)))
        except (FileNotFoundError, ValueError):
            return None

    def ids(self) -> list[str]:
        return [f"sha256:{path.name}" for path in self._folder.glob("[!.]*")]

    def other_peoples(self, api: docker.APIClient) -> set[str]:
        """Ask before adding an image: the engine may answer with one that it has, or build on one."""
        ours = self.unnamed.ids().union(self.ids())
        present = api.images(all=True)
        ours.update(self.unnamed.ids(), self.ids())  # Others add and evict meanwhile.
        ours.update(image["Id"] for image in present if tags_of(image) and all(map(is_our_tag, tags_of(image))))
        return {image["Id"] for image in present} - (ours - self.borrowed.ids())

    def add(self, api: docker.APIClient, id: str, name: str, bases: Collection[str], theirs: Collection[str]) -> None:
        """`bases` are the ids of the images that it was made from, and `theirs` is from `other_peoples`."""
        image, earlier = api.inspect_image(id), self.get(id)
        if earlier and not earlier.is_of(image):
            earlier = None
        if not earlier and (id in bases or id in theirs):
            if is_our_tag(name):
                self.borrowed.add(id)
            return
        self.borrowed.discard(id)
        step = image.get("Parent")
        while step and id not in bases and step not in bases and step not in theirs and not self.get(step):
            self.unnamed.add(step)  # The classic builder makes an image of each step.
            step = api.inspect_image(step).get("Parent")
        layers = _layers(api, id)
        for base in bases:
            of_the_base = self.get(base)
            for layer in _layers(api, base).keys() - (of_the_base.layers if of_the_base else {}).keys():
                layers.pop(layer, None)
        names = sorted({name, *(earlier.names if earlier else ())})
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = self._folder / f".{uuid.uuid4().hex}"
        try:
            partial.write_text(json.dumps(ImageRecord(names, layers, _top_folder(image))._asdict()))
            partial.replace(self.file(id))
        finally:
            with contextlib.suppress(FileNotFoundError):
                partial.unlink()


def engine_lease(id: str) -> str:
    return f"engine-image-{id.removeprefix('sha256:')}"


def tags_of(image: dict[str, Any]) -> list[str]:
    return [tag for tag in image["RepoTags"] or () if tag != "<none>:<none>"]


def digests_of(image: dict[str, Any]) -> list[str]:
    return [digest for digest in image["RepoDigests"] or () if digest != "<none>@<none>"]


def is_our_tag(tag: str) -> bool:
    return tag.partition(":")[0] in (BUILT, LOADED, LAYERS, KEPT)


def _top_folder(image: dict[str, Any]) -> str | None:
    """Docker's overlay2 names it at random. Not every engine gives it."""
    driver = image.get("GraphDriver") or {}
    return (driver.get("Data") or {}).get("UpperDir")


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
