"""Checking each task in a folder. One that does not load is reported like any other."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from harbor_env.config.trial import TrialConfig
from harbor_env.errors import TaskError
from harbor_env.formats.finding import find_tasks
from harbor_env.jobs.checks.live import LiveCheck
from harbor_env.jobs.checks.static import check_files
from harbor_env.rollout import Runner
from harbor_env.sandboxes import BackendOptions
from harbor_env.sandboxes.registry import likely_backend_class
from harbor_env.sources import load_task
from harbor_env.sources.source import local_folder
from harbor_env.trial.task_format import Problem


async def check_tasks(
    path: str | Path,
    names: Sequence[str] | None,
    task_format: str | None,
    settings: TrialConfig,
    repeats: int,
    concurrency: int,
) -> dict[str, list[Problem]]:
    """With no repeats, nothing is run."""
    folders = find_tasks(local_folder(path), names, task_format)
    live = None
    options = BackendOptions(settings.network, settings.extra_hosts, settings.stand_in_image)
    kind = likely_backend_class(settings.sandbox, options)
    if repeats:
        runner = Runner(settings.with_options(refresh_builds=settings.force_build))
        runner.connect()
        live = LiveCheck(runner, repeats, concurrency)
    builder = await kind.find_builder(options)
    readers = asyncio.Semaphore(concurrency)

    async def check(folder: Path) -> list[Problem]:
        try:
            task = load_task(folder, task_format)
        except TaskError as error:
            return [Problem("error", "structure", str(error))]
        async with readers:
            problems = await check_files(task, settings, kind, builder)
        can_run = not any(problem.code in ("structure", "unsupported") for problem in problems)
        if live and can_run:
            problems += await live.check(task)
        return problems

    reports = await asyncio.gather(*map(check, folders))
    return {folder.name: problems for folder, problems in zip(folders, reports, strict=True)}
