"""Where a task's image, as this machine would build it, may differ from Harbor's."""

import asyncio
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from harbor_env.errors import SandboxBuildFailedError, SandboxError
from harbor_env.jobs.checks.problem import Problem
from harbor_env.sandboxes.backend import BackendOptions, Recipe
from harbor_env.sandboxes.images.context import BuildContext

Builder = Literal["buildkit", "buildkit with no session", "classic", "buildah"]


async def find_builder(sandbox: str, options: BackendOptions) -> Builder:
    from harbor_env.sandboxes.backends.docker.engine import Engine
    from harbor_env.sandboxes.backends.docker.images import Images

    try:
        images = Images(await asyncio.to_thread(Engine), options)
        if not await images.can_use_buildkit():
            return "classic"
    except SandboxError:
        return "buildah" if sandbox == "local" else "buildkit"
    return "buildkit" if await images.buildkit.find_client() else "buildkit with no session"


def check_build(folder: Path, recipe: Recipe, builder: Builder) -> Iterator[Problem]:
    """Nothing is pulled, so what a base image brings along is named only in a trial's result."""
    if builder == "buildkit":
        return
    from harbor_env.sandboxes.backends.docker.api_build import plan
    from harbor_env.sandboxes.images.rewriting import rewrite

    context = BuildContext(folder, recipe)
    try:
        if builder == "buildah":
            warnings = rewrite(context, context.dockerfile(), {}, {}, "buildah").warnings
        else:
            warnings = plan(context, context.dockerfile(), {}, {}, has_buildkit=builder != "classic").warnings
    except SandboxBuildFailedError as error:
        warnings = (str(error),)
    yield from (Problem("warning", "build", warning) for warning in warnings)
