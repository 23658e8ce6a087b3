"""job.yaml and job.json, in Rollout's format with a few keys of our own."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from harbor_env.config.trial import NamedRules, Positive, RetryPolicy, StorableUrl
from harbor_env.formats.harbor import describe_invalid
from harbor_env.jobs.config import AgentConfig, Count, DatasetConfig, FolderName, JobConfig, ModelConfig, Strict
from harbor_env.jobs.file_syntax import read_document, with_numbers
from harbor_env.scoring import Metric, get_rules
from harbor_env.tasks.config import Variables
from harbor_env.trial import TrialConfig

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]  # 0 is "not set"
WholeAmount = Annotated[int, Field(ge=0)]
TaskName = Annotated[str, Field(pattern=r"^[a-zA-Z0-9][a-zA-Z0-9_.-]*$")]


class Section(Strict):
    @model_validator(mode="before")
    @classmethod
    def _empty_is_absent(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        return {key: value for key, value in fields.items() if value is not None or key not in cls.model_fields}


class Retry(Section):
    max_attempts: WholeAmount = 3
    initial_delay_ms: Amount = 1000
    max_delay_ms: Amount = 30_000
    multiplier: float = Field(2, ge=1)


class Provider(Section):
    network: str | None = None
    extra_hosts: dict[str, str] = Field(default_factory=dict)
    stand_in_image: bool = False
    ray_address: str | None = None


class Environment(Section):
    type: Literal["docker", "local", "auto"] = "auto"
    force_build: bool = False
    preserve_env: Literal["never", "always", "on_failure"] = "never"
    provider_config: Provider = Provider()
    override_cpus: Amount = 0
    override_memory_mb: WholeAmount = 0
    override_storage_mb: WholeAmount = 0


class Verifier(Section):
    override_timeout_sec: Amount = 0
    max_timeout_sec: Amount = 0
    disable: bool = False


class MetricEntry(Section):
    type: Metric


class Agent(Section):
    name: FolderName
    description: str = ""
    install: str | None = None
    execute: str | None = None
    env: Variables = Field(default_factory=dict)

    @model_validator(mode="after")
    def _can_be_honoured(self) -> Self:
        if self.name == "oracle" and (self.install or self.execute):
            raise ValueError("the name oracle is reserved, and takes neither install nor execute")
        if "ROLLOUT_TASK_INSTRUCTION" in (self.install or ""):
            raise ValueError("install runs once for each image, so it cannot read ROLLOUT_TASK_INSTRUCTION")
        return self


class Registry(Section):
    path: Path | None = None
    url: str | None = Field(None, pattern=r"^https?://")

    @model_validator(mode="after")
    def _is_in_one_place(self) -> Self:
        if (self.path is None) == (self.url is None):
            raise ValueError("give either a path or a url")
        return self


class Dataset(Section):
    path: Path | None = None
    registry: Registry | None = None
    name: str | None = None
    version: str | None = None
    tasks: tuple[TaskName, ...] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        try:
            self.as_config()
        except ValidationError as error:
            raise ValueError(describe_invalid(error)) from None
        return self

    def as_config(self) -> DatasetConfig:
        registry = self.registry and str(self.registry.url or self.registry.path)
        return DatasetConfig(path=self.path, registry=registry, name=self.name, version=self.version, tasks=self.tasks)


class Model(ModelConfig):
    sampling_args: Annotated[dict[str, Any], BeforeValidator(with_numbers)] = Field(default_factory=dict)


class JobFile(Section):
    name: FolderName | None = None
    jobs_dir: Path = Path("jobs")
    n_attempts: Count = 1
    n_concurrent_trials: Count = 4
    timeout_multiplier: Positive = 1
    retry: Retry = Retry()
    log_level: Literal["debug", "info", "warn", "warning", "error"] = "warning"
    instruction_path: str = Field("/tmp/instruction.md", pattern=r"^/.*[^/]$")
    environment: Environment = Environment()
    verifier: Verifier = Verifier()
    metrics: tuple[MetricEntry, ...] = ()
    agents: tuple[Agent, ...] = Field(min_length=1)
    datasets: tuple[Dataset, ...] = Field(min_length=1)
    # Our own.
    rules: NamedRules = get_rules("rollout")
    models: tuple[Model, ...] = ()
    max_turns: Count | None = None
    guard: bool = True
    controls: bool = True
    reward_key: str | None = None
    allow_env: frozenset[str] = frozenset()
    allow_host_access: bool = False
    helper_base_url: StorableUrl | None = None
    helper_api_key_env: str | None = None
    helper_model: str | None = None
    policy_roles: Annotated[tuple[str, ...], Field(min_length=1)] | None = None

    def as_config(self, **overrides: Any) -> JobConfig:
        fields = {
            "layout": "rollout",
            "agents": [AgentConfig(name=a.name, command=a.execute, install=a.install, env=a.env) for a in self.agents],
            "datasets": [dataset.as_config() for dataset in self.datasets],
            "models": [model.model_dump() for model in self.models],
            "metrics": [metric.type for metric in self.metrics] or ["mean"],
            "n_concurrent": self.n_concurrent_trials,
            "sandbox": self.environment.type,
            "rebuild": self.environment.force_build,
            "log_level": "warning" if self.log_level == "warn" else self.log_level,
            "settings": self._settings(),
            **self.environment.provider_config.model_dump(),
            **self.model_dump(include={"name", "jobs_dir", "n_attempts", "max_turns"}, exclude_none=True),
        }
        return JobConfig.model_validate(fields | overrides)

    def _settings(self) -> TrialConfig:
        environment, retry = self.environment, self.retry
        return TrialConfig(
            rules=self.rules,
            guard=self.guard,
            controls=self.controls,
            reward_key=self.reward_key,
            allow_env=self.allow_env,
            allow_host_access=self.allow_host_access,
            **self.model_dump(include={"helper_base_url", "helper_api_key_env", "helper_model", "policy_roles"}),
            verify=not self.verifier.disable,
            verifier_timeout_sec=self.verifier.override_timeout_sec or None,
            max_verifier_timeout_sec=self.verifier.max_timeout_sec or None,
            timeout_multiplier=self.timeout_multiplier,
            instruction_path=self.instruction_path,
            force_build=environment.force_build,
            preserve=environment.preserve_env,
            cpus=environment.override_cpus or None,
            memory_mb=environment.override_memory_mb or None,
            storage_mb=environment.override_storage_mb or None,
            retry=RetryPolicy(
                max_retries=retry.max_attempts,
                first_delay_sec=retry.initial_delay_ms / 1000,
                longest_delay_sec=retry.max_delay_ms / 1000,
                backoff=retry.multiplier,
            ),
        )


def read_job_file(path: Path) -> JobFile:
    if not isinstance(document := read_document(path), dict):
        raise ValueError(f"{path} must be a mapping, with agents and datasets.")
    try:
        return JobFile.model_validate(document)
    except ValidationError as error:
        problems = describe_invalid(error).replace("Extra inputs are not permitted", "this key is not supported")
        raise ValueError(f"{path}: {problems}.") from None
