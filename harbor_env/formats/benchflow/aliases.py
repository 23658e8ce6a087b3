"""Choosing between a native name and its alias in the split layout. Where both exist, they must be the same."""

import os
import stat
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow import schema
from harbor_env.formats.benchflow.foreign_keys import leaves, set_foreign_keys_aside
from harbor_env.formats.harbor import read_toml
from harbor_env.tasks.files import sha256, walk
from harbor_env.tasks.text_files import read_text, require_inside

ALIASES = {"verifier": "tests", "oracle": "solution"}


def select_folder(directory: Path, name: str) -> Path:
    """The native folder if there is one, however broken: falling back would grade with something else."""
    native, alias = directory / name, directory / ALIASES[name]
    present = [folder for folder in (native, alias) if os.path.lexists(folder)]
    for folder in present:
        if not folder.is_dir():
            raise TaskError(f"{folder} is not a folder.")
    if len(present) == 2:
        for folder in present:
            require_inside(folder, directory)
        ours, theirs = file_hashes(native), file_hashes(alias)
        differing = sorted(path for path in ours | theirs if ours.get(path) != theirs.get(path))
        if differing:
            raise TaskError(f"{native} and its alias {alias.name}/ differ, first in {differing[0]}. Keep one.")
    return present[0] if present else native


def require_same_definition(directory: Path, config: schema.Config, prompt: str) -> None:
    """Raise TaskError if a task.toml and instruction.md beside task.md say something else."""
    toml, instruction = directory / "task.toml", directory / "instruction.md"
    present = [path for path in (toml, instruction) if os.path.lexists(path)]
    if not present:
        return
    if len(present) == 1:
        raise TaskError(f"{present[0]} stands beside task.md, as half of a split layout. Remove it.")
    theirs = set_foreign_keys_aside(read_toml(toml), toml).config
    first = dict(leaves(config.model_dump()))
    second = dict(leaves(theirs.model_dump()))
    differing = [path for path in first | second if first.get(path) != second.get(path)]
    if differing:
        raise TaskError(f"{toml} and task.md differ in {', '.join(differing[:5])}. Keep one.")
    if _lines(prompt) != _lines(read_text(instruction, directory)):
        raise TaskError(f"{instruction} and the prompt in task.md differ. Keep one.")


def file_hashes(folder: Path, leaving_out: tuple[str, ...] = ()) -> dict[str, str]:
    """The SHA-256 of each file below `folder`, and the target of each link."""
    hashes = {}
    for path, status in walk(folder):
        if stat.S_ISDIR(status.st_mode) or any(path.is_relative_to(each) for each in leaving_out):
            continue
        if stat.S_ISLNK(status.st_mode):
            hashes[str(path)] = f"link to {(folder / path).readlink()}"
        else:
            hashes[str(path)] = sha256(folder / path)
    return hashes


def _lines(text: str) -> list[str]:
    return [line.rstrip() for line in text.strip().splitlines()]
