"""The reader of Harbor's layout: task.toml, instruction.md, environment/, tests/, solution/ and steps/."""

import os
import re
from itertools import dropwhile
from pathlib import Path
from typing import Any

import tomli
from pydantic import ValidationError

from harbor_env.errors import TaskError, describe_invalid
from harbor_env.tasks.config import NetworkSection, StepConfig, TaskConfig
from harbor_env.tasks.task import Step, Task
from harbor_env.tasks.text_files import read_text, require_inside
from harbor_env.trial.task_format import TaskFormat

_CANARY_COMMENT = re.compile(r"#.*canary.*|<!--.*canary.*-->", re.IGNORECASE)
_SIGNS = ("instruction.md", "environment/Dockerfile", "tests/test.sh", "solution/solve.sh")


class HarborFormat(TaskFormat):
    """A folder with a task.toml and an instruction.md."""

    def detect(self, directory: Path) -> bool:
        # Strings and os.path: pathlib would take a third of the time to load a large dataset.
        return os.path.lexists(f"{directory}/task.toml")

    def resembles(self, directory: Path) -> bool:
        return any(os.path.lexists(f"{directory}/{sign}") for sign in _SIGNS)

    def load(self, directory: Path) -> Task:
        return read_harbor_task(directory)

    def parts_read(self, directory: Path) -> tuple[list[str], list[str]]:
        """Not the whole folder, where a README or the job itself may change."""
        return ["task.toml", "instruction.md"], ["environment", "tests", "solution", "steps"]


def read_harbor_task(directory: Path) -> Task:
    path = directory / "task.toml"
    raw_config = read_toml(path)
    try:
        config = TaskConfig.model_validate(raw_config)
    except ValidationError as error:
        raise TaskError(f"{path}: {describe_invalid(error)}.") from None
    steps = [_read_step(directory, config, step) for step in config.steps] or [_read_only_step(directory, config)]
    return Task(directory.name, directory, config, raw_config, tuple(steps))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomli.loads(read_text(path, inside=path.parent))
    except (tomli.TOMLDecodeError, RecursionError) as error:
        raise TaskError(f"{path}: {error}.") from None


def strip_canary(instruction: str) -> str:
    """Drop the canary comments at the very top, and the blank lines after them."""
    lines = dropwhile(lambda line: _CANARY_COMMENT.fullmatch(line.strip()), instruction.split("\n"))
    return "\n".join(dropwhile(lambda line: not line.strip(), lines))


def _read_only_step(directory: Path, config: TaskConfig) -> Step:
    return Step(
        instruction=strip_canary(read_text(directory / "instruction.md", inside=directory)),
        agent=config.agent,
        verifier=config.verifier,
        tests=(directory / "tests",),
        solution=directory / "solution",
        artifacts=config.artifacts,
    )


def _read_step(directory: Path, config: TaskConfig, step: StepConfig) -> Step:
    folder = directory / "steps" / step.name
    require_inside(folder, directory)
    verifier = _own_settings(step.verifier)  # As in Harbor, its timeout defaults to 600 s and not to the task's.
    verifier["env"] = config.verifier.env | step.verifier.env
    verifier["collect"] = config.verifier.collect + step.verifier.collect
    if step.verifier.is_separate:
        verifier["environment_mode"] = "separate"
    return Step(
        name=step.name,
        instruction=strip_canary(read_text(folder / "instruction.md", inside=directory)),
        agent=config.agent.model_copy(update=_own_settings(step.agent)),
        verifier=config.verifier.model_copy(update=verifier),
        tests=(directory / "tests", folder / "tests"),
        solution=(folder if (folder / "solution").exists() else directory) / "solution",
        workdir_files=folder / "workdir",
        healthcheck=step.healthcheck,
        min_reward=step.min_reward,
        artifacts=config.artifacts + step.artifacts,
    )


def _own_settings(section: NetworkSection) -> dict[str, Any]:
    own = {key: value for key, value in section if value is not None}
    if section.network_mode:
        own["allowed_hosts"] = section.allowed_hosts
    return own
