"""`harbor-env check`."""

import json
import sys
from typing import Any

import click

from harbor_env.cli.arguments import plain_errors
from harbor_env.cli.dataset_flags import dataset_and_settings, dataset_flags, require_a_dataset
from harbor_env.cli.options import COUNT, trial_flags


@click.command()
@dataset_flags
@click.option("--live", is_flag=True, help="Also run the oracle, nop and some simple cheats.")
@click.option(
    "-k", "--repeats", type=COUNT, metavar="N", default=2, help="Runs of the oracle and of nop.  [default: 2]"
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@trial_flags("check")
def check(path: str | None, live: bool, repeats: int, as_json: bool, n_concurrent: int, **flags: Any) -> None:
    """Say whether the tasks at PATH are fit to train on.

    Exits with 0 if all are, 1 if any is not, and 2 if they could not be checked.
    """
    require_a_dataset(path, flags)
    import asyncio
    import logging

    from harbor_env.cli.display import printable
    from harbor_env.jobs.checks.folder import check_tasks

    logging.getLogger("harbor_env").setLevel(logging.ERROR)  # The cheats are meant to fail.
    with plain_errors(status=2):
        dataset, settings = dataset_and_settings(path, flags)
        report = asyncio.run(check_tasks(dataset, settings, repeats if live else 0, n_concurrent))
    unfit = [name for name, problems in report.items() if any(each.severity == "error" for each in problems)]
    if as_json:
        rows = [
            {"name": name, "fit": name not in unfit, "problems": [each._asdict() for each in problems]}
            for name, problems in report.items()
        ]
        click.echo(json.dumps({"fit": not unfit, "live": live, "tasks": rows}, indent=2))
    else:
        for name, problems in report.items():
            for each in problems:
                click.echo(printable(f"{name}: {each.severity}: {each.message} [{each.code}]"))
        qualifier = "" if live else ", by their files alone"
        click.echo(f"{len(report) - len(unfit)} of {len(report)} tasks are fit{qualifier}.")
    if any(each.code == "not-run" for problems in report.values() for each in problems):
        sys.exit(2)
    sys.exit(1 if unfit else 0)
