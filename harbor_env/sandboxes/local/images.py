"""Getting an image into the cache: from a Docker engine where one answers, else with skopeo or buildah."""

import asyncio
import functools
import hashlib
import shutil
import tarfile
from pathlib import Path
from typing import TYPE_CHECKING

from harbor_env.errors import ImagePullError, SandboxError
from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backend import BackendOptions, Image
from harbor_env.sandboxes.build_context import Dockerfile, context_digest
from harbor_env.sandboxes.lifetime import Once
from harbor_env.sandboxes.local.buildah import Buildah, tls_flags
from harbor_env.sandboxes.local.privileges import Privileges
from harbor_env.sandboxes.local.store import Store, full_name

if TYPE_CHECKING:
    from harbor_env.sandboxes.docker.images import Images as EngineImages


_FROM_ENGINE = "engine"  # Its names are kept apart, so that they never replace one that was loaded or pulled.


class Images:
    def __init__(self, store: Store, privileges: Privileges, options: BackendOptions) -> None:
        self._store = store
        self._options = options
        self._buildah = Buildah(store, privileges, options)
        self.known: Once[Image] = Once()

    async def pull(self, reference: str) -> Image:
        return await self.known.get(f"local pull {reference}", lambda: self._pull(reference))

    async def build(self, context: Path) -> Image:
        digest = await asyncio.to_thread(context_digest, context)
        return await self.known.get(f"local build {digest}", lambda: self._build(context, digest))

    async def load(self, archive: Path, name: str | None) -> list[str]:
        """Returns the names that the archive's images now go by."""
        images = await self._store.import_archive(archive)
        if len(images) != 1 and name:
            raise SandboxError(f"{archive} holds {len(images)} images, so one name cannot serve.")
        names = {each: image for image in images for each in ([name] if name else image.names)}
        if not names:
            raise SandboxError(f"{archive} does not name its image. Give it a name.")
        for each, image in names.items():
            # buildah needs the archive itself, should a Dockerfile start from this image.
            if not (kept := self._store.archive(image.id)).exists():
                async with self._store.workspace() as folder:
                    await asyncio.to_thread(_copy_as_archive, archive, folder / "copy")
                    (folder / "copy").rename(kept)
            self._store.set_name(each, image.id)
        self.known.forget()
        return list(names)

    @functools.cached_property
    def _engine(self) -> "EngineImages | None":
        from harbor_env.sandboxes.docker.engine import Engine
        from harbor_env.sandboxes.docker.images import Images as EngineImages

        try:
            return EngineImages(Engine(), self._options)
        except SandboxError:
            return None

    async def _pull(self, reference: str) -> Image:
        engine = await asyncio.to_thread(lambda: self._engine)
        # The engine's copy comes first, since that is where the user would have changed it.
        if engine and (await engine.inspect(reference) or not self._store.find(reference)):
            return await self._copy_from_engine(engine, await engine.pull(reference))
        if image := self._store.find(reference) or self._store.find(reference, _FROM_ENGINE):
            return image
        skopeo = programs.require("skopeo", f"With no Docker engine, pulling {reference}")
        async with self._store.workspace() as folder:
            source, target = f"docker://{full_name(reference)}", "docker-archive:image"
            status, output = await programs.run(
                [skopeo, "copy", "-q", *tls_flags(reference, "src-"), source, target], cwd=folder
            )
            if status:
                raise ImagePullError(
                    f"The image {reference} cannot be pulled (`harbor-env load` takes an archive): {output}"
                )
            return await self._import(folder / "image", reference)

    async def _build(self, context: Path, digest: str) -> Image:
        if engine := await asyncio.to_thread(lambda: self._engine):
            return await self._copy_from_engine(engine, await engine.build(context))
        bases = {name: await self.pull(name) for name in Dockerfile.read(context).base_images}
        key = repr((digest, [base.id for base in bases.values()]))
        name = f"harbor-env-build:{hashlib.sha256(key.encode()).hexdigest()[:32]}"
        if not self._options.rebuild and (image := self._store.find(name)):
            return image
        async with self._store.workspace() as folder:
            return await self._import(await self._buildah.build(context, bases, folder), name)

    async def _copy_from_engine(self, engine: "EngineImages", image: Image) -> Image:
        # Some engines' ids are not the digest of the configuration, as ours are.
        alias = f"engine-image:{image.id.removeprefix('sha256:')}"
        if not (copied := self._store.find(alias)):
            async with self._store.workspace() as folder:
                await engine.save(image, folder / "image")
                copied = await self._import(folder / "image", alias)
        self._store.set_name(image.name, copied.id, _FROM_ENGINE)
        return self._store.image(copied.id, image.name)

    async def _import(self, archive: Path, name: str) -> Image:
        id = (await self._store.import_archive(archive))[0].id
        self._store.set_name(name, id)
        return self._store.image(id, name)


def _copy_as_archive(source: Path, target: Path) -> None:
    if source.is_dir():
        with tarfile.open(target, "w") as archive:
            for entry in source.iterdir():
                archive.add(entry, entry.name)
    else:
        shutil.copyfile(source, target)
