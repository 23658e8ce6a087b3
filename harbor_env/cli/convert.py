"""`harbor-env convert`."""

import sys
from pathlib import Path
from typing import Literal

import click

from harbor_env.cli.arguments import plain_errors


@click.command()
@click.argument("source", type=Path)
@click.argument("destination", type=Path)
@click.option(
    "--to", "layout", type=click.Choice(["task.md", "split"]), help="[default: the one that a task is not in]"
)
@click.option("-i", "--include-task-name", "names", metavar="NAME", multiple=True, help="Only these tasks.")
@click.option("--overwrite", is_flag=True, help="Replace tasks that DESTINATION already has.")
def convert(
    source: Path, destination: Path, layout: Literal["task.md", "split"] | None, names: tuple[str, ...], overwrite: bool
) -> None:
    """Copy tasks between task.md and Harbor's layout.

    SOURCE is a task or a folder of tasks, and is never changed. What each copy loses is printed, and written to its
    compatibility/export-report.json.
    """
    from harbor_env.cli.display import printable
    from harbor_env.formats.benchflow.convert.convert import Converted, convert_tasks

    converted = degraded = failed = 0
    with plain_errors():
        for each in convert_tasks(source, destination, names or None, layout, overwrite=overwrite):
            if isinstance(each, Converted):
                converted += 1
                if each.losses:
                    degraded += 1
                for loss in each.losses:
                    click.echo(printable(f"{each.name}: {loss.path}: {loss.reason}."))
            else:
                failed += 1
                click.echo(printable(f"Error: {each}"), err=True)
    click.echo(printable(f"{converted} of {converted + failed} tasks are in {destination}, {degraded} with losses."))
    sys.exit(1 if failed else 0)
