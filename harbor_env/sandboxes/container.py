"""The little that a backend must be able to do with a running container."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.commands import ExecResult


class Container(ABC):
    """An idle container that a backend has started. Calls may overlap, and may be cancelled.

    Each method raises SandboxError if the container is gone or cannot be reached.
    """

    id: str

    @abstractmethod
    async def exec(self, arguments: Sequence[str]) -> ExecResult:
        """Run a program as root, with no input and no terminal, and wait for it. It may leave a daemon behind.

        A program that is missing, fails or is killed gives a result. Raising says that the fault is not the agent's.
        """

    @abstractmethod
    async def upload(self, source: Path, target: str) -> None:
        """Copy one file in. The target's folder exists."""

    @abstractmethod
    async def download(self, source: str, target: Path) -> None:
        """Copy one file out."""

    @abstractmethod
    async def stop(self) -> None:
        """End the container and remove it. One that is gone already is no error."""

    async def preserve(self) -> str:
        """Optional: keep a copy of the container's files, and say where it is."""
        raise SandboxError("This backend cannot keep a copy of a sandbox.")
