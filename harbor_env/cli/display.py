"""The progress bar and the closing tables. Text from tasks and agents is never read as markup or escape codes."""

import asyncio
import logging
import re
import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from harbor_env.gateway import Json
from harbor_env.jobs.documents import FinishedTrial
from harbor_env.jobs.job import Job
from harbor_env.scoring import summarize_job, summary_line

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


def make_console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def make_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> Table:
    table = Table()
    for heading in headings:
        table.add_column(Text(printable(heading)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(_cell(value))) for value in row))
    return table


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)


class _ConsoleLog(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.print(printable(record.getMessage()), style="yellow", soft_wrap=True)


def run_with_display(job: Job, *, quiet: bool) -> int:
    """Run the job and return the exit status."""
    console = make_console(stderr=True)
    log = _ConsoleLog(console)
    logging.getLogger("harbor_env").addHandler(log)
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    try:
        with Progress(*columns, console=console, disable=quiet, refresh_per_second=4) as progress:
            bar = progress.add_task(f"Trials ({job.backend.name})", total=len(job.planned))
            result = asyncio.run(_run_until_signalled(job, lambda _: progress.advance(bar)))
    except (KeyboardInterrupt, asyncio.CancelledError):
        console.print(f"Stopped after {len(job.finished)} of {len(job.planned)} trials. See {job.config.directory}")
        return 130
    finally:
        logging.getLogger("harbor_env").removeHandler(log)
    _print_closing(job, result)
    return int(any(trial.error_owner == "infrastructure" for trial in job.finished))


async def _run_until_signalled(job: Job, on_trial: Callable[[FinishedTrial], None]) -> Json:
    if (task := asyncio.current_task()) and threading.current_thread() is threading.main_thread():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    return await job.run(on_trial)


def _print_closing(job: Job, result: Json) -> None:
    console = make_console()
    groups = result["stats"]["evals"]
    sizes = Counter(trial.group for trial in job.finished)
    rows = [
        (group, sizes[group], _lines(_scores(stats)), _lines({k: len(v) for k, v in stats["exception_stats"].items()}))
        for group, stats in groups.items()
    ]
    console.print(make_table(["agent, model, dataset", "trials", "scores", "errors"], rows))
    if tampered := sum(trial.tampered for trial in job.finished):
        console.print(f"Tampering was flagged in {tampered} of {len(job.finished)} trials.")
    for caveat, count in Counter(caveat for trial in job.finished for caveat in trial.caveats).items():
        console.print(f"Note: {count} of {len(job.finished)} trials {caveat}.", style="yellow")
    console.print(printable(f"Results: {job.config.directory}"), soft_wrap=True)
    print(summary_line(summarize_job(result)))


def _scores(stats: Json) -> dict[str, object]:
    metrics = {name: value for metric in stats["metrics"] for name, value in metric.items()}
    return metrics | {f"pass@{k}": value for k, value in stats["pass_at_k"].items()}


def _lines(values: Mapping[str, object]) -> str | None:
    return "\n".join(f"{name} {_cell(value)}" for name, value in values.items()) or None
