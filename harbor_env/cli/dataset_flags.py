"""The flags that say which tasks `check` and `prepare` are to take."""

from typing import TYPE_CHECKING, Any

import click

from harbor_env.cli.options import COUNT, Command, given_flags
from harbor_env.config.trial import TrialConfig

if TYPE_CHECKING:
    from harbor_env.sources.dataset import DatasetConfig

_FLAGS = [
    click.argument("path", required=False),
    click.option(
        "-d", "--dataset", "dataset_name", metavar="NAME[@VERSION]", help="In place of PATH, from a registry."
    ),
    click.option(
        "--registry-path", "--registry-url", "registry", metavar="WHERE", help="A registry.json, if not Harbor's."
    ),
    click.option("-t", "--task", "task_ref", metavar="ORG/NAME[@REF]", help="In place of PATH, one published task."),
    click.option("--task-git-url", "git_url", metavar="URL", help="A git repository, in which PATH is a subfolder."),
    click.option("--task-git-commit", "git_commit", metavar="COMMIT", help="Its commit.  [default: the latest]"),
    click.option("--repo", metavar="ORG/NAME[@REF]", help="A git repository, as in Harbor."),
    click.option("-x", "--exclude-task-name", "exclude", metavar="GLOB", multiple=True, help="Not these tasks."),
    click.option("-l", "--n-tasks", "limit", type=COUNT, metavar="N", help="Only the first N tasks."),
]


def dataset_flags(command: Command) -> Command:
    for decorator in reversed(_FLAGS):
        command = decorator(command)
    return command


def require_a_dataset(path: str | None, flags: dict[str, Any]) -> None:
    if not (path or any(flags[name] for name in ("dataset_name", "task_ref", "git_url", "repo"))):
        raise click.UsageError("Give a PATH: a task's folder, a folder of tasks, or where they are published.")


def dataset_and_settings(path: str | None, flags: dict[str, Any]) -> tuple["DatasetConfig", TrialConfig]:
    from harbor_env.jobs.datasets import DATASET_OPTIONS, dataset_from_options

    given = given_flags(flags)
    where = {name: given.pop(name) for name in DATASET_OPTIONS if name in given}
    if any(set(name) & set("*?[") for name in where.get("tasks", ())):
        where["include"] = where.pop("tasks")
    return dataset_from_options(path, **where), TrialConfig.model_validate(given)
