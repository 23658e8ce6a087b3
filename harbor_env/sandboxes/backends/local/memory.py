"""Telling whether the kernel ended a sandbox for lack of memory. By then runc has removed the cgroup that knew."""

import asyncio
import contextlib
import os
import re
from collections import deque
from pathlib import Path

_CGROUP_V1 = Path("/sys/fs/cgroup/memory")
_PATIENCE_SEC, _PAUSE_SEC = 1.0, 0.05
_RECENT_SEC = 5.0


class MemoryWatch:
    """Tells whether a sandbox was killed for lack of memory. It must be made while the sandbox is alive."""

    def __init__(self, pid: int) -> None:
        self._events: int | None = None
        self._times: deque[float] = deque(maxlen=2)  # of the last events
        self._loop = asyncio.get_running_loop()
        try:
            self._events = _subscribe(pid)
        except OSError:  # cgroup v2 has no event that outlives the cgroup, so the whole host's count must do.
            self._kills_before = _kills_on_this_host()
        else:
            self._loop.add_reader(self._events, self._note_events, self._events)

    async def ran_out(self) -> bool:
        if self._events is None:
            return _kills_on_this_host() > self._kills_before
        for _ in range(round(_PATIENCE_SEC / _PAUSE_SEC)):
            # The cgroup's removal is an event too, and comes a moment late. An old kill did not end the sandbox.
            if len(self._times) == 2 and self._loop.time() - self._times[0] < _RECENT_SEC:
                return True
            await asyncio.sleep(_PAUSE_SEC)
        return False

    def close(self) -> None:
        if self._events is not None:
            self._loop.remove_reader(self._events)
            os.close(self._events)

    def _note_events(self, events: int) -> None:
        with contextlib.suppress(BlockingIOError):
            self._times.extend([self._loop.time()] * min(os.eventfd_read(events), 2))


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
