"""Harbor tasks as an RL environment whose training reward is the evaluation reward."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harbor_env.adapters.verifiers.cli_agent import CliAgentEnv
    from harbor_env.adapters.verifiers.harbor import HarborEnv
    from harbor_env.adapters.verifiers.samples import training_samples
    from harbor_env.jobs.api import resume_job, run_job
    from harbor_env.jobs.reports.api import compare_jobs, load_results

__all__ = ["CliAgentEnv", "HarborEnv", "compare_jobs", "load_results", "resume_job", "run_job", "training_samples"]

_NEED_CLASSIC_VERIFIERS = {"CliAgentEnv": "adapters.verifiers.cli_agent", "HarborEnv": "adapters.verifiers.harbor"}
_MODULES = _NEED_CLASSIC_VERIFIERS | {
    "training_samples": "adapters.verifiers.samples",
    "run_job": "jobs.api",
    "resume_job": "jobs.api",
    "compare_jobs": "jobs.reports.api",
    "load_results": "jobs.reports.api",
}


def __getattr__(name: str) -> Any:
    # verifiers takes seconds to import, and the command line never needs it.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _NEED_CLASSIC_VERIFIERS:
        _require_classic_verifiers(name)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def _require_classic_verifiers(name: str) -> None:
    from importlib.metadata import version

    if not (found := version("verifiers")).startswith("0.3."):
        raise ImportError(
            f"{name} is built on verifiers' Environment.rollout, which only 0.3 has, and {found} is installed. "
            "Use the verifiers.v1 plug-in, whose id is harbor-env-v1, or install 'verifiers>=0.3.1,<0.4'."
        )
