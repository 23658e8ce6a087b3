"""The `harbor-env` command. Each subcommand imports the library only when it runs, so that --help is instant."""

import click

from harbor_env.cli.check import check
from harbor_env.cli.convert import convert
from harbor_env.cli.machine import clean, doctor, load
from harbor_env.cli.report import report
from harbor_env.cli.run import resume, run


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="harbor-env")
def main() -> None:
    """Run Harbor tasks, with the same rewards in training as in evaluation."""


for command in (run, resume, report, check, convert, doctor, load, clean):
    main.add_command(command)
