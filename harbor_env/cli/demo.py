"""The `demo` command, which runs the starter tasks with defaults that need no setup."""

import os
import shlex
from pathlib import Path

import click

from harbor_env.starter import SHELL_AGENT, TASKS

_NEXT_STEPS = """
Next:
  harbor-env demo -m MODEL --base-url http://localhost:8000/v1    the same with your own model
  harbor-env report JOB                                           a page with every rollout
  harbor-env init my-task                                         a task of your own"""


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
@click.pass_context
def demo(context: click.Context, flags: tuple[str, ...]) -> None:
    """Run ten small tasks against a script that stands in for a model. It needs no key or GPU.

    On Linux with runc it needs no Docker or registry either. FLAGS are those of `harbor-env run`, such as
    -m MODEL --base-url URL for a real model.
    """
    from harbor_env.cli.run import run

    has_agent = _is_given(flags, "-a", "--agent", "--agent-import-path", "--run-command")
    has_model = _is_given(flags, "-m", "--model")
    is_scripted = not (has_agent or has_model)
    defaults = ["-k", "4"]
    if has_model or is_scripted:
        defaults += ["--max-turns", "30"]
    if not has_agent:
        defaults += ["--run-command", shlex.join(["python3", "-c", SHELL_AGENT.read_text()])]
    if is_scripted:
        if _is_given(flags, "--base-url"):
            raise click.UsageError("With --base-url, name the server's model too: -m MODEL.")
        click.echo("The model is a demonstration script that replays solutions. Its scores measure nothing.")
        defaults += _start_demo_model()
    if not _is_given(flags, "--sandbox", "-e", "--env") and _stand_in_image_works():
        defaults.append("--stand-in-image")
    try:
        with run.make_context("run", [str(TASKS), *defaults, *flags], parent=context.parent) as run_context:
            run.invoke(run_context)
    except SystemExit as finished:
        if is_scripted and not finished.code:
            click.echo(_NEXT_STEPS, err=True)
        raise


def _is_given(flags: tuple[str, ...], *names: str) -> bool:
    """Return whether any of these flags is given. A value may follow a long flag after =, and a short one directly."""
    return any(flag.partition("=")[0] in names or flag[:2] in names for flag in flags)


def _start_demo_model() -> list[str]:
    """Start the scripted model's server, and return the flags that select it."""
    from harbor_env.starter.demo_model import NAME, DemoModel

    os.environ["DEMO_API_KEY"] = "unused"  # Without it, the user's real key would be sent.
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    if exempt != "*":
        os.environ["no_proxy"] = f"{exempt},127.0.0.1" if exempt else "127.0.0.1"
    return ["--model", NAME, "--base-url", DemoModel().url, "--api-key-env", "DEMO_API_KEY"]


def _stand_in_image_works() -> bool:
    """Return whether the stand-in image can be used. If not, the tasks run in their own image on any sandbox."""
    import asyncio

    from harbor_env.errors import TrialError
    from harbor_env.sandboxes import BackendOptions
    from harbor_env.sandboxes.local import stand_in
    from harbor_env.sandboxes.local.backend import LocalBackend

    if stand_in.shows(TASKS) or not Path("/usr/bin/python3").exists():
        return False

    async def try_it() -> None:
        backend = LocalBackend(BackendOptions(stand_in_image=True))
        await backend.host_support()
        await backend.pull("")

    try:
        asyncio.run(try_it())
    except (TrialError, OSError):
        return False
    return True
