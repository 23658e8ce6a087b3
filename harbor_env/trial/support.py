"""Refusing a task by name, before any sandbox starts."""

from collections.abc import Iterator

from harbor_env.agents import Agent
from harbor_env.errors import TaskError, UnsupportedFeatureError
from harbor_env.tasks import Task
from harbor_env.tasks.files import require_inside
from harbor_env.tasks.variables import resolve_variables
from harbor_env.trial.settings import TrialSettings


def check_runnable(task: Task, agent: Agent, settings: TrialSettings) -> None:
    if features := list(dict.fromkeys(unsupported_features(task))):
        raise UnsupportedFeatureError(f"{task.name} uses what harbor-env cannot honour: {'; '.join(features)}.")
    tables = [task.config.environment.env, *(step.verifier.env for step in task.steps)]
    for env in tables + ([task.config.solution.env] if agent.name == "oracle" else []):
        resolve_variables(env, settings.allow_env)  # A missing variable should not come to light after an hour's work.
    if task.directory is None:
        return
    for step in task.steps:
        for folder in (task.environment_dir, *step.tests, step.solution, step.workdir_files):
            if folder:
                require_inside(folder, task.directory)
        if settings.verify and not any((folder / "test.sh").is_file() for folder in step.tests):
            raise TaskError(f"{step.tests[-1] / 'test.sh'} is missing.")
        if agent.name == "oracle" and step.solution and not (step.solution / "solve.sh").is_file():
            raise TaskError(f"The oracle needs {step.solution / 'solve.sh'}, which is missing.")


def unsupported_features(task: Task) -> Iterator[str]:
    environment = task.config.environment
    features: dict[str, object] = {
        'environment.os = "windows"': environment.os == "windows",
        "environment.tpu": environment.tpu,
        "environment.gpus": environment.gpus,
        "environment.mcp_servers": environment.mcp_servers,
        "environment.skills_dir": environment.skills_dir,
        'environment.network_mode = "allowlist"': environment.network == "allowlist",
        "environment/docker-compose.yaml": task.environment_has("docker-compose.yaml"),
    }
    yield from (name for name, used in features.items() if used)
    for step in task.steps:
        features = {
            "artifacts": step.artifacts,
            "verifier.collect": step.verifier.collect,
            "a separate verifier": step.verifier.environment_mode == "separate" or step.verifier.environment,
            "agent.network_mode": step.agent.network_mode not in (None, environment.network),
            "verifier.network_mode": step.verifier.network_mode not in (None, environment.network),
        }
        yield from (name for name, used in features.items() if used)
