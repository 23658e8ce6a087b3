"""What a task format is. It lives here because a trial calls on it; the formats themselves are in formats/."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from harbor_env import plugins
from harbor_env.errors import UnsupportedFeatureError
from harbor_env.tasks import Step, Task

if TYPE_CHECKING:
    from harbor_env.sandboxes import Sandbox
    from harbor_env.scoring import Rewards
    from harbor_env.trial.step_driver import StepDriver, TrialParts


class Problem(NamedTuple):
    """One finding of `harbor-env check`."""

    severity: Literal["error", "warning"]
    code: str
    message: str


class TaskFormat(ABC):
    """A way of writing a task as a folder. Only `detect` and `load` must be defined.

    One instance serves every task and every rollout at once, so keep nothing of a rollout on it.
    """

    rules: str | None = None
    """The rules that its tasks are always scored by, if not the caller's."""

    @abstractmethod
    def detect(self, directory: Path) -> bool:
        """Whether the folder holds a task of this format. It is asked of every folder, so it must be quick."""

    @abstractmethod
    def load(self, directory: Path) -> Task:
        """Read the task, most easily with `Task.create`. Raise `TaskError` for one that is broken."""

    def refusals(self, task: Task) -> Sequence[str]:
        """What the task asks for that cannot be honoured. Any of it refuses the task before a sandbox starts."""
        return ()

    def check(self, task: Task) -> Iterable[Problem]:
        """Further findings for `harbor-env check`."""
        return ()

    def prompts(self, task: Task, step: Step) -> Sequence[str]:
        """The agent is run once with each of these, in one sandbox, and then the step is graded."""
        return [step.instruction]

    async def grade(self, task: Task, step: Step, sandbox: "Sandbox") -> "Rewards":
        """Define this to grade by code of your own, in place of tests/test.sh."""
        raise NotImplementedError

    # The rest is for the formats that come with harbor-env, and may change.

    def resembles(self, directory: Path) -> bool:
        """Whether the folder is meant as such a task, so that a broken one is reported and not skipped."""
        return False

    def adopt(self, task: Task) -> Task:
        """Another format's task as this one reads it, for rules that belong to this format."""
        raise UnsupportedFeatureError(f"{task.name} is in the format {task.format}, which these rules cannot score.")

    def runs_in_sandbox(self, task: Task) -> bool:
        """Whether the task's own code grades it there."""
        return type(self).grade is TaskFormat.grade

    def needs_test_script(self, task: Task) -> bool:
        return self.runs_in_sandbox(task)

    def parts_read(self, directory: Path) -> tuple[list[str], list[str]]:
        """The text files and the folders that a job's checksum covers."""
        return [], ["."]

    def step_driver(self, parts: "TrialParts") -> "StepDriver":
        from harbor_env.trial.step_driver import StepDriver

        return StepDriver(parts)


@functools.cache
def get_format(name: str) -> TaskFormat:
    return plugins.load("formats", name, TaskFormat)()  # type: ignore[type-abstract]
