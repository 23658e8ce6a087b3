"""Controls: a task's tests in a fresh sandbox that the policy has never touched, and the memory of what they gave."""

import asyncio
import contextlib
import hashlib
import json
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel

from harbor_env.config.trial import RETRY_OPTIONS, TrialConfig
from harbor_env.sandboxes.images.context import context_digest
from harbor_env.sandboxes.lifetime import cache_dir, machine_wide_lock
from harbor_env.tasks import Task
from harbor_env.tasks.files import sha256
from harbor_env.tasks.variables import host_variables
from harbor_env.trial.grading.download_signs import Signs
from harbor_env.trial.hooks import Hooks
from harbor_env.trial.result import TrialResult

ControlAgent = Literal["nop", "oracle"]
RunControl = Callable[[Task, ControlAgent, TrialConfig, Hooks], Awaitable[TrialResult]]

# The oracle is not held to the policy's limits, and the rest changes no outcome.
_NOT_FOR_A_CONTROL = {
    "agent", "run_command", "install", "agent_timeout_sec", "agent_workdir", "max_turns", "max_total_completion_tokens",
    "agent_kwargs", "agent_timeout_multiplier", "max_agent_timeout_sec", "logs_dir", "preserve",
    "cache_limit_gb", "tokenizer", "context_length", "forward_fields",
}  # fmt: skip
_REMEMBERED_SEC = 3600  # Tests may depend on the world outside, which changes.


class Control(BaseModel):
    """What one control showed of one step."""

    started: float
    ended: float
    broke_down: bool  # through the infrastructure, so it shows nothing
    reward: float | None
    signs: Signs = Signs()
    tests_wrote_json: bool = False
    left_running: bool = False
    fault: str = ""

    @classmethod
    def of(cls, result: TrialResult, steps: int, started: float) -> Self:
        broke_down = any(fault.external for fault in result.faults)
        control = cls(started=started, ended=time.time(), broke_down=broke_down, reward=None)
        if result.primary_fault:
            control.fault = f"{result.primary_fault.type}: {result.primary_fault.message[:300]}"
        if len(result.steps) == steps:
            step = result.steps[-1]
            control.signs = step.signs
            control.tests_wrote_json, control.left_running = step.has_reward_json, step.left_running
            if step.graded and not result.why_no_reward:
                control.reward = result.reward
        return control

    def may_be_passing(self, harmless: set[str]) -> bool:
        return self.broke_down or (self.reward is None and not harmless.issuperset(self.signs.lines))


class LikeTheRollout(Hooks):
    """Gives a control the image that its rollout had, and a trajectory if that had one."""

    is_control = True

    def __init__(self, image: str | None, *, had_trajectory: bool) -> None:
        self._image = image
        self.needs_trajectory = had_trajectory

    async def choose_image(self, of_the_task: Callable[[], str | None]) -> str | None:
        return self._image


class Controls:
    """The controls for one step of one task. Every process on the machine shares what they showed."""

    def __init__(
        self, task: Task, steps: int, settings: TrialConfig, circumstances: str, hooks: Hooks, run: RunControl
    ) -> None:
        """`circumstances` is whatever else could change the outcome, such as the image and the kind of sandbox."""
        # No gate may keep a control from the step in question, and only that step's reward counts.
        self._task = replace(
            task,
            steps=tuple(replace(step, min_reward=None) for step in task.steps[:steps]),
            config=task.config.model_copy(update={"multi_step_reward_strategy": "final"}),
        )
        variables = {name: host_variables().get(name) for name in sorted(settings.allow_env)}
        defaults = {name: TrialConfig.model_fields[name].default for name in _NOT_FOR_A_CONTROL}
        self._settings = settings.model_copy(update=defaults | {"controls": False})
        described = self._settings.model_dump_json(exclude={*RETRY_OPTIONS, "test_cache_hours"})
        overlays = [path.read_bytes() for path in settings.extra_docker_compose]
        self._circumstances = repr((steps, described, variables, overlays, circumstances, hooks.needs_trajectory))
        self._hooks = hooks
        self._run = run
        self._folder: Path | None = None
        self.asked: list[ControlAgent] = []
        self.ran_any = False

    @property
    def agents(self) -> list[ControlAgent]:
        has_oracle = all(step.solution and (step.solution / "solve.sh").is_file() for step in self._task.steps)
        return ["nop", "oracle"] if has_oracle else ["nop"]

    async def get(self, agent: ControlAgent, started_after: float = 0.0) -> Control:
        """A remembered control serves, if it started late enough. Rollouts that ask together share one."""
        asked_at, path = time.time(), await self._file(agent)
        if agent not in self.asked:
            self.asked.append(agent)
        async with machine_wide_lock(str(path)):
            with contextlib.suppress(OSError, ValueError):
                known = Control.model_validate_json(path.read_bytes())
                good_for = 0 if known.may_be_passing(await self.harmless_signs()) else _REMEMBERED_SEC
                if known.started >= started_after and asked_at <= known.ended + good_for:
                    return known
            started, self.ran_any = time.time(), True
            result = await self._run(self._task, agent, self._settings, self._hooks)
            control = Control.of(result, len(self._task.steps), started)
            _store(path, control.model_dump_json())
            return control

    async def harmless_signs(self) -> set[str]:
        """Those that controls have printed while the task could be solved."""
        path = await self._file("harmless")
        with contextlib.suppress(OSError, ValueError):
            if time.time() < path.stat().st_mtime + _REMEMBERED_SEC:
                return set(json.loads(path.read_bytes()))
        return set()

    async def note_harmless(self, signs: Signs) -> None:
        _store(await self._file("harmless"), json.dumps(sorted({*await self.harmless_signs(), *signs.lines})))

    async def _file(self, name: str) -> Path:
        if self._folder is None:
            content = await asyncio.to_thread(_content_of, self._task)
            key = hashlib.sha256(f"{content} {self._circumstances}".encode(errors="replace")).hexdigest()[:32]
            self._folder = cache_dir() / "controls" / key
        return self._folder / f"{name}.json"


def _content_of(task: Task) -> list[str]:
    """Not of the task's whole folder, where a job may be writing its results."""
    if task.directory is None:
        return []
    digests = [context_digest(folder) if folder and folder.is_dir() else "" for folder in task.folders()]
    files = [task.directory / name for name in ("task.toml", "task.md")]
    return [repr(task.config), *digests, *(sha256(path) for path in files if path.is_file())]


def _store(path: Path, text: str) -> None:
    with contextlib.suppress(OSError):  # The verdict holds for this rollout even if it cannot be kept.
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
