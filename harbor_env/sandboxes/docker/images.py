"""Pulling and building on a Docker engine, once for each name or content."""

import asyncio
import hashlib
import os
import re
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import docker
from docker.utils import exclude_paths

from harbor_env.errors import ImagePullError, SandboxBuildFailedError, SandboxError, UnsupportedFeatureError
from harbor_env.sandboxes.backend import BackendOptions, Image, Recipe
from harbor_env.sandboxes.build_context import Dockerfile, context_digest
from harbor_env.sandboxes.docker.engine import Engine
from harbor_env.sandboxes.docker.progress import follow
from harbor_env.sandboxes.lifetime import Once, uninterrupted
from harbor_env.tasks.text_files import read_text, require_inside

REPOSITORY = "harbor-env-build"
# Failures of a build that are the machine's or a registry's, and not the Dockerfile's.
_NOT_THE_TASKS_FAULT = re.compile(r'no space left on device|toomanyrequests|Get "?https://|Head "?https://')


class Images:
    def __init__(self, engine: Engine, options: BackendOptions) -> None:
        self._engine = engine
        self._options = options
        self.known: Once[Image] = Once()

    async def pull(self, reference: str) -> Image:
        return await self.known.get(f"docker pull {reference}", lambda: self._pull(reference))

    async def build(self, context: Path, recipe: Recipe | None = None) -> Image:
        recipe = recipe or Recipe()
        digest = f"{await asyncio.to_thread(context_digest, context)} {recipe}"
        return await self.known.get(f"docker build {digest}", lambda: self._build(context, recipe, digest))

    async def inspect(self, reference: str) -> Image | None:
        found = await self._engine.find(f"inspect {reference}", lambda api: api.inspect_image(reference))
        if found is None:
            return None
        if found["Os"] != "linux":
            raise UnsupportedFeatureError(f"{reference} is a {found['Os']} image. Only Linux images can run.")
        return Image.from_config(found["Id"], reference, found["Architecture"], found["Config"] or {})

    async def require(self, reference: str) -> Image:
        if image := await self.inspect(reference):
            return image
        raise SandboxError(f"The image {reference} vanished from the engine.")

    async def save(self, image: Image, archive: Path) -> None:
        def write(api: docker.APIClient) -> None:
            with archive.open("wb") as file:
                file.writelines(api.get_image(image.id))

        await uninterrupted(self._engine.call(f"export {image.name}", write))

    async def _pull(self, reference: str) -> Image:
        if image := await self.inspect(reference):
            return image
        if failure := await follow(self._engine, lambda api: api.pull(reference, stream=True, decode=True)):
            raise ImagePullError(f"The image {reference} is not on the engine, and cannot be pulled: {failure}")
        return await self.require(reference)

    async def _build(self, context: Path, recipe: Recipe, digest: str) -> Image:
        dockerfile = Dockerfile.read(context, recipe.dockerfile)
        # Pulled first, so that the tag changes when a base does, and a registry's failure is not blamed on the task.
        bases = [(await self.pull(name)).id for name in dockerfile.base_images]
        tag = f"{REPOSITORY}:{hashlib.sha256(repr((digest, bases)).encode()).hexdigest()[:32]}"
        if not self._options.rebuild and (image := await self.inspect(tag)):
            return image
        if failure := await follow(self._engine, lambda api: self._send_build(api, context, recipe, tag, dockerfile)):
            kind = SandboxError if _NOT_THE_TASKS_FAULT.search(failure.partition("\n")[0]) else SandboxBuildFailedError
            raise kind(f"{context / recipe.dockerfile} did not build: {failure}")
        return await self.require(tag)

    def _send_build(
        self, api: docker.APIClient, context: Path, recipe: Recipe, tag: str, file: Dockerfile
    ) -> Iterator[dict[str, Any]]:
        if file.needs_buildkit:
            api.params = {"version": "2"}  # The Engine API has this switch; the SDK has no argument for it.
        with tempfile.TemporaryFile() as archive:
            _pack(context, dockerfile := os.path.relpath(context / recipe.dockerfile, context), archive)
            yield from api.build(
                fileobj=archive,
                custom_context=True,
                tag=tag,
                dockerfile=dockerfile,
                buildargs=dict(recipe.arguments),
                target=recipe.target,
                nocache=self._options.rebuild,
                rm=True,
                forcerm=True,
                decode=True,
                network_mode=self._options.network,
                extra_hosts=dict(self._options.extra_hosts) or None,
            )


def _pack(context: Path, dockerfile: str, archive: IO[bytes]) -> None:
    """The SDK's own packer keeps the host's owners, and writes PAX headers, which BuildKit takes for a Dockerfile."""

    def owned_by_root(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as tar:
        for path in [dockerfile, *sorted(exclude_paths(str(context), _ignored_patterns(context)) - {dockerfile})]:
            tar.add(context / path, path, recursive=False, filter=owned_by_root)
    archive.seek(0)


def _ignored_patterns(context: Path) -> list[str]:
    path = context / ".dockerignore"
    if not path.exists():
        return []
    require_inside(path, context)
    return [line.strip() for line in read_text(path).splitlines() if line.strip() and not line.startswith("#")]
