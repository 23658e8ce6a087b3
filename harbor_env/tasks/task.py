"""The one model of a task, whatever format it was read from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from harbor_env.tasks.config import AgentConfig, Artifact, Healthcheck, TaskConfig, VerifierConfig
from harbor_env.tasks.paths import TESTS

if TYPE_CHECKING:
    from harbor_env.formats.benchflow.package import Package


@dataclass(frozen=True)
class Step:
    """One instruction and its grading. The task's own settings are already merged in."""

    instruction: str
    agent: AgentConfig
    verifier: VerifierConfig
    name: str | None = None  # None in a task without [[steps]]
    tests: tuple[Path, ...] = ()  # laid over one another, in order
    tests_place: str = TESTS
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
    raw_config: dict[str, Any]  # task.toml exactly as written, or what task.md has of its keys
    steps: tuple[Step, ...]
    package: "Package | None" = None  # only for a BenchFlow package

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

    def without_effect(self) -> list[str]:
        if self.package:
            return list(self.package.without_effect)
        return [f"the unknown key {key}" for key in self.config.unknown_keys()]

    def config_for_agent(self) -> dict[str, Any]:
        """The configuration without what could give the answer away, which unknown keys might too."""
        shown = ("version", "schema_version", "environment", "agent")
        return {key: value for key, value in self.raw_config.items() if key in shown}
