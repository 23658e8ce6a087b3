"""Telling whether the kernel ended a sandbox for lack of memory. By then runc has removed the cgroup that knew."""

import asyncio
import contextlib
import os
import re
from pathlib import Path

_CGROUP_V1 = Path("/sys/fs/cgroup/memory")
_PATIENCE_SEC, _PAUSE_SEC = 1.0, 0.05


class MemoryWatch:
    """Tells whether a sandbox was killed for lack of memory. It must be made while the sandbox is alive."""

    def __init__(self, pid: int) -> None:
        self._events: int | None = None
        try:
            self._events = _subscribe(pid)
        except OSError:  # cgroup v2 has no event that outlives the cgroup, so the whole host's count must do.
            self._kills_before = _kills_on_this_host()

    async def ran_out(self) -> bool:
        if self._events is None:
            return _kills_on_this_host() > self._kills_before
        count = 0
        for _ in range(round(_PATIENCE_SEC / _PAUSE_SEC)):
            with contextlib.suppress(BlockingIOError):
                count += os.eventfd_read(self._events)
            if count > 1:  # The cgroup's removal counts too, and comes a moment late.
                return True
            await asyncio.sleep(_PAUSE_SEC)
        return False

    def close(self) -> None:
        if self._events is not None:
            os.close(self._events)


def _subscribe(pid: int) -> int:
    """An eventfd that counts the times when the process's cgroup runs out of memory."""
    cgroup = re.search(r"^\d+:memory:/(.*)$", Path(f"/proc/{pid}/cgroup").read_text("utf-8"), re.MULTILINE)
    if not cgroup:
        raise FileNotFoundError("There is no memory cgroup of version 1.")
    folder = _CGROUP_V1 / cgroup[1]
    events = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
    try:
        with (folder / "memory.oom_control").open("rb", buffering=0) as control:
            (folder / "cgroup.event_control").write_bytes(b"%d %d" % (events, control.fileno()))
    except OSError:
        os.close(events)
        raise
    return events


def _kills_on_this_host() -> int:
    count = re.search(rb"^oom_kill (\d+)", Path("/proc/vmstat").read_bytes(), re.MULTILINE)
    return int(count[1]) if count else 0
