"""`harbor-env run`."""

from pathlib import Path
from typing import Any

import click

from harbor_env.cli.arguments import json_object, pairs, plain_errors
from harbor_env.cli.options import COUNT, take_settings, trial_options

_AGENTS = "bash (the default with a model), oracle (without), nop, mini-swe-agent, codex, claude-code or opencode."


@click.command()
@click.argument("path", type=Path, required=False)
@click.option("-p", "--path", "path_flag", type=Path, help="PATH, spelled as in Harbor.")
@click.option("-a", "--agent", metavar="NAME", help=_AGENTS)
@click.option("--run-command", metavar="CMD", help="Any command, as the agent.")
@click.option("--install", metavar="SCRIPT", help="Installs that command, once for each image.")
@click.option(
    "--ae", "--agent-env", "agent_env", metavar="K=V", multiple=True, callback=pairs("="), help="Its variables."
)
@click.option("-m", "--model", "models", metavar="NAME", multiple=True, help="The model that answers the agent.")
@click.option("--base-url", metavar="URL", help="Its OpenAI-compatible endpoint.  [default: $OPENAI_BASE_URL]")
@click.option("--api-key-env", metavar="NAME", default="OPENAI_API_KEY", show_default=True, help="Where its key is.")
@click.option("--sampling-args", metavar="JSON", callback=json_object, help="These win over the agent's own.")
@click.option("--max-turns", type=COUNT, metavar="N", help="Stop and grade the agent after this many model calls.")
@click.option("-k", "--n-attempts", type=COUNT, metavar="N", default=1, help="Attempts at each task.  [default: 1]")
@trial_options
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

    endpoint = {key: flags.pop(key) for key in ("base_url", "api_key_env", "sampling_args")}
    if not flags["models"] and (endpoint["base_url"] or endpoint["sampling_args"]):
        raise click.UsageError("--base-url and --sampling-args need --model.")
    if flags["agent"] is None and flags["run_command"] is None and not flags["models"]:
        flags["agent"] = "oracle"
    if (name := flags.pop("job_name")) is not None:
        flags["name"] = name
    with plain_errors():
        flags["models"] = [ModelConfig(name=name, **endpoint) for name in flags["models"]]
        flags["task_names"] = flags["task_names"] or None
        settings = take_settings(flags)
        job = Job(JobConfig(path=path or path_flag, settings=settings, **flags))
    raise SystemExit(run_with_display(job, quiet=quiet))
