"""Telling a command's foreground, which a timeout ends, from the work that it put in the background.

Harbor stops nothing inside the container on a timeout, so the tests may rely on any job that the agent started.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

_HUP, _QUIT, _TERM = 1, 3, 15


class Process(NamedTuple):
    """What /proc/PID/status says of a live process."""

    pid: int
    parent: int
    group: int
    name: str
    uid: int
    gid: int
    ignored_signals: int

    def ignores(self, signal: int) -> bool:
        return bool(self.ignored_signals >> (signal - 1) & 1)


class ProcessTree:
    """A sandbox's processes at one moment, with what each has open, as seen from one command."""

    def __init__(
        self,
        running: Sequence[Process],
        files: Mapping[int, Mapping[str, str] | None],
        listening: set[str],
        command_pid: int,
        command_uid: int,
    ) -> None:
        self._by_pid = {process.pid: process for process in running}
        self._children: dict[int, list[Process]] = defaultdict(list)
        for process in sorted(running):
            self._children[process.parent].append(process)
        self._files = files
        self._listening = listening
        self._command_pid = command_pid
        self._command_uid = command_uid

    def foreground_below(self, frozen: set[int]) -> set[int]:
        found: set[int] = set()
        parents = [self._by_pid[pid] for pid in frozen if pid in self._by_pid]
        while parents:
            for child in self._foreground_children(parents.pop()):
                if child.pid not in frozen and child.pid not in found:
                    found.add(child.pid)
                    parents.append(child)
        return found

    def readers_for_survivors(self, frozen: set[int]) -> set[int]:
        """In `server | tee log`, the server would die of its next line of output without tee."""
        writers = [pid for pid in self._by_pid if pid not in frozen]
        candidates = frozen - self._ancestors(writers) - {self._command_pid}
        needed: set[int] = set()
        while writers:
            pipes = {pipe for pid in writers for pipe in self._pipes(pid, "1", "2")}
            writers = [pid for pid in candidates - needed if self._pipes(pid, "0") & pipes]
            needed.update(writers)
        return needed

    def _foreground_children(self, parent: Process) -> list[Process]:
        children = self._children[parent.pid]
        if not parent.ignores(_TERM):  # One that shields itself from being stopped gets no benefit of the doubt.
            children = self._last_pipeline(children)
        return [child for child in children if not (_is_detached(child, parent) or self._is_server(child))]

    def _last_pipeline(self, children: list[Process]) -> list[Process]:
        """A parent that went on to start a later child is not waiting for the earlier ones."""
        pipeline = children[-1:]
        for child in reversed(children[:-1]):
            if self._pipes(child.pid, "1") & self._pipes(pipeline[-1].pid, "0"):
                pipeline.append(child)
        return pipeline

    def _is_server(self, process: Process) -> bool:
        files = self._files[process.pid]
        if files is None:  # A process that dropped privileges by itself cannot be looked into; servers do that.
            return process.uid != self._command_uid
        return not self._listening.isdisjoint(files.values())

    def _pipes(self, pid: int, *descriptors: str) -> set[str]:
        files = self._files.get(pid) or {}
        return {files[each] for each in descriptors if files.get(each, "").startswith("pipe:")}

    def _ancestors(self, pids: Iterable[int]) -> set[int]:
        found: set[int] = set()
        for pid in pids:
            while pid in self._by_pid and self._by_pid[pid].parent not in found:
                pid = self._by_pid[pid].parent
                found.add(pid)
        return found


def _is_detached(process: Process, parent: Process) -> bool:
    if process.ignores(_TERM):  # Then its ignoring other signals says nothing.
        return False
    under_nohup = process.ignores(_HUP)
    # A script's shell starts such a job with SIGINT and SIGQUIT ignored. Many programs then handle SIGINT.
    after_ampersand = process.ignores(_QUIT)
    in_own_group = process.group != parent.group and process.name != "timeout"  # setsid, or a shell's job control
    return under_nohup or after_ampersand or in_own_group
