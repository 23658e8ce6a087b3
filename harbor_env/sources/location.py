"""Where a task comes from: a folder here, or a path in a git commit."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from harbor_env.errors import TaskNotFoundError
from harbor_env.formats.detection import read_task
from harbor_env.formats.finding import find_tasks
from harbor_env.sources.git import local_commit
from harbor_env.tasks.task import Task


@dataclass(frozen=True)
class TaskLocation:
    """Where one task is on this machine, and the commit that it came from."""

    name: str
    directory: Path
    commit: str | None = None
    git_url: str | None = None  # only for a registry's task
    task_format: str | None = None  # if the caller chose one

    def load(self) -> Task:
        if not self.directory.is_dir():
            raise TaskNotFoundError(f"There is no folder {self.directory}.")
        return replace(read_task(self.directory, self.task_format), name=self.name)


def local_sources(path: str | Path, names: Sequence[str] | None, task_format: str | None = None) -> list[TaskLocation]:
    directories = find_tasks(path, names, task_format)
    shared = local_commit(Path(path).expanduser())

    def commit_of(directory: Path) -> str | None:
        is_elsewhere = os.path.lexists(directory / ".git") or (directory.is_symlink() and directory.is_dir())
        return local_commit(directory) if is_elsewhere else shared

    return [TaskLocation(directory.name, directory, commit_of(directory)) for directory in directories]
