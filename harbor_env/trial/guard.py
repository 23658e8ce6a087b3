"""Undoing what the agent did to the verifier's own places, and saying so."""

import reprlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from harbor_env.errors import TamperingError
from harbor_env.sandboxes import Sandbox
from harbor_env.sandboxes.files import Entry
from harbor_env.tasks import Step
from harbor_env.tasks.files import walk
from harbor_env.tasks.places import REWARD_FILES, TESTS, VERIFIER_LOGS
from harbor_env.trial.watch import Watch

_MAX_KEPT_BYTES = 64 << 20
_MOST_FINDINGS = 20
# An honest agent that runs the image's tests leaves these. They are removed, but prove nothing.
_CACHES = frozenset({"__pycache__", ".pytest_cache"})


class Guard:
    def __init__(self, sandbox: Sandbox, tests_place: str, findings: list[str]) -> None:
        self._findings = findings
        self._processes = sandbox.processes
        self._not_the_agents: set[int] | None = None
        self._files = sandbox.files
        # A task that has the agent work in /tests expects it to write there.
        tests = [
            each for each in sorted({TESTS, tests_place}) if not PurePosixPath(sandbox.workdir).is_relative_to(each)
        ]
        self._places = [VERIFIER_LOGS, *tests]
        self._before: dict[str, Entry] = {}
        self._contents: dict[str, bytes] = {}

    async def remember(self) -> None:
        """Call this just before the agent starts."""
        self._before, self._contents = await self._survey(), {}
        if self._not_the_agents is None:  # Once, since what an earlier step left running is the agent's still.
            self._not_the_agents = await self._processes.ids()
        allowance = _MAX_KEPT_BYTES
        for path, entry in sorted(self._before.items(), key=lambda item: item[1].size):
            if entry.is_file and entry.size <= allowance:
                allowance -= entry.size
                self._contents[path] = await self._files.read_part(path, 0, entry.size)

    async def restore(self, step: Step) -> Watch | None:
        """Put the verifier's places back as they were. Returns a watch if the agent left processes running."""
        found: list[str] = []
        replaced_anyway = {
            f"{step.tests_place}/{path}" for folder in step.tests if folder.is_dir() for path, _ in walk(folder)
        }
        left_running = await self._processes.ids() - (self._not_the_agents or set())
        try:
            await self._restore(found, replaced_anyway)
        except OSError as error:
            raise TamperingError(f"The agent left the verifier's folders beyond repair: {error}") from error
        finally:
            self._findings += found[:_MOST_FINDINGS]
        planted = any(finding.endswith(REWARD_FILES) for finding in found)
        return Watch(self._files, self._places, suspicious=planted) if left_running else None

    async def first_surprise(self, step: Step, uploaded: Mapping[str, Path], seen: Mapping[str, Entry]) -> str | None:
        """A file that is not as the upload left it. `seen` holds neither folders nor `__pycache__`."""
        # The tests' folder is emptied for a named step, and old reward files may be removed.
        shipped = [path for path, entry in self._before.items() if not (entry.is_folder or path.startswith("/logs"))]
        # Where the image has a link on the way, a file is seen under another name or not at all.
        detoured = {path: entry for path in uploaded if path not in seen and (entry := await self._files.status(path))}
        renamed = {entry._replace(path="") for entry in detoured.values()}
        for path in sorted({*seen, *uploaded, *(shipped if step.name is None else ())}):
            parents = [str(each) for each in PurePosixPath(path).parents]
            if "__pycache__" in path or not {path, *parents} & {*self._places} or uploaded.keys() & parents:
                continue
            if path in uploaded:
                expected = await self._is_copy(path, uploaded[path], seen.get(path) or detoured.get(path))
            elif path in seen and seen[path]._replace(path="") in renamed:
                expected = True
            else:
                expected = path in self._before and await self._is_intact(path, self._before[path], seen.get(path))
            if not expected:
                return path
        return None

    async def _is_copy(self, path: str, source: Path, entry: Entry | None) -> bool:
        if source.is_symlink():
            return entry is not None and entry.link_target == str(source.readlink())
        if not (entry and entry.is_file and entry.size == source.stat().st_size):
            return False
        with source.open("rb") as file:
            return all([chunk == file.read(len(chunk)) async for chunk in self._files.chunks(path, 0, entry.size)])

    async def _restore(self, found: list[str], to_be_replaced: set[str]) -> None:
        after = await self._survey()
        tests = self._places[1:]
        added = {path for path in after if path not in self._before}
        for path in sorted(added):
            parent = str(PurePosixPath(path).parent)
            if parent not in added:
                await self._files.remove(path)
            # An empty /tests is harmless, so it is what the folder holds that is reported.
            if (parent not in added or parent in tests) and not (path in tests and after[path].is_folder):
                self._note(found, "added", path)
        for path, entry in self._before.items():
            if not await self._is_intact(path, entry, after.get(path)):
                self._note(found, "changed" if path in after else "removed", path)
                if path not in to_be_replaced:
                    await self._put_back(path, entry)

    async def _survey(self) -> dict[str, Entry]:
        entries = {"/logs": logs} if (logs := await self._files.status("/logs")) else {}
        for place in self._places:
            if place == VERIFIER_LOGS and not (logs and logs.is_folder):
                continue
            entries |= {f"{place}/{path}".rstrip("/"): each for path, each in (await self._files.tree(place)).items()}
        return entries

    async def _is_intact(self, path: str, before: Entry, after: Entry | None) -> bool:
        if after is None or (before.mode, before.link_target) != (after.mode, after.link_target):
            return False
        if not before.is_file or before.changed_ns == after.changed_ns:
            return True
        return before.size == after.size and self._contents.get(path) == await self._files.read_part(
            path, 0, after.size
        )

    async def _put_back(self, path: str, entry: Entry) -> None:
        mode = entry.mode & 0o7777
        if entry.is_folder:
            await self._files.ensure_real_folder(path, mode)
            await self._files.chmod(path, mode)
        elif entry.is_link:
            await self._files.make_link(path, entry.link_target)
        elif path in self._contents:
            await self._files.write(path, self._contents[path], mode, entry.modified)
        else:
            raise OSError(f"{path} was too large to keep a copy of")

    @staticmethod
    def _note(found: list[str], verb: str, path: str) -> None:
        if _CACHES.isdisjoint(path.split("/")):
            found.append(f"{verb} {path if path.isprintable() and len(path) < 200 else reprlib.repr(path)}")
