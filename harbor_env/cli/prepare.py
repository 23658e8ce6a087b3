"""`harbor-env prepare`."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from harbor_env.cli.arguments import plain_errors
from harbor_env.cli.dataset_flags import dataset_and_settings, dataset_flags, require_a_dataset
from harbor_env.cli.options import trial_flags
from harbor_env.config.trial import TrialConfig

if TYPE_CHECKING:
    from harbor_env.sources.location import TaskLocation
    from harbor_env.trial.preparation import Preparation


@click.command()
@dataset_flags
@trial_flags("job")
def prepare(path: str | None, n_concurrent: int, **flags: Any) -> None:
    """Make the images, agent layers, test caches and controls of the tasks at PATH, on this machine.

    Give it the agent and the options of the run to come. Exits with 0 if all are ready, 1 if any task is not, and 2 if
    it could not begin.
    """
    require_a_dataset(path, flags)
    import asyncio
    import logging

    from harbor_env.sources.openers import open_dataset

    logging.getLogger("harbor_env").setLevel(logging.ERROR)  # Each task's line says what went wrong.
    with plain_errors(status=2):
        dataset, settings = dataset_and_settings(path, flags)
        if settings.ray_address not in (None, "none"):
            raise ValueError("prepare fills the caches of one machine, and takes no --ray. Run it on each node.")
        locations = open_dataset(dataset).tasks
        ready = asyncio.run(_prepare_all(locations, settings, n_concurrent))
    click.echo(f"{ready} of {len(locations)} tasks are ready.")
    sys.exit(0 if ready == len(locations) else 1)


async def _prepare_all(locations: "Sequence[TaskLocation]", settings: TrialConfig, concurrency: int) -> int:
    import asyncio
    import contextlib

    from rich.progress import MofNCompleteColumn, Progress

    from harbor_env.cli.display import make_console, printable
    from harbor_env.errors import TaskError
    from harbor_env.rollout import Runner
    from harbor_env.rollout.streaming import as_they_finish
    from harbor_env.trial.preparation import Preparation

    runner, console = Runner(settings), make_console()
    runner.connect()

    async def prepare_one(_: int, location: "TaskLocation") -> Preparation:
        try:
            return await runner.prepare(await asyncio.to_thread(location.load))
        except TaskError as error:
            return Preparation(location.name, failure=str(error))

    ready = done = 0
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_interactive) as progress:
        bar = progress.add_task("Preparing", total=len(locations))
        async with contextlib.aclosing(as_they_finish(locations, prepare_one, concurrency)) as preparations:
            async for preparation in preparations:
                done += 1
                ready += preparation.failure is None
                console.print(printable(f"[{done}/{len(locations)}] {_describe(preparation)}"), soft_wrap=True)
                progress.advance(bar)
    return ready


def _describe(preparation: "Preparation") -> str:
    if preparation.failure:
        return f"{preparation.task_name}: not ready. {preparation.failure}"
    parts = ["ready"]
    if preparation.cache_bytes is not None:
        parts.append(f"test cache {preparation.cache_bytes / 1e6:.1f} MB")
    parts += [f"{agent} scores {reward:g}" for agent, reward in preparation.rewards.items() if reward is not None]
    return "\n  ".join([f"{preparation.task_name}: {', '.join(parts)}", *preparation.notes])
