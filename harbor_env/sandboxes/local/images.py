"""Getting images for the local sandbox: from a Docker engine if one answers, and otherwise with skopeo or buildah."""

import asyncio
import dataclasses
import functools
import hashlib
import logging
import os
import shutil
import tarfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from harbor_env import host
from harbor_env.cache import LeasedMemo, VanishedError, atomic_create, lease_scope, schedule_eviction
from harbor_env.concurrency import uninterrupted
from harbor_env.errors import SandboxError
from harbor_env.images import Recipe
from harbor_env.images.archives import ImageConfig, read_images
from harbor_env.images.context import BuildContext, build_error
from harbor_env.sandboxes.forced_builds import ForcedBuild
from harbor_env.sandboxes.local.buildah import Buildah, base_name, lease_storage
from harbor_env.sandboxes.local.engine_export import copy_from_engine
from harbor_env.sandboxes.local.layers import BlockingWork, OpenLayer, layers_in_archive
from harbor_env.sandboxes.local.privileges import Privileges
from harbor_env.sandboxes.local.skopeo import RegistryImage
from harbor_env.sandboxes.local.store import Store, image_lease
from harbor_env.sandboxes.spec import BackendOptions, Image

if TYPE_CHECKING:
    from harbor_env.images.rewriting import Rewritten
    from harbor_env.sandboxes.docker.engine import Engine
    from harbor_env.sandboxes.docker.images import EngineImages


# Names of images copied from an engine have their own namespace, so they never replace a loaded or pulled one.
_FROM_ENGINE = "engine"

logger = logging.getLogger("harbor_env")


class _Docker(NamedTuple):
    connection: "Engine"
    images: "EngineImages"


class LocalImages:
    """Pulls, builds and loads images into the local store.

    Attributes:
        known: The images that this process has already pulled or built.
    """

    def __init__(self, store: Store, privileges: Privileges, options: BackendOptions) -> None:
        self._store = store
        self._options = options
        self._privileges = privileges
        self.known: LeasedMemo[Image] = LeasedMemo(
            lambda image: image_lease(image.id), options.cache_limit_gb, lambda image: store.has(image.id)
        )

    async def pull(self, reference: str) -> Image:
        """Return the named image, fetching it if necessary. It is leased until the caller's `lease_scope` ends.

        Raises:
            ImagePullError: It is neither cached nor available from its registry.
        """
        return await self.known.get_or_create(_pull_key(reference), lambda: self._pull(reference))

    async def build(self, context: Path) -> Image:
        """Return the image of the Dockerfile in `context`, building it if necessary. It is leased as by `pull`.

        Raises:
            SandboxBuildFailedError: The Dockerfile does not build.
            ImagePullError: A base image cannot be pulled.
        """
        source = await asyncio.to_thread(BuildContext, context, Recipe())
        digest = await asyncio.to_thread(source.digest)
        return await self.known.get_or_create(f"local build {digest}", lambda: self._build(source, digest))

    async def load(self, archive: Path, name: str | None) -> list[str]:
        """Add an archive's images to the store. They are never evicted, since they cannot be fetched again.

        Args:
            archive: A `docker save` archive, an OCI archive or an OCI directory.
            name: The name for its only image, or None to use the names in the archive.

        Returns:
            The names of the loaded images.

        Raises:
            SandboxError: The archive cannot be read, or its images cannot be named.
            UnsupportedFeatureError: An image is for another platform.
        """
        async with lease_scope():
            return await self._load(archive, name)

    async def _load(self, archive: Path, name: str | None) -> list[str]:
        images = await self._store.import_archive(archive)
        if len(images) != 1 and name:
            raise SandboxError(f"{archive} holds {len(images)} images, so one name cannot serve.")
        names = {each: image for image in images for each in ([name] if name else image.names)}
        if not names:
            raise SandboxError(f"{archive} does not name its image. Give it a name.")
        for each, image in names.items():
            # An engine needs the archive itself, and so does the store if its layers are deleted.
            kept = self._store.archive(image.id)
            if not kept.exists():
                async with self._store.workspace(in_cache=True) as directory:
                    with atomic_create(kept, staging_dir=directory) as staged:
                        await uninterrupted(asyncio.to_thread(_copy_as_archive, archive, staged))
            await self._store.set_name(each, image.id)
        self.known.clear()
        return list(names)

    @functools.cached_property
    def _engine(self) -> _Docker | None:
        if not _may_have_an_engine():  # Importing the Docker SDK takes a seventh of a process's start-up.
            return None
        from harbor_env.sandboxes.docker.engine import Engine
        from harbor_env.sandboxes.docker.images import EngineImages

        try:
            connection = Engine()
        except SandboxError:
            return None
        return _Docker(connection, EngineImages(connection, self._options))

    async def _pull(self, reference: str) -> Image:
        logger.debug("local: pulling %s, unless the cache has it", reference)
        engine = await asyncio.to_thread(lambda: self._engine)
        # The engine's copy comes first, since that is where the user would have changed it.
        if engine and (await engine.images.inspect(reference) or not await self._store.restore(reference)):
            return await self._copy_from_engine(engine, await engine.images.pull(reference))
        image = await self._store.restore(reference) or await self._store.find(reference, _FROM_ENGINE)
        if image:
            return image
        source = RegistryImage(reference)
        return await self._pull_from(source, await source.config(), reference)

    async def _pull_from(self, source: RegistryImage, config: ImageConfig, name: str) -> Image:
        async with self._store.import_image(config) as layers:
            await layers.add_missing(await source.download(config, layers.missing, layers.workspace))
        return await self._name(config.id, name)

    async def _build(self, context: BuildContext, digest: str) -> Image:
        logger.debug("local: building %s, unless the cache has it", context.directory)
        if engine := await asyncio.to_thread(lambda: self._engine):
            return await self._copy_from_engine(engine, await engine.images.build(context.directory))
        from harbor_env.images.rewriting import rewrite

        file = context.dockerfile()
        bases = {name: await self.pull(name) for name in file.images}
        configs = {name: self._store.config(base.id).get("config") or {} for name, base in bases.items()}
        names = {name: base_name(base) for name, base in bases.items()}
        rewritten = await asyncio.to_thread(rewrite, context, file, configs, names, "buildah")
        name = f"harbor-env-build:{hashlib.sha256(repr((digest, rewritten.content)).encode()).hexdigest()[:32]}"
        image = None
        forced = ForcedBuild(self._options, name)
        if not forced.is_due:
            image = await self._store.find(name)
        if not image:
            try:
                id = await self._run_buildah(context, rewritten, [*bases.values()])
            except SandboxError as error:
                if not file.parse_error:
                    raise
                # An unparsable file gets no bases, and buildah may report a missing base before the real error.
                raise build_error(context, file.parse_error, str(error)) from None
            image = await self._name(id, name)
            forced.finish()
        return dataclasses.replace(image, warnings=rewritten.warnings)

    async def _run_buildah(self, context: BuildContext, rewritten: "Rewritten", bases: list[Image]) -> str:
        """Build an image, add it to the store, and return its id."""
        # The trial does not need buildah's storage once the image is in the store.
        async with lease_storage(self._store.unpacked, self._options.cache_limit_gb) as storage:
            buildah = Buildah(storage, self._privileges, self._options)
            for base in bases:
                if not await buildah.has(base):
                    config = ImageConfig.parse(self._store.config_file(base.id).read_bytes())
                    async with self._store.workspace() as directory:
                        await buildah.add_base(base, config, functools.partial(self._write_layers, base), directory)
            async with self._store.workspace() as directory:
                built = await buildah.build(context, rewritten, bases, directory)
            async with self._store.import_image(built) as layers:
                await layers.add_missing(buildah.open_layer)
        return built.id

    async def _write_layers(self, image: Image, ids: set[str], directory: Path) -> None:
        """Write the archives of some of an image's layers into a directory, each named by its id."""
        work = BlockingWork()
        lost = set()
        for id in ids:
            try:
                await work.write_layer(self._store.open_layer, id, directory / id)
            except (FileNotFoundError, SandboxError) as error:
                # An earlier release unpacked it and kept no record, or one of its files has changed since.
                logger.debug("local: fetching layer %s of %s again: %s", id[:12], image.name, error)
                lost.add(id)
        if lost:
            async with self._store.workspace() as workspace:
                open_layer = await self._fetch_again(image, lost, workspace)
                for id in lost:
                    await work.write_layer(open_layer, id, directory / id)

    async def _fetch_again(self, image: Image, ids: set[str], directory: Path) -> OpenLayer:
        """Get layers of a cached image from where it came, and return a function that opens one.

        Raises:
            VanishedError: The name has moved to another image in the registry, which has now replaced it in the cache.
        """
        archive = self._store.archive(image.id)
        if archive.exists():
            archived = await asyncio.to_thread(read_images, archive)
            return layers_in_archive(archive, next(each for each in archived if each.id == image.id))
        source = RegistryImage(image.name)
        config = await source.config()
        if ids.issubset(config.layer_ids):
            return await source.download(config, ids, directory)
        logger.warning("%s has changed in its registry. The new image is used from now on.", image.name)
        await self._pull_from(source, config, image.name)
        self.known.discard(_pull_key(image.name))
        # The tag and the rewritten Dockerfile depend on the bases, so the build must start again.
        raise VanishedError(f"{image.name} changed while an image was built on it.")

    async def _copy_from_engine(self, engine: _Docker, image: Image) -> Image:
        # Some engines' ids are not the digest of the configuration, as ours are.
        alias = f"engine-image:{image.id.removeprefix('sha256:')}"
        copied = await self._store.find(alias)
        if not copied:
            id = await copy_from_engine(engine.connection, image, self._store, self._privileges)
            copied = await self._name(id, alias)
        await self._store.set_name(image.name, copied.id, _FROM_ENGINE)
        return dataclasses.replace(self._store.image(copied.id, image.name), warnings=image.warnings)

    async def _name(self, id: str, name: str) -> Image:
        """Name an image that was just added, and make room for it."""
        await self._store.set_name(name, id)
        schedule_eviction(self._options.cache_limit_gb)
        return self._store.image(id, name)


def _pull_key(reference: str) -> str:
    return f"local pull {reference}"


def _copy_as_archive(source: Path, target: Path) -> None:
    if source.is_dir():
        with tarfile.open(target, "w") as archive:
            for entry in source.iterdir():
                archive.add(entry, entry.name)
    else:
        shutil.copyfile(source, target)


def _may_have_an_engine() -> bool:
    """Return whether this host has any of the ways in which Docker's client finds an engine."""
    places = [Path(host.DOCKER_SOCKET), *(each / "contexts" for each in host.docker_config_dirs())]
    return bool(os.environ.get("DOCKER_HOST")) or any(map(os.path.exists, places))
