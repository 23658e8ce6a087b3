"""Finding the tasks in a folder."""

import difflib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from harbor_env.errors import TaskError
from harbor_env.formats.detection import detect_format, resembles_a_task

T = TypeVar("T")


def find_tasks(path: str | Path, names: Sequence[str] | None = None, task_format: str | None = None) -> list[Path]:
    """The folders of the tasks at `path`, which is one task or a folder of them."""
    root = Path(path).expanduser().resolve()
    if not root.exists():
        raise FileNotFoundError(f"There is no folder {path}.")
    if not root.is_dir():
        raise NotADirectoryError(f"{path} is a file. Give a task's folder, or a folder of tasks.")
    candidates = [] if detect_format(root, task_format) else sorted(each.name for each in os.scandir(root))
    found = {name: root / name for name in candidates}
    found = {name: folder for name, folder in found.items() if _is_meant_as_task(folder, task_format)}
    if not found and _is_meant_as_task(root, task_format):
        found = {root.name: root}
    if not found:
        wanted = f"is in the format {task_format}" if task_format else "has a task.toml or a task.md"
        raise TaskError(f"{path} holds no task: neither it nor a folder directly inside it {wanted}.")
    return list(found.values()) if names is None else select(found, names, path)


def _is_meant_as_task(directory: Path, task_format: str | None) -> bool:
    """A broken task, or a link that leads nowhere, is to be reported and not skipped."""
    if not os.path.isdir(directory):  # noqa: PTH112
        return not directory.exists()
    return bool(detect_format(directory, task_format)) or resembles_a_task(directory, task_format)


def select(found: dict[str, T], names: Sequence[str], path: str | Path) -> list[T]:
    """The entries with these names, in that order. An unknown name gets a suggestion."""
    if isinstance(names, str) or not names:
        raise TaskError(f"tasks must be a list of one or more names, or None for all; got {names!r}.")
    missing = []
    for name in names:
        if name not in found:
            near = difflib.get_close_matches(name, found, n=1)
            missing.append(f"{name} (did you mean {near[0]}?)" if near else name)
    if missing:
        raise TaskError(f"{path} has no task named {', '.join(missing)}.")
    return [found[name] for name in dict.fromkeys(names)]
