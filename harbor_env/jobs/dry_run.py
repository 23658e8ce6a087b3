"""Finding out what a job would do, and what would stop it, with no trial and no folder."""

from collections.abc import Sequence

from harbor_env.errors import TaskError
from harbor_env.jobs.config import JobConfig
from harbor_env.jobs.job import Job, StoredJob
from harbor_env.jobs.manifest import pin_tasks
from harbor_env.jobs.plan import PlannedTrial, backend_options, list_pairs
from harbor_env.jobs.served_models import ModelCheckError, ServedModels
from harbor_env.sandboxes.registry import likely_backend_class
from harbor_env.trial.result import now
from harbor_env.trial.setup.validation import require_complete, require_supported, under_its_rules

_SHOWN = 10


def rehearse(config: JobConfig) -> Job:
    """Raises what starting the job would, and TaskError if any of its trials would be refused."""
    list_pairs(config)  # before any fetching
    if config.directory.exists():
        raise FileExistsError(f"{config.directory} exists already. Resume it, or choose another name.")
    models = ServedModels(config)
    problems = models.check()
    if problems:
        raise ModelCheckError("\n".join(dict.fromkeys(problems.values())))
    job = Job(StoredJob(id="", started_at=now(), job=config, tasks=pin_tasks(config)), models)
    refusals = _refusals([each for each in job.planned if each.attempt == 1], config)
    if refusals:
        listed = "".join(f"\n  {name}: {why}" for name, why in list(refusals.items())[:_SHOWN])
        raise TaskError(f"{len(refusals)} of the job's tasks could not run:{listed}")
    return job


def _refusals(trials: Sequence[PlannedTrial], config: JobConfig) -> dict[str, TaskError]:
    backend = likely_backend_class(config.settings.sandbox, backend_options(config.settings))
    refusals = {}
    for trial in trials:
        try:
            if isinstance(trial.task, TaskError):
                raise trial.task
            task, settings = under_its_rules(trial.task, trial.pair.settings)
            require_supported(task, settings, backend.name, backend.capabilities, settings.network)
            require_complete(task, settings, for_oracle=trial.pair.agent.runs_solution)
        except TaskError as error:
            refusals[trial.pinned.source.name] = error
    return refusals
