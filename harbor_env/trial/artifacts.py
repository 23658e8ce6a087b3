"""Collect hooks and artifacts: what a task takes out of the agent's environment, for people or for its verifier."""

import fnmatch
import posixpath
import tempfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from harbor_env.sandboxes import Sandbox
from harbor_env.sandboxes.download import Download
from harbor_env.tasks import Step
from harbor_env.tasks.config import Artifact, CollectHook
from harbor_env.tasks.places import ARTIFACTS


class Collected(NamedTuple):
    artifact: Artifact
    source: str
    copy: Path | None  # None if the agent left nothing there

    @property
    def saved_as(self) -> PurePosixPath:
        parts = PurePosixPath(self.artifact.destination or self.source).parts
        return PurePosixPath(*(part for part in parts if part.strip("/") not in ("", "..")))


async def run_hooks(sandbox: Sandbox, hooks: Sequence[CollectHook], multiplier: float) -> list[str]:
    """As in Harbor, a hook that fails is only a warning."""
    warnings = []
    for hook in sorted(hooks, key=lambda hook: hook.service != "main"):
        seconds = hook.timeout_sec * multiplier
        if hook.service != "main" and sandbox.machine.sidecars:
            failure = await sandbox.machine.sidecars.exec(hook.service, hook.command, hook.user, seconds)
        else:
            run = await sandbox.exec(hook.command, user=hook.user, timeout=seconds)
            failure = f"exited with status {run.exit_code}. {run.last_words(300)}" if run.exit_code else None
        warnings += [f"The collect hook `{hook.command}` {failure}"] if failure else []
    return warnings


async def collect(sandbox: Sandbox, step: Step, staging: Path, download: Download) -> list[Collected]:
    """Each artifact gets a folder of its own, so that none can be written through another's links."""
    listed = any(posixpath.normpath(artifact.source) == ARTIFACTS for artifact in step.artifacts)
    collected = []
    for index, artifact in enumerate([*([] if listed else [Artifact(source=ARTIFACTS)]), *step.artifacts]):
        source, copy = posixpath.normpath(sandbox.absolute(artifact.source)), staging / str(index)

        def skip(path: str, patterns: Sequence[str] = artifact.exclude) -> bool:
            return _is_excluded(path, patterns)

        if artifact.service not in (None, "main") and sandbox.machine.sidecars:
            with tempfile.TemporaryFile() as archive:
                try:
                    if await sandbox.machine.sidecars.archive(artifact.service, source, archive, download.allowance):
                        download.unpack(archive, source, copy, skip)
                except OSError as error:
                    download.left_out.append(f"{source}: {error}")
        else:
            try:
                entry = await sandbox.files.status(source)
            except OSError:  # such as a loop of links, which the copy reports
                entry = None
            followed = f"{source}/." if entry and entry.is_link else source  # to a folder, as Harbor does
            await download.copy(sandbox.files, followed, copy, skip)
        collected.append(Collected(artifact, source, copy if copy.exists() else None))
    return collected


async def deliver(sandbox: Sandbox, collected: Sequence[Collected]) -> None:
    """Into a separate verifier, each at the path it came from."""
    for _, source, copy in collected:
        if copy and copy.is_dir():
            await sandbox.files.reset_folder(source, 0o777)
        elif copy:
            await sandbox.files.make_folder(posixpath.dirname(source), 0o777)
        if copy:
            await sandbox.files.upload(copy, source)


def _is_excluded(path: str, patterns: Sequence[str]) -> bool:
    """As `tar --exclude` has it: a pattern may match from any folder down, and takes what is below along."""
    parts = [".", *path.split("/")]
    runs = (
        "/".join(parts[start:end]) for start in range(len(parts)) for end in range(max(start + 1, 2), len(parts) + 1)
    )
    return bool(path and patterns) and any(
        fnmatch.fnmatchcase(run, each.rstrip("/")) for run in runs for each in patterns
    )
