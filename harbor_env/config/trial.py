"""What the caller decides about a trial."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator

from harbor_env.scoring.rules import DEFAULT_RULES, PACKAGE_RULES, Rules, get_rules
from harbor_env.sources.git import without_credentials
from harbor_env.tasks import Task
from harbor_env.tasks.config import AgentConfig, Variables, VerifierConfig

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


NamedRules = Annotated[Rules, PlainValidator(get_rules), PlainSerializer(lambda rules: rules.name, return_type=str)]


def _storable_url(url: str) -> str:
    if not url.startswith(("http://", "https://")):
        raise ValueError("it must start with http:// or https://")
    if url != without_credentials(url):
        raise ValueError("it holds a password, which would be stored. Name a variable in helper_api_key_env")
    return url


StorableUrl = Annotated[str, AfterValidator(_storable_url)]


class RetryPolicy(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    max_retries: int = Field(2, ge=0)
    first_delay_sec: float = Field(1.0, ge=0)
    longest_delay_sec: float = Field(30.0, ge=0)
    backoff: float = Field(2.0, ge=1)


class TrialConfig(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    rules: NamedRules = get_rules(DEFAULT_RULES)
    guard: bool = True
    controls: bool = True
    verify: bool = True
    reward_key: str | None = None
    force_build: bool = False
    default_image: str | None = None  # for a task that defines no environment
    timeout_multiplier: Positive = 1.0
    max_processes: Annotated[int, Field(gt=0)] | None = 8192
    agent_workdir: str | None = None
    agent_env: Variables = Field(default_factory=dict)
    allow_env: Annotated[frozenset[str], PlainSerializer(sorted, return_type=list[str])] = frozenset()
    secrets: dict[str, str] = Field(default_factory=dict, exclude=True, repr=False)  # masked, as allow_env's values are
    instruction_path: str | None = None  # of one more copy, named in ROLLOUT_TASK_INSTRUCTION
    preserve: Literal["never", "always", "on_failure"] = "never"
    max_verifier_timeout_sec: Positive | None = None
    allow_host_access: bool = False
    retry: RetryPolicy = RetryPolicy()
    # For BenchFlow packages: where judges, simulated users and other roles are asked, and whom the policy plays.
    helper_base_url: StorableUrl | None = None
    helper_api_key_env: str | None = None
    helper_model: str | None = None
    policy_roles: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    # These replace the task's own values.
    agent_timeout_sec: Positive | None = None
    install_timeout_sec: Positive | None = None
    verifier_timeout_sec: Positive | None = None
    cpus: Positive | None = None
    gpus: Annotated[int, Field(ge=0)] | None = None
    memory_mb: Annotated[int, Field(gt=0)] | None = None
    storage_mb: Annotated[int, Field(gt=0)] | None = None

    def for_task(self, task: Task) -> Self:
        """`rules` is for tasks in the split layout. A package has BenchFlow's."""
        return self.model_copy(update={"rules": get_rules(PACKAGE_RULES)}) if task.package else self

    def scaled(self, seconds: float | None) -> float | None:
        return None if seconds is None else seconds * self.timeout_multiplier

    def time_for_agent(self, agent: AgentConfig) -> float | None:
        return self.scaled(_first(self.agent_timeout_sec, agent.timeout_sec, self.rules.agent_timeout_sec))

    def time_for_install(self, agent: AgentConfig) -> float | None:
        return self.scaled(_first(self.install_timeout_sec, agent.install_timeout_sec, self.rules.install_timeout_sec))

    def time_for_tests(self, verifier: VerifierConfig) -> float | None:
        seconds = self.verifier_timeout_sec or verifier.timeout_sec
        return self.scaled(min(seconds, self.max_verifier_timeout_sec or seconds))


def _first(*choices: float | None) -> float | None:
    return next((choice for choice in choices if choice is not None), None)
