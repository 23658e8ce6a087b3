"""Running a job in the terminal: the progress bar with its live metrics, and the closing table."""

import asyncio
import logging
import shlex
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from harbor_env.cli.display import cell, lines, make_console, make_table, printable
from harbor_env.gateway import Json
from harbor_env.jobs.job import Job
from harbor_env.jobs.records import TASK_CHANGED, Record
from harbor_env.jobs.stats import flat_scores
from harbor_env.scoring import aggregate, summarize_job, summary_line


class _ConsoleLog(logging.Handler):
    """Prints log records above the progress bar."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.print(printable(record.getMessage()), style="yellow", soft_wrap=True)


def run_with_display(job: Job, *, quiet: bool) -> int:
    """Run the job and return the exit status."""
    console, logger = make_console(stderr=True), logging.getLogger("harbor_env")
    logger.setLevel(job.config.log_level.upper())
    log = _ConsoleLog(console)
    logger.addHandler(log)
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    try:
        with Progress(*columns, TextColumn("{task.fields[live]}"), console=console, disable=quiet) as progress:
            result = asyncio.run(_run_until_signalled(job, _progress_callback(job, progress)))
    except (KeyboardInterrupt, asyncio.CancelledError):
        advice = f"harbor-env resume {shlex.quote(str(job.config.directory))}"
        console.print(
            printable(f"Stopped after {len(job.records)} of {len(job.planned)} trials. Go on with: {advice}"),
            soft_wrap=True,
        )
        return 130
    finally:
        logger.removeHandler(log)
    _print_closing(job, result)
    incomplete = any(record.error_owner == "infrastructure" or TASK_CHANGED in record.caveats for record in job.records)
    return 1 if incomplete else 0


def _progress_callback(job: Job, progress: Progress) -> Callable[[Record], None]:
    title, due = f"Trials ({job.writer.sandbox})", 0.0
    bar = progress.add_task(title, total=len(job.planned), completed=len(job.records), live="")

    def on_trial(_: Record) -> None:
        nonlocal due
        progress.advance(bar)
        if progress.disable or (time.monotonic() < due and len(job.records) < len(job.planned)):
            return
        due = time.monotonic() + len(job.records) / 1000  # The work grows with the job, and so does the pause.
        rewards = [{"reward": record.reward} for record in job.records if record.reward is not None]
        values = {metric: aggregate(metric, rewards)[metric] for metric in job.config.metrics if rewards}
        progress.update(bar, live="  ".join(f"{metric} {cell(value)}" for metric, value in values.items()))
        if not progress.console.is_terminal and len(job.records) % max(len(job.planned) // 10, 1) == 0:
            progress.console.print(f"{len(job.records)}/{len(job.planned)}  {progress.tasks[0].fields['live']}")

    return on_trial


async def _run_until_signalled(job: Job, on_trial: Callable[[Record], None]) -> Json:
    task = asyncio.current_task()
    if task and threading.current_thread() is threading.main_thread():
        for each in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(each, task.cancel)
    return await job.run(on_trial)


def _print_closing(job: Job, result: Json) -> None:
    console, sizes = make_console(), Counter(record.group for record in job.records)
    rows = [
        (
            group,
            sizes[group],
            lines(flat_scores(stats)),
            lines({k: len(v) for k, v in stats["exception_stats"].items()}),
        )
        for group, stats in result["stats"]["evals"].items()
    ]
    console.print(make_table(["agent, model, dataset", "trials", "scores", "errors"], rows))
    tampered = sum(bool(record.tampering) for record in job.records)
    if tampered:
        console.print(f"Tampering was flagged in {tampered} of {len(job.records)} trials.")
    for caveat, count in Counter(caveat for record in job.records for caveat in record.caveats).items():
        console.print(f"Note: {count} of {len(job.records)} trials {caveat}.", style="yellow")
    console.print(printable(f"Results: {job.config.directory}"), soft_wrap=True)
    print(summary_line(summarize_job(result)))
