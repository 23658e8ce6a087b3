"""The one model of a task, whatever format it was read from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from harbor_env.tasks.config import AgentConfig, Artifact, Healthcheck, TaskConfig, VerifierConfig


@dataclass(frozen=True)
class Step:
    """One instruction and its grading. The task's own settings are already merged in."""

    instruction: str
    agent: AgentConfig
    verifier: VerifierConfig
    name: str | None = None  # None in a task without [[steps]]
    tests: tuple[Path, ...] = ()  # laid over one another, in order
    solution: Path | None = None
    workdir_files: Path | None = None
    healthcheck: Healthcheck | None = None
    min_reward: float | dict[str, float] | None = None
    artifacts: tuple[Artifact, ...] = ()


@dataclass(frozen=True)
class Task:
    name: str
    directory: Path | None  # None for a bare prompt
    config: TaskConfig
    raw_config: dict[str, Any]  # exactly as written
    steps: tuple[Step, ...]

    @classmethod
    def of_prompt(cls, name: str, instruction: str) -> Self:
        config = TaskConfig()
        return cls(name, None, config, {}, (Step(instruction, config.agent, config.verifier),))

    def with_instruction(self, instruction: str) -> Self:
        return replace(self, steps=(replace(self.steps[0], instruction=instruction), *self.steps[1:]))

    @property
    def instruction(self) -> str:
        return self.steps[0].instruction

    @property
    def environment_dir(self) -> Path | None:
        return self.directory / "environment" if self.directory else None

    def config_for_agent(self) -> dict[str, Any]:
        """The configuration without what could give the answer away, which unknown keys might too."""
        shown = ("version", "schema_version", "environment", "agent")
        return {key: value for key, value in self.raw_config.items() if key in shown}
