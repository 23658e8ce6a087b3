"""What the task's own services may write in the verifier's folders.

Nothing in a shared container says who wrote a file. So before the agent starts, while it can forge nothing, we read
what the services are made of, and later leave alone the files that they name.
"""

import posixpath
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from harbor_env.sandboxes import Sandbox
from harbor_env.sandboxes.process_tree import Process
from harbor_env.tasks.scripts import names_path, text_of

_MOST_SCRIPTS, _MOST_SCRIPT_BYTES, _MOST_CANDIDATES = 32, 1 << 20, 500
_ABSOLUTE_PATH = re.compile(r"(?<![\w/.}])/[\w./-]+")
# A test runner may load such a file merely because it is there.
_CODE_OR_SETTINGS = re.compile(r"\.(py|pyc|pth|so|sh|bash|js|cjs|mjs|ts|rb|ini|cfg|toml)$")


@dataclass(frozen=True)
class ServiceWrites:
    """The text in which the task says what will be written while the agent works."""

    services: str = ""  # their command lines, variables, open files and scripts
    sources: str = ""  # the task's environment folder, which may hold the rest of their code
    instruction: str = ""

    def covers_log(self, path: str) -> bool:
        return posixpath.basename(path) in self.services

    def covers_test(self, path: str, place: str, *, is_new: bool) -> bool:
        name = re.compile(rf"(?<![\w.-]){re.escape(posixpath.basename(path))}(?![\w.-])")
        if not is_new:
            return path != place and names_path(self.services, place) and bool(name.search(self.services))
        if path != place and names_path(self.instruction, path):
            return True
        text = f"{self.services}\n{self.sources}"
        return names_path(text, place) and bool(name.search(text) or not _CODE_OR_SETTINGS.search(path))


async def read_services(
    sandbox: Sandbox, running: Iterable[Process], sidecars: str, folder: Path | None
) -> ServiceWrites:
    """`sidecars` is the text of those that share a folder with the sandbox."""
    texts, candidates = [], []
    for process in running:
        arguments = await sandbox.processes.command_line(process.pid)
        working_folder = await sandbox.processes.working_folder(process)
        open_files = await sandbox.processes.open_files(process) or {}
        texts += [*arguments, *await sandbox.processes.environment(process.pid), working_folder, *open_files.values()]
        candidates += [posixpath.join(working_folder, word) for argument in arguments for word in argument.split()]
    if texts:  # The ENTRYPOINT may have sent a service's output there, and ended.
        texts += sandbox.image.entrypoint
        candidates += [posixpath.join(sandbox.image.workdir, word) for word in sandbox.image.entrypoint]
        texts += await read_scripts(sandbox, candidates)
    services = "\n".join([*texts, sidecars]).strip()
    return ServiceWrites(services, text_of([folder], skip="Dockerfile") if services and folder else "")


def paths_in(text: str) -> list[str]:
    return _ABSOLUTE_PATH.findall(text)


async def read_scripts(sandbox: Sandbox, paths: list[str], skip: tuple[str, ...] = ()) -> list[str]:
    """The text files among `paths`, and those that they name in turn."""
    waiting, tried, scripts = list(paths), set[str](), list[str]()
    while waiting and len(scripts) < _MOST_SCRIPTS and len(tried) < _MOST_CANDIDATES:
        path = waiting.pop(0)
        if path in tried or path.startswith(("/proc/", "/sys/", "/dev/", *skip)):
            continue
        tried.add(path)
        try:
            if b"\0" in await sandbox.files.read_part(path, 0, 256):
                continue
            scripts.append((await sandbox.files.read(path, _MOST_SCRIPT_BYTES)).decode(errors="replace"))
        except OSError:
            continue
        waiting += paths_in(scripts[-1])
    return scripts
