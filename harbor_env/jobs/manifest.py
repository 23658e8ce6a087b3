"""A job's tasks, each pinned by its content, so that a resumed job runs the same ones."""

import contextlib
import hashlib
from collections.abc import Sequence
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.jobs.config import DatasetConfig, JobConfig, Strict
from harbor_env.sandboxes.images.context import context_digest
from harbor_env.sandboxes.lifetime import cache_dir
from harbor_env.sources.folder import is_package
from harbor_env.sources.git import checkout
from harbor_env.sources.location import Source, local_sources
from harbor_env.sources.registry import registry_sources
from harbor_env.tasks.text_files import read_text, require_inside

# Not the whole folder, where a README or the job itself may change.
_FILES, _FOLDERS = ("task.toml", "instruction.md"), ("environment", "tests", "solution", "steps")


class PinnedTask(Strict):
    dataset: str | None  # None for a task that was given by itself
    source: Source
    checksum: str


def pin_tasks(config: JobConfig) -> list[PinnedTask]:
    pinned: list[PinnedTask] = []
    for index, dataset in enumerate(config.datasets):
        try:
            sources = _sources(dataset)
        except (TaskError, OSError) as error:
            if config.layout == "harbor":
                raise
            raise TaskError(f"datasets.{index}: {error}") from None
        is_alone = sources[0].directory == dataset.path and config.layout == "harbor"
        name = None if is_alone else dataset.path.name if dataset.path else dataset.name
        if any(each.dataset == name for each in pinned):
            raise ValueError(f"datasets.{index}: two datasets are named {name}, so their results would mix.")
        pinned += [PinnedTask(dataset=name, source=each, checksum=task_checksum(each.directory)) for each in sources]
    return pinned


def require_unchanged(pinned: Sequence[PinnedTask]) -> None:
    for source in (each.source for each in pinned):
        if source.git_url and source.commit:
            checkout(source.git_url, source.commit, cache_dir())  # in case the cache has been emptied
    if changed := [each.source for each in pinned if task_checksum(each.source.directory) != each.checksum]:
        listed = ", ".join(f"{source.name} ({source.directory})" for source in changed[:10])
        raise TaskError(f"{len(changed)} of the job's tasks changed or vanished since it began: {listed}.")


def task_checksum(directory: Path) -> str:
    """A SHA-256 of all that a trial reads. A part that cannot be read counts by its absence."""
    digest = hashlib.sha256()
    files, folders = [*_FILES], [*_FOLDERS]
    if is_package(directory):
        files, folders = [*files, "task.md", *_rubric_of(directory)], [*folders, "prompts", "verifier", "oracle"]
    for name in (*files, *folders):
        try:
            if (path := directory / name).is_symlink() or name not in (*_FILES, *folders):
                require_inside(path, directory)
            content = read_text(path) if name in files else context_digest(path)
        except (ValueError, OSError):
            content = None
        digest.update(repr((name, content)).encode())
    return digest.hexdigest()


def _rubric_of(directory: Path) -> list[str]:
    """The one file that task.md may name outside the usual folders."""
    from harbor_env.formats.benchflow.document import read_document

    with contextlib.suppress(TaskError):
        match read_document(directory).config:
            case {"verifier": {"judge": {"rubric_path": str(name)}}}:
                return [name]
    return []


def _sources(dataset: DatasetConfig) -> list[Source]:
    if dataset.path:
        return local_sources(dataset.path, dataset.tasks)
    assert dataset.registry and dataset.name
    return registry_sources(dataset.registry, dataset.name, dataset.version, dataset.tasks, cache_dir())
