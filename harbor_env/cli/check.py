"""`harbor-env check`."""

import json
import sys
from pathlib import Path
from typing import Any

import click

from harbor_env.cli.arguments import plain_errors
from harbor_env.cli.options import COUNT, take_settings, trial_options


@click.command()
@click.argument("path", type=Path)
@click.option("--live", is_flag=True, help="Also run the oracle, nop and some simple cheats.")
@click.option(
    "-k", "--repeats", type=COUNT, metavar="N", default=2, help="Runs of the oracle and of nop.  [default: 2]"
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@trial_options
def check(path: Path, live: bool, repeats: int, as_json: bool, **flags: Any) -> None:
    """Say whether the tasks at PATH are fit to train on.

    Exits with 0 if all are, 1 if any is not, and 2 if they could not be checked.
    """
    import asyncio
    import logging

    from harbor_env.cli.display import printable
    from harbor_env.jobs.checks.folder import check_tasks
    from harbor_env.sandboxes import BackendOptions

    logging.getLogger("harbor_env").setLevel(logging.ERROR)  # The cheats are meant to fail.
    with plain_errors(status=2):
        options = BackendOptions(flags["network"], flags["extra_hosts"], flags["stand_in_image"])
        names, at_once, settings = flags["tasks"] or None, flags["n_concurrent"], take_settings(flags)
        report = asyncio.run(check_tasks(path, names, settings, flags["sandbox"], options, repeats * live, at_once))
    unfit = [name for name, problems in report.items() if any(each.severity == "error" for each in problems)]
    if as_json:
        tasks = [
            {"name": name, "fit": name not in unfit, "problems": [each._asdict() for each in problems]}
            for name, problems in report.items()
        ]
        click.echo(json.dumps({"fit": not unfit, "live": live, "tasks": tasks}, indent=2))
    else:
        for name, problems in report.items():
            for each in problems:
                click.echo(printable(f"{name}: {each.severity}: {each.message} [{each.code}]"))
        click.echo(
            f"{len(report) - len(unfit)} of {len(report)} tasks are fit{'' if live else ', by their files alone'}."
        )
    sys.exit(
        2 if any(each.code == "not-run" for problems in report.values() for each in problems) else int(bool(unfit))
    )
