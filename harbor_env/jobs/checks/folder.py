"""Checking each task in a folder. One that does not load is reported like any other."""

import asyncio
import dataclasses
from collections.abc import Sequence
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.jobs.checks.live import LiveCheck
from harbor_env.jobs.checks.problem import Problem
from harbor_env.jobs.checks.static import check_files
from harbor_env.sandboxes import BackendOptions
from harbor_env.sandboxes.registry import likely_backend_class, make_backend
from harbor_env.sources import load_task
from harbor_env.sources.folder import find_tasks
from harbor_env.trial import TrialConfig


async def check_tasks(
    path: Path,
    names: Sequence[str] | None,
    settings: TrialConfig,
    sandbox: str,
    options: BackendOptions,
    repeats: int,
    concurrency: int,
) -> dict[str, list[Problem]]:
    """With no repeats, nothing is run."""
    folders, live = find_tasks(path, names), None
    if repeats:
        backend = make_backend(sandbox, dataclasses.replace(options, force_build=settings.force_build))
        live, kind = LiveCheck(backend, settings, repeats, concurrency), type(backend)
    else:
        kind = likely_backend_class(sandbox, options)
    builder = await kind.find_builder(options)
    readers = asyncio.Semaphore(concurrency)

    async def check(folder: Path) -> list[Problem]:
        try:
            task = load_task(folder)
        except TaskError as error:
            return [Problem("error", "structure", str(error))]
        async with readers:
            problems = await check_files(task, settings, kind, options.network, builder)
        can_run = not any(problem.code in ("structure", "unsupported") for problem in problems)
        return problems + (await live.check(task) if live and can_run else [])

    return dict(zip((folder.name for folder in folders), await asyncio.gather(*map(check, folders)), strict=True))
