"""What the caller decides about a trial."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator

from harbor_env.scoring.rules import DEFAULT_RULES, Rules, get_rules
from harbor_env.tasks.config import Variables

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


NamedRules = Annotated[Rules, PlainValidator(get_rules), PlainSerializer(lambda rules: rules.name, return_type=str)]


class RetryPolicy(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    max_retries: int = Field(2, ge=0)
    first_delay_sec: float = Field(1.0, ge=0)
    longest_delay_sec: float = Field(30.0, ge=0)
    backoff: float = Field(2.0, ge=1)


class TrialSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    rules: NamedRules = get_rules(DEFAULT_RULES)
    guard: bool = True
    verify: bool = True
    reward_key: str | None = None
    force_build: bool = False
    default_image: str | None = None  # for a task that defines no environment
    timeout_multiplier: Positive = 1.0
    install_timeout_sec: Positive = 900.0
    max_processes: Annotated[int, Field(gt=0)] | None = 8192
    agent_workdir: str | None = None
    agent_env: Variables = Field(default_factory=dict)
    allow_env: Annotated[frozenset[str], PlainSerializer(sorted, return_type=list[str])] = frozenset()
    allow_host_access: bool = False
    retry: RetryPolicy = RetryPolicy()
    # These replace the task's own values.
    agent_timeout_sec: Positive | None = None
    cpus: Positive | None = None
    gpus: Annotated[int, Field(ge=0)] | None = None
    memory_mb: Annotated[int, Field(gt=0)] | None = None
    storage_mb: Annotated[int, Field(gt=0)] | None = None

    def scaled(self, seconds: float | None) -> float | None:
        return None if seconds is None else seconds * self.timeout_multiplier
