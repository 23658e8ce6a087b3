"""`harbor-env run`."""

from pathlib import Path
from typing import Any

import click

from harbor_env.cli.arguments import json_object, pairs, plain_errors

_POSITIVE = click.FloatRange(0, min_open=True)
_COUNT = click.IntRange(1)


@click.command()
@click.argument("path", type=Path, required=False)
@click.option("-p", "--path", "path_flag", type=Path, help="PATH, spelled as in Harbor.")
@click.option("-a", "--agent", metavar="NAME", help="oracle (the default) or nop.")
@click.option("--run-command", metavar="CMD", help="Any command, as the agent.")
@click.option("--install", metavar="SCRIPT", help="Installs that command, once for each image.")
@click.option("-m", "--model", "models", metavar="NAME", multiple=True, help="The model that answers the agent.")
@click.option("--base-url", metavar="URL", help="Its OpenAI-compatible endpoint.  [default: $OPENAI_BASE_URL]")
@click.option("--api-key-env", metavar="NAME", default="OPENAI_API_KEY", show_default=True, help="Where its key is.")
@click.option("--sampling-args", metavar="JSON", callback=json_object, help="These win over the agent's own.")
@click.option("--max-turns", type=_COUNT, metavar="N", help="Stop and grade the agent after this many model calls.")
@click.option("-i", "--include-task-name", "task_names", metavar="NAME", multiple=True, help="Run only these tasks.")
@click.option("-k", "--n-attempts", type=_COUNT, metavar="N", default=1, help="Attempts at each task.  [default: 1]")
@click.option("-n", "--n-concurrent", type=_COUNT, metavar="N", default=4, help="Trials at once.  [default: 4]")
@click.option("--sandbox", metavar="NAME", default="auto", show_default=True, help="auto, docker or local.")
@click.option("--stand-in-image", is_flag=True, help="Use the host's system folders in place of each task's image.")
@click.option("--network", metavar="NAME", help="The network of builds and tasks, such as host.")
@click.option("--add-host", "extra_hosts", metavar="HOST:IP", multiple=True, callback=pairs(":"), help="A hosts entry.")
@click.option("--rules", metavar="NAME", default="harbor-0.13", show_default=True, help="Or harbor-0.26.")
@click.option("--guard/--no-guard", default=True, help="Undo and flag tampering.  [default: on]")
@click.option("--upload-solution/--no-upload-solution", default=True, help="Copy solution/ to /oracle for the tests.")
@click.option("--reward-key", metavar="KEY", help="The key to report as the training reward.")
@click.option("--force-build/--no-force-build", default=False, help="Build the Dockerfile despite docker_image.")
@click.option("--timeout-multiplier", type=_POSITIVE, metavar="X", default=1.0, help="Scales every timeout.")
@click.option("--override-cpus", "cpus", type=_POSITIVE, metavar="N", help="In place of each task's own.")
@click.option("--override-memory-mb", "memory_mb", type=_COUNT, metavar="N", help="In place of each task's own.")
@click.option(
    "--ae", "--agent-env", "agent_env", metavar="KEY=VALUE", multiple=True, callback=pairs("="), help="For the agent."
)
@click.option("--allow-env", metavar="NAME", multiple=True, help="A host variable that tasks may read as ${NAME}.")
@click.option("-o", "--jobs-dir", type=Path, metavar="DIR", default="jobs", show_default=True, help="Where jobs go.")
@click.option("--job-name", metavar="NAME", help="The job's folder.  [default: the time]")
@click.option("-q", "--quiet", is_flag=True, help="No progress bar.")
def run(path: Path | None, path_flag: Path | None, quiet: bool, **flags: Any) -> None:
    """Run the task, or the folder of tasks, at PATH."""
    if (path is None) == (path_flag is None):
        raise click.UsageError("Give one PATH: a task's folder, or a folder of tasks.")
    from harbor_env.cli.display import run_with_display
    from harbor_env.jobs.config import JobConfig, ModelConfig
    from harbor_env.jobs.job import Job
    from harbor_env.trial import TrialSettings

    endpoint = {key: flags.pop(key) for key in ("base_url", "api_key_env", "sampling_args")}
    if not flags["models"] and (endpoint["base_url"] or endpoint["sampling_args"]):
        raise click.UsageError("--base-url and --sampling-args need --model.")
    if flags["agent"] is None and flags["run_command"] is None:
        flags["agent"] = "oracle"
    if (name := flags.pop("job_name")) is not None:
        flags["name"] = name
    with plain_errors():
        flags["models"] = [ModelConfig(name=name, **endpoint) for name in flags["models"]]
        flags["task_names"] = flags["task_names"] or None
        settings = TrialSettings(**{key: flags.pop(key) for key in flags.keys() & TrialSettings.model_fields.keys()})
        job = Job(JobConfig(path=path or path_flag, settings=settings, **flags))
    raise SystemExit(run_with_display(job, quiet=quiet))
