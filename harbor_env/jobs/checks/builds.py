"""Where a task's image, as this machine would build it, may differ from Harbor's."""

from collections.abc import Iterator
from pathlib import Path

from harbor_env.errors import SandboxBuildFailedError
from harbor_env.sandboxes.backend import Builder
from harbor_env.sandboxes.images.context import BuildContext
from harbor_env.sandboxes.spec import Recipe
from harbor_env.trial.task_format import Problem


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
