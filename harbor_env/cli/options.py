"""The flags that say how a trial runs. `run` and `check` share them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from harbor_env.cli.arguments import pairs

if TYPE_CHECKING:
    from harbor_env.trial import TrialConfig

Command = TypeVar("Command", bound=Callable[..., None])

COUNT = click.IntRange(1)
_POSITIVE, _NONE_OR_MORE = click.FloatRange(0, min_open=True), click.IntRange(0)
_OVERRIDE = "In place of each task's own."

_TRIAL_OPTIONS = [
    click.option("-i", "--include-task-name", "tasks", metavar="NAME", multiple=True, help="Only these tasks."),
    click.option("-n", "--n-concurrent", type=COUNT, metavar="N", default=4, help="Trials at once.  [default: 4]"),
    click.option("--sandbox", metavar="NAME", default="auto", show_default=True, help="auto, docker or local."),
    click.option("--stand-in-image", is_flag=True, help="Use the host's system folders in place of each task's image."),
    click.option("--network", metavar="NAME", help="The network of builds and tasks, such as host."),
    click.option(
        "--add-host", "extra_hosts", metavar="HOST:IP", multiple=True, callback=pairs(":"), help="A hosts entry."
    ),
    click.option(
        "--rules",
        metavar="NAME",
        default="harbor-0.13",
        show_default=True,
        help="Or harbor-0.26, rollout, benchflow. A task.md always has benchflow.",
    ),
    click.option("--guard/--no-guard", default=True, help="Undo and flag tampering.  [default: on]"),
    click.option("--controls/--no-controls", default=True, help="Test whose fault a failed grading is.  [default: on]"),
    click.option("--reward-key", metavar="KEY", help="The key to report as the training reward."),
    click.option("--force-build/--no-force-build", default=False, help="Build anew, even with a docker_image."),
    click.option("--timeout-multiplier", type=_POSITIVE, metavar="X", default=1.0, help="Scales every timeout."),
    click.option("--override-cpus", "cpus", type=_POSITIVE, metavar="N", help=_OVERRIDE),
    click.option("--override-memory-mb", "memory_mb", type=COUNT, metavar="N", help=_OVERRIDE),
    click.option("--override-gpus", "gpus", type=_NONE_OR_MORE, metavar="N", help=_OVERRIDE),
    click.option("--allow-env", metavar="NAME", multiple=True, help="A host variable that tasks may read as ${NAME}."),
    click.option("--allow-host-access", is_flag=True, help="Let Compose files have privileges and host paths."),
    click.option("--helper-base-url", metavar="URL", help="The endpoint for judges, simulated users and other roles."),
    click.option("--helper-api-key-env", metavar="NAME", help="The variable that holds its key."),
    click.option("--helper-model", metavar="NAME", help="In place of the models that a task.md names for them."),
    click.option("--policy-role", "policy_roles", metavar="NAME", multiple=True, help="A role that --model plays."),
    click.option(
        "-r", "--max-retries", type=_NONE_OR_MORE, metavar="N", default=2, help="After infrastructure faults."
    ),
]


def trial_options(command: Command) -> Command:
    for option in reversed(_TRIAL_OPTIONS):
        command = option(command)
    return command


def take_settings(flags: dict[str, Any]) -> "TrialConfig":
    """Removes from `flags` those that it uses."""
    from harbor_env.trial import TrialConfig

    flags["policy_roles"] = flags["policy_roles"] or None
    flags["retry"] = {"max_retries": flags.pop("max_retries")}
    return TrialConfig(**{key: flags.pop(key) for key in flags.keys() & TrialConfig.model_fields.keys()})
