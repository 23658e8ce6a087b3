"""`harbor-env run` on the starter tasks, with defaults that need no Docker, registry, GPU or API key."""

import os
import shlex
import sys
from pathlib import Path

from harbor_env.cli import main
from harbor_starter import TASKS
from harbor_starter.demo_model import NAME, DemoModel


def demo(arguments: list[str]) -> None:
    def given(*flags: str) -> bool:
        return any(argument.partition("=")[0] in flags for argument in arguments)

    defaults = ["-k", "4", "--max-turns", "30"]
    if not given("-a", "--agent", "--run-command"):
        defaults += [
            "--run-command",
            shlex.join(["python3", "-c", Path(__file__).with_name("shell_agent.py").read_text()]),
        ]
        if not given("-m", "--model"):
            print("The model is a demonstration script that replays solutions. Its scores measure nothing.")
            os.environ["DEMO_API_KEY"] = "unused"
            defaults += ["--model", NAME, "--base-url", DemoModel().url, "--api-key-env", "DEMO_API_KEY"]
    if not given("--sandbox") and sys.platform == "linux":
        defaults.append("--stand-in-image")
    main(["run", str(TASKS), *defaults, *arguments], prog_name="harbor-env")


if __name__ == "__main__":
    demo(sys.argv[1:])
