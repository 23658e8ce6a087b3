"""The image of each service. One service may run, or build on, the image that another builds.

Compose passes such an image on by its name on the engine. We never use that name, since another task may use it too.
"""

import asyncio
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from harbor_env.sandboxes.compose.project import Project
from harbor_env.sandboxes.images.context import base_images
from harbor_env.sandboxes.images.names import full_name
from harbor_env.sandboxes.spec import Image, Recipe


class ImageSource(Protocol):
    """The part of a backend that gets images."""

    async def pull(self, reference: str) -> Image: ...

    async def build(self, context: Path, recipe: Recipe | None = None) -> Image: ...


class ProjectImages:
    """Gets the images of one project, each builder before those that need it."""

    def __init__(self, project: Project, source: ImageSource) -> None:
        self._project = project
        self._source = source
        self._builders = {}
        for service, config in project.model["services"].items():
            if config.get("build") and (name := project.image_name(service)):
                self._builders[full_name(name)] = service

    async def get(self, service: str, waiting: tuple[str, ...] = ()) -> Image:
        """`waiting` are the services that need this one's image, so it cannot need theirs."""
        waiting = (*waiting, service)
        source = self._project.source(service)
        if isinstance(source, str):
            return await self._of_a_sibling(source, waiting) or await self._source.pull(source)
        context, recipe = source
        siblings = []
        for name in await asyncio.to_thread(base_images, context, recipe) if self._builders else ():
            if image := await self._of_a_sibling(name, waiting):
                siblings.append((name, image.name))
        return await self._source.build(context, replace(recipe, sibling_images=tuple(siblings)))

    async def _of_a_sibling(self, name: str, waiting: tuple[str, ...]) -> Image | None:
        builder = self._builders.get(full_name(name))
        return await self.get(builder, waiting) if builder and builder not in waiting else None
