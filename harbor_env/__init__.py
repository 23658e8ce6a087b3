"""Harbor tasks as an RL environment whose training reward is the evaluation reward.

Start with `Runner`, `load_tasks` and `Endpoint`. Each name is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harbor_env.adapters.verifiers.cli_agent import CliAgentEnv
    from harbor_env.adapters.verifiers.harbor import HarborEnv
    from harbor_env.adapters.verifiers.samples import training_samples
    from harbor_env.agents import Agent, Install, Workspace
    from harbor_env.config.trial import TrialConfig
    from harbor_env.gateway.samples import Sample
    from harbor_env.jobs.api import resume_job, run_job
    from harbor_env.jobs.reports.api import compare_jobs, load_results
    from harbor_env.models.endpoint import Endpoint
    from harbor_env.rollout import Runner
    from harbor_env.sandboxes import Backend
    from harbor_env.sources import load_tasks
    from harbor_env.sources.source import TaskSource
    from harbor_env.tasks import Task
    from harbor_env.trial.result import TrialResult
    from harbor_env.trial.task_format import TaskFormat

__all__ = [
    "Agent",
    "Backend",
    "CliAgentEnv",
    "Endpoint",
    "HarborEnv",
    "Install",
    "Runner",
    "Sample",
    "Task",
    "TaskFormat",
    "TaskSource",
    "TrialConfig",
    "TrialResult",
    "Workspace",
    "compare_jobs",
    "load_results",
    "load_tasks",
    "resume_job",
    "run_job",
    "training_samples",
]

_NEED_CLASSIC_VERIFIERS = {"CliAgentEnv": "adapters.verifiers.cli_agent", "HarborEnv": "adapters.verifiers.harbor"}
_MODULES = _NEED_CLASSIC_VERIFIERS | {
    "Agent": "agents",
    "Backend": "sandboxes",
    "Endpoint": "models.endpoint",
    "Install": "agents",
    "Runner": "rollout",
    "Sample": "gateway.samples",
    "Task": "tasks",
    "TaskFormat": "trial.task_format",
    "TaskSource": "sources.source",
    "TrialConfig": "config.trial",
    "TrialResult": "trial.result",
    "Workspace": "agents",
    "compare_jobs": "jobs.reports.api",
    "load_results": "jobs.reports.api",
    "load_tasks": "sources",
    "resume_job": "jobs.api",
    "run_job": "jobs.api",
    "training_samples": "adapters.verifiers.samples",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _NEED_CLASSIC_VERIFIERS:
        _require_classic_verifiers(name)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _require_classic_verifiers(name: str) -> None:
    from importlib.metadata import version

    found = version("verifiers")
    if not found.startswith("0.3."):
        raise ImportError(
            f"{name} is built on verifiers' Environment.rollout, which only 0.3 has, and {found} is installed. "
            "Use Runner, or the verifiers.v1 plug-in, whose id is harbor-env-v1, or install 'verifiers==0.3.1'."
        )
