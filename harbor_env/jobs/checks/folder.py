"""Checking each task of a dataset. One that does not load is reported like any other."""

import asyncio

from harbor_env.config.trial import TrialConfig
from harbor_env.errors import TaskError
from harbor_env.jobs.checks.live import LiveCheck
from harbor_env.jobs.checks.static import check_files
from harbor_env.jobs.plan import backend_options
from harbor_env.rollout import Runner
from harbor_env.sandboxes.registry import likely_backend_class
from harbor_env.sources.dataset import DatasetConfig
from harbor_env.sources.location import TaskLocation, fetch_all
from harbor_env.sources.openers import open_dataset
from harbor_env.trial.task_format import Problem


async def check_tasks(
    dataset: DatasetConfig,
    settings: TrialConfig,
    repeats: int,
    concurrency: int,
) -> dict[str, list[Problem]]:
    """With no repeats, nothing is run."""
    locations = open_dataset(dataset).tasks
    # What cannot be downloaded says nothing of a task. An archive that cannot be unpacked does.
    fetch_all([each for each in locations if each.row is None])
    live = None
    options = backend_options(settings)
    kind = likely_backend_class(settings.sandbox, options)
    if repeats:
        runner = Runner(settings.with_options(refresh_builds=settings.force_build, sandbox_kwargs=options.kwargs))
        runner.connect()
        live = LiveCheck(runner, repeats, concurrency)
    builder = await kind.find_builder(options)
    readers = asyncio.Semaphore(concurrency)

    async def check(location: TaskLocation) -> list[Problem]:
        try:
            task = location.load()
        except TaskError as error:
            return [Problem("error", "structure", str(error))]
        async with readers:
            problems = await check_files(task, settings, kind, builder)
        can_run = not any(problem.code in ("structure", "unsupported") for problem in problems)
        if live and can_run:
            problems += await live.check(task)
        return problems

    reports = await asyncio.gather(*map(check, locations))
    return {location.name: problems for location, problems in zip(locations, reports, strict=True)}
