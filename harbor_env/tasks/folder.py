"""Finding and loading the tasks in a folder."""

import difflib
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.tasks.harbor_format import read_harbor_task
from harbor_env.tasks.task import Task

# Any of these marks a folder as meant to be a task, so that a broken one is reported and not skipped.
_SIGNS_OF_A_TASK = ("task.toml", "instruction.md", "tests/test.sh", "solution/solve.sh", "environment/Dockerfile")


class UnknownKeyWarning(UserWarning):
    pass


def load_task(directory: str | Path) -> Task:
    return read_harbor_task(Path(directory).expanduser().resolve())


def load_tasks(path: str | Path, names: Sequence[str] | None = None) -> list[Task]:
    """Load one task, or a folder of them: all by name, or `names` in the order given."""
    tasks, problems = [], []
    for directory in find_tasks(path, names):
        try:
            tasks.append(read_harbor_task(directory))
        except TaskError as error:
            problems.append(f"{directory.name}: {error}")
    if problems:
        raise TaskError("\n  ".join([f"{len(problems)} of the tasks in {path} cannot be loaded:", *problems]))
    _warn_of_unknown_keys(tasks)
    return tasks


def find_tasks(path: str | Path, names: Sequence[str] | None = None) -> list[Path]:
    root = Path(path).expanduser().resolve()
    if not root.exists():
        raise FileNotFoundError(f"There is no folder {path}.")
    if not root.is_dir():
        raise NotADirectoryError(f"{path} is a file. Give a task's folder, or a folder of tasks.")
    candidates = [] if (root / "task.toml").exists() else sorted(each.name for each in os.scandir(root))
    found = {name: root / name for name in candidates if _is_meant_as_task(f"{root}/{name}")}
    if not found and _is_meant_as_task(str(root)):
        found = {root.name: root}
    if not found:
        raise TaskError(f"{path} holds no task: neither it nor a folder directly inside it has a task.toml.")
    return list(found.values()) if names is None else _select(found, names, path)


def _is_meant_as_task(directory: str) -> bool:
    # Strings and os.path: pathlib would take a third of the time to load a large dataset.
    dangling = not os.path.exists(directory)  # noqa: PTH110
    return dangling or any(os.path.lexists(f"{directory}/{sign}") for sign in _SIGNS_OF_A_TASK)


def _select(found: dict[str, Path], names: Sequence[str], path: str | Path) -> list[Path]:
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
        for key in task.config.unknown_keys():
            holders[key].append(task.name)
    for key, (first, *others) in sorted(holders.items()):
        where = f"{first} and {len(others)} more" if others else first
        warnings.warn(
            f"task.toml of {where}: the key {key} is unknown. It is kept, and has no effect.", UnknownKeyWarning, 3
        )
