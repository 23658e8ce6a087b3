"""What the caller decides about a trial."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, InstanceOf

from harbor_env.scoring.rules import DEFAULT_RULES, Rules, get_rules
from harbor_env.tasks.config import Variables

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class TrialSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    rules: Annotated[InstanceOf[Rules], BeforeValidator(get_rules)] = get_rules(DEFAULT_RULES)
    guard: bool = True
    verify: bool = True
    upload_solution: bool = True
    reward_key: str | None = None
    force_build: bool = False
    default_image: str | None = None  # for a task that defines no environment
    timeout_multiplier: Positive = 1.0
    install_timeout_sec: Positive = 900.0
    max_processes: Annotated[int, Field(gt=0)] | None = 8192
    agent_workdir: str | None = None
    agent_env: Variables = Field(default_factory=dict)
    allow_env: frozenset[str] = frozenset()
    # These replace the task's own values.
    agent_timeout_sec: Positive | None = None
    cpus: Positive | None = None
    memory_mb: Annotated[int, Field(gt=0)] | None = None
    storage_mb: Annotated[int, Field(gt=0)] | None = None

    def scaled(self, seconds: float | None) -> float | None:
        return None if seconds is None else seconds * self.timeout_multiplier
