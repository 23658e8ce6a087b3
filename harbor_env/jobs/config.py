"""What a job is to do. It holds no secret, so it can be stored."""

from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

from harbor_env.trial import TrialSettings


class Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class ModelConfig(Strict):
    name: str
    base_url: str | None = None
    api_key_env: str = "OPENAI_API_KEY"
    sampling_args: dict[str, Any] = Field(default_factory=dict)


class JobConfig(Strict):
    name: str = Field(default_factory=lambda: datetime.now().strftime("%Y-%m-%d__%H-%M-%S"))
    jobs_dir: Path = Path("jobs")
    path: Path
    task_names: tuple[str, ...] | None = None
    agent: str | None = None
    run_command: str | None = None
    install: str | None = None
    models: tuple[ModelConfig, ...] = ()
    max_turns: int | None = Field(None, gt=0)
    n_attempts: int = Field(1, gt=0)
    n_concurrent: int = Field(4, gt=0)
    sandbox: str = "auto"
    stand_in_image: bool = False
    network: str | None = None
    extra_hosts: dict[str, str] = Field(default_factory=dict)
    settings: TrialSettings = Field(default_factory=TrialSettings)

    @field_validator("name")
    @classmethod
    def _is_one_folder(cls, name: str) -> str:
        if name in ("", ".", "..") or "/" in name:
            raise ValueError(f"{name!r} is not a plain folder name")
        return name

    @property
    def directory(self) -> Path:
        return self.jobs_dir.absolute() / self.name
