"""The flags of `harbor run` that are not simply options of ours, and the refusal of the rest."""

from collections.abc import Callable
from glob import has_magic
from pathlib import Path
from typing import Any

import click

from harbor_env.cli.options import Command
from harbor_env.config.harbor_refusals import REFUSED_FLAGS, sandbox_for

# They are left out of --help, which has our own spelling of each. docs/from-harbor.md lists them.
_OTHER_SPELLINGS: list[Callable[[Any], Any]] = [
    click.option("-e", "--env", "environment", hidden=True),
    click.option("--environment-import-path", hidden=True),
    click.option("--agent-import-path", hidden=True),
    click.option("--effort", hidden=True),
    click.option("--disable-verification/--enable-verification", hidden=True),
    click.option("--skip-credential-checks", is_flag=True, hidden=True),
    click.option("--delete/--no-delete", hidden=True, expose_value=False),  # Images are kept either way.
    click.option("--task-git-url", "git_url", hidden=True),
    click.option("--task-git-commit", "git_commit", hidden=True),
]


class RunCommand(click.Command):
    """Says why, when it is given one of Harbor's flags that it lacks."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            if error.option_name not in REFUSED_FLAGS:
                raise
            reason = REFUSED_FLAGS[error.option_name]
            raise click.UsageError(f"Harbor's {error.option_name} is not supported: {reason}.") from None


def harbors_spellings(command: Command) -> Command:
    for decorator in reversed(_OTHER_SPELLINGS):
        command = decorator(command)
    return command


def as_options(given: dict[str, Any], path: str | None) -> dict[str, Any]:
    """The flags that were typed, as the options of a job."""
    from harbor_env.jobs.harbor_config import agent_named

    options = dict(given)
    if "environment_import_path" in options:  # As in Harbor, it comes before -e.
        options["environment"] = options.pop("environment_import_path")
    if "environment" in options:
        try:
            _set(options, "sandbox", sandbox_for(options.pop("environment")), "-e and --sandbox")
        except ValueError as error:
            raise click.UsageError(f"Harbor's --env (-e): {error}") from None
    if "disable_verification" in options:
        _set(options, "verify", not options.pop("disable_verification"), "Two flags about verification")
    if "agent_import_path" in options:
        options["agent"] = agent_named(options.get("agent"), options.pop("agent_import_path"))
    if "effort" in options:
        options["agent_kwargs"] = options.get("agent_kwargs", {}) | {"reasoning_effort": options.pop("effort")}
    if options.pop("skip_credential_checks", False):
        options["check_models"] = False
    if "tasks" in options and _filters_as_harbor(options, path):
        options["include"] = options.pop("tasks")
    return options


def _filters_as_harbor(options: dict[str, Any], path: str | None) -> bool:
    """Plain names by themselves run in the order given, and each must exist. Harbor keeps the dataset's order."""
    if "exclude" in options or "limit" in options or any("/" in name for name in options["tasks"]):
        return True
    return any(has_magic(name) and not (path and Path(path, name).is_dir()) for name in options["tasks"])


def _set(options: dict[str, Any], name: str, value: object, flags: str) -> None:
    if options.setdefault(name, value) != value:
        raise click.UsageError(f"{flags} disagree. Give only one of them.")
