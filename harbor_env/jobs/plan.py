"""The trials of a job: every model on every task, for every attempt."""

import hashlib
from dataclasses import dataclass

from harbor_env.agents import Agent, make_agent
from harbor_env.gateway.model import require_one_choice
from harbor_env.jobs.config import JobConfig, ModelConfig
from harbor_env.tasks import Task, load_tasks


@dataclass(frozen=True)
class PlannedTrial:
    task: Task
    agent: Agent
    model: ModelConfig | None
    dataset: str | None
    attempt: int

    @property
    def group(self) -> str:
        """Harbor's key for the trials that are scored together."""
        return "__".join([self.agent.name, *([self.model.name] if self.model else []), self.dataset or "adhoc"])

    @property
    def name(self) -> str:
        identity = repr((self.group, self.task.name, self.attempt)).encode()
        return f"{self.task.name[:48]}__{hashlib.sha256(identity).hexdigest()[:12]}"


def plan_trials(config: JobConfig) -> list[PlannedTrial]:
    agent = make_agent(config.agent, config.run_command, config.install)
    if config.models and not agent.uses_model:
        raise ValueError(f"The {agent.name} agent calls no model, but one was given.")
    if not config.models and agent.uses_model and config.run_command is None:
        raise ValueError(f"The {agent.name} agent needs a model.")
    if config.max_turns and not config.models:
        raise ValueError("A limit on turns needs a model.")
    for model in config.models:
        require_one_choice(model.sampling_args)
    if len({model.name for model in config.models}) < len(config.models):
        raise ValueError("Two models have the same name, so their results could not be told apart.")
    tasks = load_tasks(config.path, config.task_names)
    root = config.path.expanduser().resolve()
    dataset = None if tasks[0].directory == root else root.name
    return [
        PlannedTrial(task, agent, model, dataset, attempt)
        for attempt in range(1, config.n_attempts + 1)
        for task in tasks
        for model in config.models or [None]
    ]
