"""A Dockerfile in place of Harbor's copying of a bare environment/ into the sandbox, which BenchFlow does not do."""

import re
from pathlib import Path
from typing import Any

from harbor_env.tasks.text_files import read_text

_PLAIN = re.compile(r"[\w./:@+-]+")  # so that it needs no quoting


def has_loose_files(directory: Path) -> bool:
    """Whether environment/ holds files, but neither a Dockerfile nor a Compose file."""
    folder = directory / "environment"
    names = {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()
    return bool(names) and names.isdisjoint({"Dockerfile", "docker-compose.yaml"})


def dockerfile_for(image: Any, workdir: str | None) -> dict[str, str]:
    """The files that copy environment/ into the image, by path. Empty if no Dockerfile can say it."""
    if not all(isinstance(each, str) and _PLAIN.fullmatch(each) for each in (image, workdir or ".")):
        return {}
    lines = ["# Written by harbor-env convert.", f"FROM {image}"]
    if workdir:
        lines.append(f"WORKDIR {workdir}")
    lines += ["COPY . ./", ""]
    return {"environment/Dockerfile": "\n".join(lines), "environment/.dockerignore": "Dockerfile\n.dockerignore\n"}


def are_unchanged(files: dict[str, str], directory: Path) -> bool:
    return bool(files) and all(
        (directory / name).is_file() and read_text(directory / name, directory) == text for name, text in files.items()
    )
