"""Handing the engine an image that `harbor-env load` keeps."""

import io
import json
import os
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import docker

from harbor_env.sandboxes.backends.local.archives import open_archive, read_images


def load(api: docker.APIClient, archive: Path, tag: str) -> Iterator[dict[str, Any]]:
    """As a new archive, since the engine would take the names in the old one, and may not know its format."""
    image = next(each for each in read_images(archive) if each.id == archive.name)
    layers = [f"{id}.tar" for id in image.layer_ids]
    members = {"config.json": image.config_file, **dict(zip(layers, image.layer_files, strict=True))}
    manifest = [{"Config": "config.json", "RepoTags": [tag], "Layers": layers}]
    with tempfile.TemporaryFile() as file:
        with open_archive(archive) as open_member, tarfile.open(fileobj=file, mode="w") as tar:
            _add(tar, "manifest.json", io.BytesIO(json.dumps(manifest).encode()))
            for name, source in members.items():
                with open_member(source) as content:
                    _add(tar, name, content)
        file.seek(0)
        api.timeout = None  # The engine says nothing while it unpacks.
        yield from api.load_image(file)


def _add(tar: tarfile.TarFile, name: str, content: IO[bytes]) -> None:
    member = tarfile.TarInfo(name)
    member.size = content.seek(0, os.SEEK_END)
    content.seek(0)
    tar.addfile(member, content)
