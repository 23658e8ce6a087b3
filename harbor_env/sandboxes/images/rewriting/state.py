"""What BuildKit knows at one line of a stage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from harbor_env.sandboxes.spec import DEFAULT_PATH


@dataclass
class StageState:
    """The image's configuration so far, and the variables in force."""

    env: dict[str, str]  # what the image keeps
    variables: dict[str, str]  # what a step sees: the latest ENV or ARG of each name
    user: str
    workdir: str
    shell: list[str]
    volumes: list[str]
    has_triggers: bool  # ONBUILD

    @classmethod
    def of_image(cls, config: Mapping[str, Any]) -> Self:
        env = {"PATH": DEFAULT_PATH} | dict(entry.partition("=")[::2] for entry in config.get("Env") or ())
        return cls(
            env=env,
            variables=dict(env),
            user=config.get("User") or "",
            workdir=config.get("WorkingDir") or "/",
            shell=list(config.get("Shell") or ("/bin/sh", "-c")),
            volumes=list(config.get("Volumes") or ()),
            has_triggers=bool(config.get("OnBuild")),
        )
