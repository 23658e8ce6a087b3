"""The host's file descriptors and programs: fork safety, the open file limit, and running subprocesses.

Locks are released, and sandboxes end, when the last copy of a descriptor closes. A child that is forked without an
exec, such as a data loader's worker, gets a copy of each descriptor, and would hold it after its parent was killed.
So in such a child, every descriptor that was passed to `close_on_fork` is replaced with /dev/null.
"""

import asyncio
import contextlib
import fcntl
import os
import platform
import resource
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from harbor_env.concurrency import uninterrupted
from harbor_env.errors import SandboxError

DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
DOCKER_SOCKET = "/var/run/docker.sock"  # where Docker's client looks by default

# A registered descriptor may simply be closed. Its number, and even its inode, may then pass to a file of the caller's,
# so ours also carry status flags that make no difference to them, and that other files of their type do not have.
_MARK_ON_A_FILE = os.O_APPEND | os.O_NONBLOCK
_MARK_ON_OTHERS = os.O_APPEND

# Enough for thousands of rollouts. Subprocesses inherit the limit, and some loop over every number below it.
_OPEN_FILES_WANTED = 65_536
_OPEN_FILES_ON_MACOS = 10_240  # macOS may refuse more, although its hard limit is infinite.

# The Debian package that provides a program, where the names differ.
_PACKAGES = {
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "newuidmap": "uidmap",
    "newgidmap": "uidmap",
    "docker": "docker.io",
}

_registered: dict[int, tuple[int, ...]] = {}
_fork_lock = threading.RLock()  # Held from opening to registering, since another thread may fork in between.
_forks = 0


def raise_open_file_limit() -> None:
    """Raise the soft limit on open files towards the hard one. A rollout holds about ten, and 1,024 is common."""
    # Python searches for this directory once. If it did so at the limit, its error would not name the limit.
    with contextlib.suppress(FileNotFoundError):
        tempfile.gettempdir()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (_OPEN_FILES_WANTED, _OPEN_FILES_ON_MACOS):
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= allowed:
            return
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            return


def close_on_fork(descriptor: int) -> None:
    """Keep forked children from holding this lock file, directory, pipe or socket open."""
    mark = _mark_for(os.fstat(descriptor))
    fcntl.fcntl(descriptor, fcntl.F_SETFL, fcntl.fcntl(descriptor, fcntl.F_GETFL) | mark)
    with _fork_lock:
        _registered[descriptor] = _identity(descriptor)


@contextlib.contextmanager
def blocking_forks() -> Iterator[None]:
    """Make other threads wait to fork while a descriptor is opened and registered. Do not await in this block."""
    with _fork_lock:
        yield


def fork_count() -> int:
    """Return how often this process has forked, for a caller that must await between opening and registering."""
    return _forks


def open_for_locking(path: Path, flags: int = os.O_RDONLY) -> int:
    """Open a file or a directory so that a lock on it ends with this process."""
    with blocking_forks():
        descriptor = os.open(path, flags, 0o666)
        close_on_fork(descriptor)
    return descriptor


def lifeline() -> tuple[socket.socket, socket.socket]:
    """Return our end and a subprocess's end of a socket pair. It reads end-of-file once this process is gone."""
    with blocking_forks():
        ours, theirs = socket.socketpair()
        close_on_fork(ours.fileno())
    return ours, theirs


def _mark_for(status: os.stat_result) -> int:
    return _MARK_ON_A_FILE if stat.S_ISREG(status.st_mode) else _MARK_ON_OTHERS


def _identity(descriptor: int) -> tuple[int, ...]:
    status = os.fstat(descriptor)
    mark = fcntl.fcntl(descriptor, fcntl.F_GETFL) & _mark_for(status)
    return status.st_dev, status.st_ino, stat.S_IFMT(status.st_mode), mark


def _after_fork_in_parent() -> None:
    global _forks
    _forks += 1
    _fork_lock.release()


def _after_fork_in_child() -> None:
    _fork_lock.release()
    if not _registered:
        return
    # They are not closed, since the objects that own these numbers live on in the child, and may close them again.
    null = os.open(os.devnull, os.O_RDWR)
    while _registered:
        descriptor, identity = _registered.popitem()
        with contextlib.suppress(OSError):
            if _identity(descriptor) == identity:
                os.dup2(null, descriptor, inheritable=False)
    os.close(null)


os.register_at_fork(
    before=_fork_lock.acquire, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)


def search_path() -> str:
    """Return `PATH` followed by the standard directories, which a non-root user's `PATH` may lack."""
    return f"{os.environ.get('PATH', '')}:{DEFAULT_PATH}".lstrip(":")


def find(name: str) -> str | None:
    """Return the path of a program on `search_path`, or None if it is not installed."""
    return shutil.which(name, path=search_path())


def require(name: str, purpose: str) -> str:
    """Return the path of a program.

    Args:
        name: The program's file name.
        purpose: What needs it, as the subject of the error message.

    Raises:
        SandboxError: It is not installed. The message names the package to install.
    """
    if path := find(name):
        return path
    raise SandboxError(f"{purpose} needs {name}, which is not installed: apt-get install {_PACKAGES.get(name, name)}")


class Child:
    """A subprocess that any event loop can await.

    It has its own session, so that Ctrl-C reaches only this process, which then stops it in order.

    Attributes:
        pid: Its process id, which is also the id of its process group.
    """

    def __init__(self, command: Sequence[str | Path], **options: Any) -> None:
        options.setdefault("stdin", subprocess.DEVNULL)
        self._process = subprocess.Popen(command, start_new_session=True, **options)
        self.pid = self._process.pid

    async def wait(self) -> int:
        """Wait for the process to exit, and return its exit status."""
        # asyncio's own subprocesses cost a thread each on Python 3.11, and a full fork under uvloop.
        if sys.platform == "linux" and self._process.poll() is None:
            # With no descriptor to spare, poll instead: stopping a process is how descriptors are freed.
            with contextlib.suppress(OSError):
                await self._wait_on_pidfd()
        while self._process.poll() is None:
            await asyncio.sleep(0.02)
        return self._process.wait()

    async def _wait_on_pidfd(self) -> None:
        loop = asyncio.get_running_loop()
        handle = os.pidfd_open(self.pid)
        ended = asyncio.Event()
        try:
            loop.add_reader(handle, ended.set)
            await ended.wait()
        finally:
            loop.remove_reader(handle)
            os.close(handle)

    async def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        """Send a signal to the process group if the process still runs, and wait for it despite any cancellation."""
        if self._process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, how)
        await uninterrupted(self.wait())


def start_with_input(command: Sequence[str | Path], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a process that runs until its `stdin` pipe closes. No forked child of ours keeps that pipe open."""
    with blocking_forks():
        process = subprocess.Popen(command, stdin=subprocess.PIPE, **options)
        assert process.stdin
        close_on_fork(process.stdin.fileno())
    return process


async def run(command: Sequence[str | Path], **options: Any) -> tuple[int, str]:
    """Run a command to its end, and kill it if the caller is cancelled.

    Args:
        command: The program and its arguments.
        **options: Passed to `subprocess.Popen`.

    Returns:
        The exit status, and the last 3,000 bytes of stdout and stderr together.
    """
    with tempfile.TemporaryFile() as log:
        status = await _run_to_end(command, stdout=log, stderr=log, **options)
        return status, _end_of(log)


async def capture(command: Sequence[str | Path], **options: Any) -> tuple[int, bytes, str]:
    """Run a command as `run` does, and return its exit status, all of stdout, and the last 3,000 bytes of stderr."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as log:
        status = await _run_to_end(command, stdout=output, stderr=log, **options)
        output.seek(0)
        return status, output.read(), _end_of(log)


async def _run_to_end(command: Sequence[str | Path], **options: Any) -> int:
    child = Child(command, **options)
    try:
        return await child.wait()
    finally:
        await child.stop()


def _end_of(log: IO[bytes]) -> str:
    log.seek(max(log.tell() - 3000, 0))
    return log.read().decode(errors="replace").strip()


def docker_config_dirs() -> list[Path]:
    """Return the directories that may hold the settings of Docker's client. Its CLI reads only the first."""
    default = os.path.expanduser("~/.docker")  # noqa: PTH111  Path's method raises for a user with no home.
    return [Path(each) for each in (os.environ.get("DOCKER_CONFIG"), default) if each]


def host_architecture() -> str:
    """Return this machine's CPU architecture as OCI images name it, such as "amd64"."""
    return {"x86_64": "amd64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())
