"""Finding out which format a folder is in, and reading it."""

import functools
import warnings
from dataclasses import replace
from pathlib import Path

from harbor_env import plugins
from harbor_env.errors import TaskError
from harbor_env.tasks import Task
from harbor_env.trial.task_format import get_format

_FALLBACK = "harbor"  # Its reader says best what a folder lacks.


def detect_format(directory: Path, chosen: str | None = None) -> str | None:
    for name in [chosen] if chosen else _usable_formats():
        if get_format(name).detect(directory):
            return name
    return None


def format_name(directory: Path, chosen: str | None = None) -> str:
    """The format to read the folder in, even if it is broken."""
    return chosen or detect_format(directory) or _FALLBACK


def resembles_a_task(directory: Path, chosen: str | None = None) -> bool:
    return any(get_format(name).resembles(directory) for name in ([chosen] if chosen else _usable_formats()))


def read_task(directory: Path, chosen: str | None = None) -> Task:
    name = format_name(directory, chosen)
    task_format = get_format(name)
    try:
        task = task_format.load(directory)
    except TaskError:
        raise
    except (OSError, ValueError, LookupError) as error:  # A plug-in's reader met a broken file.
        raise TaskError(f"{directory} cannot be read in the format {name}: {error!r}") from error
    return task if task.format == name else replace(task, format=name)


@functools.cache
def _usable_formats() -> list[str]:
    """Plug-ins come first, since a format may be ours with a file added."""
    usable = []
    for name in plugins.added_names("formats"):
        try:
            get_format(name)
            usable.append(name)
        except plugins.PluginError as error:
            warnings.warn(f"{error} Its tasks will not be detected.", stacklevel=2)
    return usable + [name for name in plugins.names("formats") if name not in plugins.added_names("formats")]
