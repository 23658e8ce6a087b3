"""What a job is to do."""

import os
import re
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from harbor_env.models.chat import require_one_choice
from harbor_env.scoring import Metric
from harbor_env.sources.git import without_credentials
from harbor_env.tasks.config import Variables, folder_name
from harbor_env.trial import TrialConfig

FolderName = Annotated[str, AfterValidator(folder_name)]
Count = Annotated[int, Field(gt=0)]
Price = Annotated[float, Field(ge=0, allow_inf_nan=False)]
AbsolutePath = Annotated[Path, AfterValidator(lambda path: path.expanduser().resolve())]


class Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class ModelConfig(Strict):
    name: str = Field(min_length=1)
    label: str | None = None  # for two checkpoints that are served under one name
    # Settled now, so that a job that is resumed in another shell asks the same server.
    base_url: str | None = Field(default_factory=lambda: os.environ.get("OPENAI_BASE_URL"), validate_default=True)
    api_key_env: str = "OPENAI_API_KEY"
    sampling_args: dict[str, Any] = Field(default_factory=dict)
    prices: tuple[Price, Price] | None = None  # dollars for a million tokens, in and out

    @field_validator("base_url")
    @classmethod
    def _holds_no_secret(cls, url: str | None) -> str | None:
        if url and url != without_credentials(url):
            raise ValueError("it holds a password, which would be stored. Name a variable in api_key_env")
        return url

    @field_validator("sampling_args")
    @classmethod
    def _can_be_used_and_stored(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        require_one_choice(arguments)
        for key in (*arguments, *(arguments.get("extra_body") or ()), *(arguments.get("extra_query") or ())):
            if re.search(r"api.?key|secret|password", key, re.IGNORECASE):
                raise ValueError(f"{key} would be stored. Pass a secret in api_key_env or extra_headers")
        return arguments

    @property
    def shown_as(self) -> str:
        return self.label or self.name

    def cost(self, input_tokens: int | None, output_tokens: int | None) -> float | None:
        return self.prices and ((input_tokens or 0) * self.prices[0] + (output_tokens or 0) * self.prices[1]) / 1e6


class AgentConfig(Strict):
    name: FolderName
    command: str | None = None  # without one, the name is that of a built-in agent
    install: str | None = None
    env: Variables = Field(default_factory=dict)


class DatasetConfig(Strict):
    path: AbsolutePath | None = None
    registry: str | None = None
    name: str | None = None
    version: str | None = None
    tasks: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.path is None) == (self.registry is None) or (self.registry is None) != (self.name is None):
            raise ValueError("give either a path, or a registry and the name of a dataset in it")
        if self.path and self.version:
            raise ValueError("a version goes with a registry")
        return self


class JobConfig(Strict):
    name: FolderName = Field(default_factory=lambda: datetime.now().strftime("%Y-%m-%d__%H-%M-%S"))
    jobs_dir: AbsolutePath = Field(Path("jobs"), validate_default=True)
    layout: Literal["harbor", "rollout"] = "harbor"
    agents: tuple[AgentConfig, ...]
    datasets: tuple[DatasetConfig, ...]
    models: tuple[ModelConfig, ...] = ()
    metrics: tuple[Metric, ...] = ("mean",)
    max_turns: Count | None = None
    n_attempts: Count = 1
    n_concurrent: Count = 4
    sandbox: str = "auto"
    stand_in_image: bool = False
    network: str | None = None
    extra_hosts: dict[str, str] = Field(default_factory=dict)
    rebuild: bool = False
    ray_address: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "warning"
    settings: TrialConfig = Field(default_factory=TrialConfig)

    @property
    def directory(self) -> Path:
        return self.jobs_dir / self.name
