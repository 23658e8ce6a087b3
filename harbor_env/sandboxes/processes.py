"""Stopping a command and its children, but not the services that it started.

Under Harbor a timed-out agent's servers are still up for the tests, so killing them would change the reward.
"""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from harbor_env.sandboxes.commands import Command
from harbor_env.sandboxes.files import Files
from harbor_env.sandboxes.link import Link, Request

_HUP, _KILL, _TERM, _STOP = 1, 9, 15, 19  # Linux's numbers, whatever the runner's system
_MOST_ROUNDS = 50
# For each table in /proc/net: the column and the value that mark a waiting socket, and the inode's column.
_WAITING_SOCKETS = {
    "tcp": (3, "0A", 9),
    "tcp6": (3, "0A", 9),
    "udp": (3, "07", 9),
    "udp6": (3, "07", 9),
    "unix": (3, "00010000", 6),
}


class Process(NamedTuple):
    pid: int
    parent: int
    uid: int
    gid: int
    ignored_signals: int

    def ignores(self, signal: int) -> bool:
        return bool(self.ignored_signals >> (signal - 1) & 1)


class Processes:
    def __init__(self, link: Link, files: Files) -> None:
        self._link = link
        self._files = files

    async def running(self) -> list[Process]:
        """Every live process but the supervisor."""
        return [process for process in await asyncio.gather(*map(self._describe, await self.ids())) if process]

    async def ids(self) -> set[int]:
        return {int(name) for name in await self._files.tree("/proc", 1) if name.isdecimal()} - {1}

    async def command_line(self, pid: int) -> list[str]:
        return (await self._read(f"/proc/{pid}/cmdline")).split("\0")[:-1]

    async def stop(self, command: Command) -> None:
        if command.exit_code is not None or not command.pid:
            return
        # Each generation is frozen before its children are listed, so none can slip away by forking.
        frozen: set[int] = set()
        newest = {command.pid}
        for _ in range(_MOST_ROUNDS):
            await self.signal(newest, _STOP)
            frozen |= newest
            if not (newest := await self._doomed_descendants(command, frozen)):
                break
        await self.signal(frozen | newest, _KILL)

    async def signal(self, pids: Iterable[int], signal: int) -> None:
        async def send(pid: int) -> None:
            with contextlib.suppress(OSError):
                await self._link.ask(Request.SIGNAL, pid, signal)

        await asyncio.gather(*map(send, pids))

    async def _doomed_descendants(self, command: Command, frozen: set[int]) -> set[int]:
        children = defaultdict(list)
        for process in await self.running():
            children[process.parent].append(process)
        waiting = await self._waiting_sockets()
        doomed, parents = set(), list(frozen)
        while parents:
            for child in children.pop(parents.pop(), ()):
                if child.pid not in frozen and not await self._is_service(child, command, waiting):
                    doomed.add(child.pid)
                    parents.append(child.pid)
        return doomed

    async def _is_service(self, process: Process, command: Command, waiting: set[str]) -> bool:
        if process.ignores(_HUP) and not process.ignores(_TERM):  # as under nohup
            return True
        try:
            descriptors = await self._files.tree(f"/proc/{process.pid}/fd", 1, uid=process.uid, gid=process.gid)
        except OSError:  # A process that dropped privileges by itself cannot be looked into; services do that.
            return process.uid != command.identity.uid
        return any(entry.link_target in waiting for entry in descriptors.values())

    async def _waiting_sockets(self) -> set[str]:
        sockets = set()
        for table, (column, mark, inode) in _WAITING_SOCKETS.items():
            rows = (line.split() for line in (await self._read(f"/proc/net/{table}")).splitlines())
            sockets |= {f"socket:[{row[inode]}]" for row in rows if len(row) > inode and row[column] == mark}
        return sockets

    async def _describe(self, pid: int) -> Process | None:
        lines = (await self._read(f"/proc/{pid}/status")).split("\n")
        status = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
        if "SigIgn" not in status or (status["State"][0] == "Z" and status["Threads"] == ["1"]):
            return None
        parent, uid, gid = (int(status[name][0]) for name in ("PPid", "Uid", "Gid"))
        return Process(pid, parent, uid, gid, int(status["SigIgn"][0], 16))

    async def _read(self, path: str) -> str:
        try:
            return (await self._files.read(path)).decode(errors="replace")
        except OSError:  # It has just ended.
            return ""
