"""Saving a step's logs on the host, in Harbor's layout."""

from pathlib import Path

from harbor_env.sandboxes import Sandbox
from harbor_env.sandboxes.download import Download
from harbor_env.trial.environment import LOG_FOLDERS
from harbor_env.trial.result import StepResult


async def save_logs(sandbox: Sandbox, step: StepResult, trial_dir: Path, download: Download) -> None:
    folder = trial_dir if step.name is None else trial_dir / "steps" / step.name
    for name, output in (("stdout", step.agent_stdout), ("stderr", step.agent_stderr)):
        if output:
            (folder / "agent").mkdir(parents=True, exist_ok=True)
            (folder / "agent" / f"{name}.txt").write_text(output, encoding="utf-8")
    for source in LOG_FOLDERS:
        await download.copy(sandbox.files, source, folder / source.removeprefix("/logs/"))
