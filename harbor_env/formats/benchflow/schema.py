"""The configuration keys that BenchFlow takes, with its defaults. It refuses any other."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from harbor_env.config.values import Variables
from harbor_env.tasks.config import Healthcheck as HarborsHealthcheck
from harbor_env.tasks.config import User, megabytes
from harbor_env.tasks.network import NetworkMode

_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_NAME_PART = r"[A-Za-z0-9][A-Za-z0-9._-]*"


def _matching(pattern: str, expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"{text!r} is not {expected}")
        return text

    return AfterValidator(check)


Timeout = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Host = Annotated[str, _matching(rf"(?i)\s*{_LABEL}(\.{_LABEL})*\.*\s*", "a plain host name")]
Lowest = Annotated[float, Field(le=0, allow_inf_nan=False)]
Highest = Annotated[float, Field(ge=1, allow_inf_nan=False)]


class Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Networked(Closed):
    network_mode: NetworkMode | None = None
    allowed_hosts: list[Host] | None = None

    @model_validator(mode="after")
    def _hosts_go_with_allowlist(self) -> Self:
        if bool(self.allowed_hosts) != (self.network_mode == "allowlist"):
            raise ValueError("network_mode allowlist and allowed_hosts go together")
        return self


class Author(Closed):
    name: str
    email: str | None = None


class Identity(Closed):
    name: Annotated[str, _matching(rf"(?!.*\.\.){_NAME_PART}/{_NAME_PART}", "of the form org/name")]
    description: str = ""
    authors: list[Author] = []
    keywords: list[str] = []


class McpServer(Closed):
    name: str
    transport: Literal["stdio", "sse", "streamable-http", "http"] = "sse"
    url: str | None = None
    command: str | None = None
    args: list[str] = []


class Healthcheck(HarborsHealthcheck):
    model_config = ConfigDict(extra="forbid")


class Tpu(Closed):
    type: str
    topology: Annotated[str, _matching(r"\s*[1-9]\d*(x[1-9]\d*)+\s*", "a shape such as 2x4")]


class Environment(Networked):
    build_timeout_sec: float = 600.0
    docker_image: str | None = Field(None, validation_alias=AliasChoices("docker_image", "image"))
    os: Annotated[Literal["linux", "windows"], BeforeValidator(lambda value: str(value).lower())] = "linux"
    cpus: int = 1
    memory_mb: int = 2048
    storage_mb: int = 10240
    memory: str | None = None
    storage: str | None = None
    gpus: int = 0
    gpu_types: list[str] | None = None
    tpu: Tpu | None = None
    mcp_servers: list[McpServer] = []
    env: Variables = {}
    skills_dir: str | None = None
    healthcheck: Healthcheck | None = None
    workdir: str | None = None
    bugswarm_image_tag: str | None = None
    allow_internet: bool = True

    @model_validator(mode="after")
    def _settle_older_keys(self) -> Self:
        """So that two spellings of one configuration compare equal."""
        if not self.allow_internet and self.network_mode not in (None, "no-network"):
            raise ValueError(f"allow_internet: false contradicts network_mode: {self.network_mode}")
        self.network_mode = self.network_mode or ("public" if self.allow_internet else "no-network")
        self.allow_internet = self.network_mode != "no-network"
        self.memory_mb = self.memory_mb if self.memory is None else megabytes(self.memory)
        self.storage_mb = self.storage_mb if self.storage is None else megabytes(self.storage)
        self.memory = self.storage = None
        return self


class Agent(Networked):
    timeout_sec: Timeout | None = None
    user: User = None


class Judge(Closed):
    model: str = "claude-sonnet-4-6"
    rubric_path: str = "tests/rubric.toml"
    input_dir: str = "/app"
    input_type: Literal["deliverables"] = "deliverables"
    context: str = ""


class Memory(Closed):
    expected_skills: list[str] | None = None


class Hardening(Closed):
    cleanup_conftests: bool = True


class Verifier(Networked):
    type: Literal["test-script", "llm-judge"] = "test-script"
    timeout_sec: Timeout = 600.0
    env: Variables = {}
    user: User = None
    reward_range: tuple[Lowest, Highest] | None = None
    environment_mode: Literal["shared", "separate"] | None = None
    environment: Environment | None = None
    service: str = "main"
    judge: Judge = Judge()
    memory: Memory = Memory()
    hardening: Hardening = Hardening()
    pytest_plugins: list[str] = []


class Oracle(Closed):
    env: Variables = {}
    timeout_sec: Timeout | None = None

    @model_validator(mode="before")
    @classmethod
    def _gather_variables(cls, fields: Any) -> Any:
        """A key in capitals is a variable."""
        if not (isinstance(fields, dict) and isinstance(env := fields.get("env") or {}, dict)):
            return fields
        loose = {key: value for key, value in fields.items() if re.fullmatch(r"[A-Z_][A-Z0-9_]*", key)}
        if clashing := [key for key, value in loose.items() if env.get(key, value) != value]:
            raise ValueError(f"{clashing[0]} has two values")
        return {key: value for key, value in fields.items() if key not in loose} | {"env": env | loose}


class Artifact(Closed):
    source: str
    destination: str | None = None
    exclude: list[str] = []


Artifacts = list[Annotated[Artifact, BeforeValidator(lambda each: {"source": each} if isinstance(each, str) else each)]]


class Step(Closed):
    name: str
    agent: Agent = Agent()
    verifier: Verifier = Verifier()
    min_reward: float | dict[str, float] | None = None
    healthcheck: Healthcheck | None = None
    artifacts: Artifacts = []


class Config(Closed):
    schema_version: Annotated[str, _matching(r"1(\..*)?", "a version 1.x")] = Field(
        "1.3", validation_alias=AliasChoices("schema_version", "version")
    )
    task: Identity | None = None
    metadata: dict[str, Any] = {}
    agent: Agent = Agent()
    verifier: Verifier = Verifier()
    environment: Environment = Environment.model_validate({})
    oracle: Oracle = Field(Oracle(), validation_alias=AliasChoices("oracle", "solution"))
    source: str | None = None
    reward: dict[str, Any] = {}
    steps: list[Step] | None = None
    multi_step_reward_strategy: Literal["mean", "final"] | None = None
    artifacts: Artifacts = []

    @model_validator(mode="before")
    @classmethod
    def _one_name_for_each(cls, fields: Any) -> Any:
        if {"oracle", "solution"} <= fields.keys():
            raise ValueError("oracle and solution are the same key. Keep oracle")
        return {key: value for key, value in fields.items() if key != "version" or "schema_version" not in fields}
