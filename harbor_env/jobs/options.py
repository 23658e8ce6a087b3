"""A job from flat options, as the command line and `run_job` take them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from harbor_env.jobs.config import AgentConfig, DatasetConfig, JobConfig, ModelConfig
from harbor_env.sources.registry import split_version
from harbor_env.trial import TrialConfig

_MODEL = re.compile(r"((?P<label>[^=@]+)=)?(?P<name>.*?)(@(?P<base_url>https?://.+))?", re.DOTALL)
_FOR_MODELS = ("base_url", "api_key_env", "sampling_args", "prices")
_FOR_TRIALS = (
    *("rules", "guard", "controls", "reward_key", "force_build", "timeout_multiplier"),
    *("cpus", "memory_mb", "gpus", "allow_env", "allow_host_access"),
    *("helper_base_url", "helper_api_key_env", "helper_model", "policy_roles"),
)
_FOR_THE_JOB = (
    *("jobs_dir", "n_attempts", "n_concurrent", "max_turns"),
    *("sandbox", "stand_in_image", "network", "extra_hosts", "ray_address"),
)


def config_from_options(
    path: str | Path | None,
    *,
    registry: str | Path | None = None,
    dataset_name: str | None = None,
    tasks: Sequence[str] | None = None,
    agent: str | None = None,
    run_command: str | None = None,
    install: str | None = None,
    environment_vars: Mapping[str, str] | None = None,
    models: Sequence[str | Mapping[str, Any]] = (),
    job_name: str | None = None,
    max_retries: int = 2,
    **more: Any,
) -> JobConfig:
    if unknown := sorted(more.keys() - {*_FOR_MODELS, *_FOR_TRIALS, *_FOR_THE_JOB}):
        raise TypeError(f"A job does not take {', '.join(unknown)}.")
    shared, trial, job = (
        {key: more[key] for key in keys if key in more} for keys in (_FOR_MODELS, _FOR_TRIALS, _FOR_THE_JOB)
    )
    if shared and not models:
        raise ValueError(f"{next(iter(shared))} needs a model.")
    if agent is not None and run_command is not None:
        raise ValueError("Give either a command to run or an agent's name, and not both.")
    if agent is None:
        agent = "command" if run_command is not None else "bash" if models else "oracle"
    name, version = split_version(dataset_name) if dataset_name else (None, None)
    dataset = {"path": path, "registry": registry and str(registry), "name": name, "version": version, "tasks": tasks}
    return JobConfig(
        agents=(AgentConfig(name=agent, command=run_command, install=install, env=dict(environment_vars or {})),),
        datasets=(DatasetConfig.model_validate(dataset),),
        models=tuple(_model(each, shared) for each in ([models] if isinstance(models, str) else models)),
        settings=TrialConfig.model_validate(trial | {"retry": {"max_retries": max_retries}}),
        **job | ({} if job_name is None else {"name": job_name}),
    )


def _model(given: str | Mapping[str, Any], shared: dict[str, Any]) -> ModelConfig:
    """As text: [LABEL=]NAME[@URL]."""
    if isinstance(given, str):
        match = _MODEL.fullmatch(given)
        assert match, "it matches any text"
        given = {key: value for key, value in match.groupdict().items() if value is not None}
    return ModelConfig.model_validate({**shared, **given})
