"""Saving a trial's logs and artifacts on the host, in Harbor's layout."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from harbor_env.sandboxes import Sandbox
from harbor_env.sandboxes.download import Download
from harbor_env.tasks.files import walk
from harbor_env.trial.artifacts import Collected
from harbor_env.trial.places import ARTIFACTS
from harbor_env.trial.redaction import Redactor
from harbor_env.trial.result import StepResult


class Logs:
    """Nothing here fails a trial: what cannot be saved is noted in `left_out`."""

    def __init__(self, trial_dir: Path | None, redactor: Redactor) -> None:
        self.trial_dir = trial_dir
        self._redactor = redactor
        self._download = Download()
        self.left_out = self._download.left_out

    def folder(self, step: StepResult) -> Path:
        assert self.trial_dir
        return self.trial_dir if step.name is None else self.trial_dir / "steps" / step.name

    async def save_folder(self, sandbox: Sandbox, source: str, step: StepResult) -> None:
        if self.trial_dir:
            target = self.folder(step) / source.removeprefix("/logs/")
            await self._download.copy(sandbox.files, source, target)
            self._redactor.scrub_folder(target)

    def save_text(self, step: StepResult, name: str, text: str) -> None:
        if self.trial_dir and text:
            try:
                (path := self.folder(step) / name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self._redactor.scrub(text).encode(errors="replace"))
            except OSError as error:
                self.left_out.append(f"{name}: {error.strerror}")

    def save_artifacts(self, step: StepResult, collected: Sequence[Collected]) -> None:
        if not self.trial_dir:
            return
        folder, manifest = self.folder(step) / "artifacts", []
        for each in collected:
            is_the_usual = each.source == ARTIFACTS and not each.artifact.destination
            target = folder if is_the_usual else folder / each.saved_as
            kind = "directory" if each.copy and each.copy.is_dir() else "file"
            saved = each.copy is not None and self._copy_files(each.copy, target)
            destination = str(target.relative_to(folder.parent))
            manifest.append(
                {"source": each.source, "destination": destination, "type": kind, "status": "ok" if saved else "failed"}
            )
        self._redactor.scrub_folder(folder)
        if len(collected) > 1:
            self.save_text(step, "artifacts/manifest.json", json.dumps(manifest, indent=2))

    def _copy_files(self, source: Path, target: Path) -> bool:
        files = [(source / path, target / path) for path, _ in walk(source)] if source.is_dir() else [(source, target)]
        try:
            for origin, copy in files:
                if origin.is_symlink():
                    self.left_out.append(f"{copy.name}: a link")
                elif origin.is_file():
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy2(origin, copy)
        except OSError as error:
            self.left_out.append(f"{target.name}: {error.strerror}")
            return False
        return True
