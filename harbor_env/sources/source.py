"""Task sources: what turns a reference such as `NAME://my-dataset` into a folder of tasks on this machine."""

import hashlib
import urllib.parse
from abc import ABC, abstractmethod
from pathlib import Path

from harbor_env import plugins
from harbor_env.sandboxes.lifetime import cache_dir


class TaskSource(ABC):
    """A place that tasks are published in. Wherever a path to tasks is taken, so is `NAME://REST`."""

    @abstractmethod
    def fetch(self, reference: str, cache: Path) -> Path:
        """Return a task's folder, or a folder of tasks. `reference` is the REST.

        `cache` is a folder for this reference alone, which is kept between runs. Several processes may fetch at once.
        """


class FileSource(TaskSource):
    """`file:///data/tasks`, which is that folder."""

    def fetch(self, reference: str, cache: Path) -> Path:
        return Path(urllib.parse.unquote(reference))


def local_folder(where: str | Path) -> Path:
    """A path is returned as it is."""
    name, is_reference, rest = str(where).partition("://")
    if not is_reference or isinstance(where, Path):
        return Path(where)
    source = plugins.load("sources", name, TaskSource)()  # type: ignore[type-abstract]
    cache = cache_dir() / "sources" / hashlib.sha256(where.encode()).hexdigest()[:32]
    cache.mkdir(parents=True, exist_ok=True)
    return Path(source.fetch(rest, cache))
