"""Running `docker compose`, with an environment that holds nothing of the host's but how to reach the engine."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from harbor_env.sandboxes import programs

_TO_REACH_THE_ENGINE = ("PATH", "HOME", "SSH_AUTH_SOCK", "XDG_RUNTIME_DIR")


def engine_environment() -> dict[str, str]:
    return {
        name: value for name, value in os.environ.items() if name in _TO_REACH_THE_ENGINE or name.startswith("DOCKER_")
    }


def compose_command(project: str) -> list[str]:
    return [programs.require("docker", "A task with docker-compose.yaml"), "compose", "--progress=quiet", "-p", project]


async def run_compose(
    project: str, model: Mapping[str, Any], *arguments: str | Path, variables: Mapping[str, str] | None = None
) -> tuple[int, str]:
    """`model` is the first Compose file. It may hold secrets, so it never gets a name on disk."""
    with tempfile.TemporaryFile() as file:
        file.write(json.dumps(model).encode())
        file.seek(0)
        env = {**(variables or {}), **engine_environment()}
        return await programs.run([*compose_command(project), "-f", "-", *arguments], stdin=file, env=env, cwd="/")
