"""Finding and loading the tasks in a folder."""

import contextlib
import difflib
import gc
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from harbor_env.errors import TaskError
from harbor_env.formats.harbor import read_harbor_task
from harbor_env.tasks.task import Task

T = TypeVar("T")
Loader = tuple[str, Callable[[], Task]]  # with the task's name

# Any of these marks a folder as meant to be a task, so that a broken one is reported and not skipped.
_DEFINITIONS = ("task.toml", "task.md")
_SIGNS_OF_A_TASK = (
    *(*_DEFINITIONS, "instruction.md", "environment/Dockerfile"),
    *("tests/test.sh", "solution/solve.sh", "verifier/test.sh", "verifier/verifier.md", "oracle/solve.sh"),
)


class UnknownKeyWarning(UserWarning):
    pass


def load_task(directory: str | Path) -> Task:
    return read_task(Path(directory).expanduser().resolve())


def read_task(directory: Path) -> Task:
    if not is_package(directory):
        return read_harbor_task(directory)
    from harbor_env.formats.benchflow.reader import read_package

    return read_package(directory)


def is_package(directory: Path) -> bool:
    return os.path.lexists(f"{directory}/task.md")


def is_task(directory: Path) -> bool:
    return any((directory / name).exists() for name in _DEFINITIONS)


def load_tasks(path: str | Path, names: Sequence[str] | None = None) -> list[Task]:
    """Load one task, or a folder of them: all by name, or `names` in the order given."""
    return load_or_fail([(each.name, partial(read_task, each)) for each in find_tasks(path, names)], path)


def load_or_fail(loaders: Sequence[Loader], where: str | Path) -> list[Task]:
    loaded = load_each(loaders)
    problems = [
        f"{name}: {each}" for (name, _), each in zip(loaders, loaded, strict=True) if not isinstance(each, Task)
    ]
    if problems:
        raise TaskError("\n  ".join([f"{len(problems)} of the tasks in {where} cannot be loaded:", *problems]))
    return [each for each in loaded if isinstance(each, Task)]


def load_each(loaders: Iterable[Loader]) -> list[Task | TaskError]:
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


def find_tasks(path: str | Path, names: Sequence[str] | None = None) -> list[Path]:
    root = Path(path).expanduser().resolve()
    if not root.exists():
        raise FileNotFoundError(f"There is no folder {path}.")
    if not root.is_dir():
        raise NotADirectoryError(f"{path} is a file. Give a task's folder, or a folder of tasks.")
    candidates = [] if is_task(root) else sorted(each.name for each in os.scandir(root))
    found = {name: root / name for name in candidates if _is_meant_as_task(f"{root}/{name}")}
    if not found and _is_meant_as_task(str(root)):
        found = {root.name: root}
    if not found:
        raise TaskError(
            f"{path} holds no task: neither it nor a folder directly inside it has a task.toml or a task.md."
        )
    return list(found.values()) if names is None else select(found, names, path)


def _is_meant_as_task(directory: str) -> bool:
    # Strings and os.path: pathlib would take a third of the time to load a large dataset.
    dangling = not os.path.exists(directory)  # noqa: PTH110
    return dangling or any(os.path.lexists(f"{directory}/{sign}") for sign in _SIGNS_OF_A_TASK)


def select(found: dict[str, T], names: Sequence[str], path: str | Path) -> list[T]:
    if isinstance(names, str) or not names:
        raise TaskError(f"tasks must be a list of one or more names, or None for all; got {names!r}.")
    missing = [
        name + "".join(f" (did you mean {near}?)" for near in difflib.get_close_matches(name, found, n=1))
        for name in names
        if name not in found
    ]
    if missing:
        raise TaskError(f"{path} has no task named {', '.join(missing)}.")
    return [found[name] for name in dict.fromkeys(names)]


def _warn_of_unknown_keys(tasks: Iterable[Task]) -> None:
    holders = defaultdict(list)
    for task in tasks:
        for key in task.without_effect():
            holders[key].append(task.name)
    for key, (first, *others) in sorted(holders.items()):
        where = f"{first} and {len(others)} more" if others else first
        warnings.warn(f"{where}: {key} is kept, but has no effect.", UnknownKeyWarning, 3)
