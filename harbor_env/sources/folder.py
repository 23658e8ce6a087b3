"""Loading the tasks in a folder."""

import contextlib
import gc
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.formats.detection import read_task
from harbor_env.formats.finding import find_tasks
from harbor_env.sources.source import local_folder
from harbor_env.tasks.task import Task

Loader = tuple[str, Callable[[], Task]]  # with the task's name


class UnknownKeyWarning(UserWarning):
    """A task has a key that nothing reads, which may be a misspelt one."""


def load_task(directory: str | Path, task_format: str | None = None) -> Task:
    return read_task(Path(directory).expanduser().resolve(), task_format)


def load_tasks(path: str | Path, names: Sequence[str] | None = None, *, task_format: str | None = None) -> list[Task]:
    """Load one task, or a folder of them: all by name, or `names` in the order given.

    `path` may be a source's `NAME://REST`. Each task's format is detected, unless `task_format` names one.
    """
    folders = find_tasks(local_folder(path), names, task_format)
    return load_or_fail([(each.name, partial(read_task, each, task_format)) for each in folders], path)


def load_or_fail(loaders: Sequence[Loader], where: str | Path) -> list[Task]:
    """Load them all, or raise one TaskError that lists every broken task."""
    loaded = load_each(loaders)
    problems = [
        f"{name}: {each}" for (name, _), each in zip(loaders, loaded, strict=True) if not isinstance(each, Task)
    ]
    if problems:
        raise TaskError("\n  ".join([f"{len(problems)} of the tasks in {where} cannot be loaded:", *problems]))
    return [each for each in loaded if isinstance(each, Task)]


def load_each(loaders: Iterable[Loader]) -> list[Task | TaskError]:
    """Load them all. A broken task is returned as its error."""
    loaded: list[Task | TaskError] = []
    with _without_garbage_collection():
        for _, load in loaders:
            try:
                loaded.append(load())
            except TaskError as error:
                loaded.append(error)
    _warn_of_unknown_keys(each for each in loaded if isinstance(each, Task))
    return loaded


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Many lasting objects set off one full collection after another, each as slow as the caller's heap is large."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _warn_of_unknown_keys(tasks: Iterable[Task]) -> None:
    holders = defaultdict(list)
    for task in tasks:
        for key in task.without_effect():
            holders[key].append(task.name)
    for key, (first, *others) in sorted(holders.items()):
        where = f"{first} and {len(others)} more" if others else first
        warnings.warn(f"{where}: {key} is kept, but has no effect.", UnknownKeyWarning, 3)
