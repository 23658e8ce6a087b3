"""One runc container and its scratch folder."""

import asyncio
import contextlib
import json
import os
import shlex
import shutil
import signal
import socket
import stat
import uuid
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path

from harbor_env.errors import SandboxError
from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backend import SUPERVISOR, host_architecture, supervisor_path
from harbor_env.sandboxes.lifetime import claim
from harbor_env.sandboxes.link import Link, Request
from harbor_env.sandboxes.local.oci import Confinement, runtime_config
from harbor_env.sandboxes.local.privileges import Privileges

# For each mount point, "" being the root: its read-only folders, topmost first.
Overlays = Mapping[str, Sequence[Path]]

NAME_PREFIX = "harbor-env-"
_PATIENCE_SEC = 10
_FOR_SYSTEMD = ("XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")


def scratch_dir() -> Path:
    """Not in the cache: a home folder is often on NFS, which cannot hold an overlay's changes."""
    path = Path(os.environ.get("HARBOR_ENV_SCRATCH", "/var/tmp")).absolute() / f"harbor-env-{os.geteuid()}"
    path.mkdir(0o700, parents=True, exist_ok=True)
    status = path.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid() or status.st_mode & 0o077:
        raise SandboxError(f"{path} must be a folder that only you can open. Remove it, or set HARBOR_ENV_SCRATCH.")
    (path / "root").mkdir(exist_ok=True)
    return path


class Container:
    link: Link

    def __init__(self, scratch: Path, privileges: Privileges) -> None:
        self.name = f"{NAME_PREFIX}{uuid.uuid4().hex[:16]}"
        self.folder = scratch / self.name.removeprefix(NAME_PREFIX)
        # Every container mounts on the same empty folder, each in a mount namespace of its own.
        self._root = scratch / "root"
        self._privileges = privileges
        self._shell: programs.Child | None = None
        self._open = contextlib.ExitStack()

    async def pid(self) -> int:
        while not (self.folder / "pid").exists():  # runc writes it a moment after the supervisor starts.
            self.link.raise_if_lost()
            await asyncio.sleep(0.002)
        return int((self.folder / "pid").read_text())

    async def start(self, overlays: Overlays, confinement: Confinement, keep_changes_in: Path | None = None) -> None:
        """If this fails, the caller must still call `stop`."""
        self.folder.mkdir()
        self._open.callback(os.close, claim(self.folder))
        script = self._script(self._lay_out(overlays), confinement, keep_changes_in)
        config = runtime_config(self.name, self._root, confinement, self._privileges)
        (self.folder / "config.json").write_text(json.dumps(config))
        env = {"PATH": programs.search_path(), "GOMAXPROCS": "1"}
        env |= {name: os.environ[name] for name in _FOR_SYSTEMD if name in os.environ}
        command = [*self._privileges.as_root, "unshare", "--mount", "--propagation=slave", "sh", "-c", script]
        self._socket, theirs = socket.socketpair()
        self._open.enter_context(self._socket)
        self._log = self._open.enter_context((self.folder / "log").open("w+b"))
        with theirs:
            self._shell = programs.Child(command, stdin=theirs, stderr=self._log, env=env, cwd=self.folder)
        reader, writer = await asyncio.open_unix_connection(sock=self._socket, limit=1 << 20)
        self.link = Link(self._output(reader), writer)
        await self.link.ask(Request.REMOVE, SUPERVISOR)

    async def stop(self) -> None:
        with self._open:
            if self._shell is None:
                return shutil.rmtree(self.folder, ignore_errors=True)
            with contextlib.suppress(OSError):  # Closing alone would go unnoticed if the runner has forked.
                self._socket.shutdown(socket.SHUT_RDWR)
            if hasattr(self, "link"):
                self.link.close()
            try:
                await asyncio.wait_for(self._shell.wait(), _PATIENCE_SEC)
            except TimeoutError:
                with contextlib.suppress(OSError, ValueError):
                    os.kill(int((self.folder / "pid").read_text()), signal.SIGKILL)
                await self._shell.wait()

    def _lay_out(self, overlays: Overlays) -> dict[str, str]:
        """Make the folders, and return each mount's options. Those must be short, so links stand for the layers."""
        mounts = {}
        for point, layers in overlays.items():
            for kind in ("changes", "work"):
                (self.folder / f"{kind}{point}").mkdir()
            (self.folder / f"changes{point}").chmod(0o755)
            names = [f"{point}{number}" for number in range(len(layers))]
            for name, layer in zip(names, layers, strict=True):
                (self.folder / name).symlink_to(layer)
            # volatile: nothing here outlives the sandbox, so it need never be flushed to disk.
            mounts[point] = (
                f"lowerdir={':'.join(names)},upperdir=changes{point},workdir=work{point},userxattr,volatile,nodev"
            )
        shutil.copyfile(supervisor_path(host_architecture()), supervisor := self.folder / f"changes{SUPERVISOR}")
        supervisor.chmod(0o755)
        return mounts

    def _script(self, mounts: Mapping[str, str], confinement: Confinement, keep_changes_in: Path | None) -> str:
        """The shell outlives runc and clears up, so nothing is left even if the runner is killed."""
        steps = [
            ["mount", "-nc", "-t", "overlay", "-o", options, "overlay", str(self._root / point)]
            for point, options in mounts.items()
        ]
        runc = ["runc", "--root", str(self.folder / "state"), *["--systemd-cgroup"] * confinement.systemd]
        if not (confinement.cpus or confinement.memory_mb or confinement.max_processes):
            runc.append("--rootless=true")  # which lets it do without a cgroup
        steps.append([*runc, "run", "--no-new-keyring", "--preserve-fds=1", "--pid-file", "pid", self.name])
        if keep_changes_in:
            steps += [["mv", "-T", f"changes{point}", str(keep_changes_in / point)] for point in mounts]
        work = " && ".join(map(shlex.join, steps))
        return f"exec 3<&0 0</dev/null >&2; {work}; exec rm -rf {shlex.quote(str(self.folder))}"

    async def _output(self, reader: asyncio.StreamReader) -> AsyncIterator[bytes]:
        with contextlib.suppress(ConnectionError):
            while chunk := await reader.read(1 << 20):
                yield chunk
        complaint = os.pread(self._log.fileno(), 2000, 0).decode(errors="replace")
        raise SandboxError(f"The sandbox ended unexpectedly. {complaint}".strip())
