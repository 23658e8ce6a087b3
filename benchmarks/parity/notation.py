"""Writes a case out: as a task folder, or as TOML for a file of cases."""

import json
import re
from pathlib import Path

from support.needs import BASE_IMAGE
from support.parity_tasks import files_of
from support.tasks import write_files


def write_case(folder: Path, case: dict) -> Path:
    """`links` maps paths in the task's folder to the targets of symbolic links."""
    write_files(folder, files_of(folder.name, case, BASE_IMAGE))
    (folder / "environment").mkdir(exist_ok=True)
    for path, target in case.get("links", {}).items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).symlink_to(target)
    return folder


def as_toml(name: str, case: dict) -> str:
    return "\n".join([f"[{_key(name)}]", *_assignments(case, "")]) + "\n"


def _assignments(table: dict, prefix: str) -> list[str]:
    lines = []
    for key, value in table.items():
        if isinstance(value, dict):
            lines += _assignments(value, f"{prefix}{_key(key)}.")
        else:
            lines.append(f"{prefix}{_key(key)} = {_string(value)}")
    return lines


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key)


def _string(text: str) -> str:
    """Scripts read best as literal strings, which need no escapes."""
    if "'''" in text or "\r" in text:
        return json.dumps(text, ensure_ascii=False)
    if "\n" in text:
        return f"'''\n{text}'''"
    if "'" in text:
        return f"'''{text}'''"
    return f"'{text}'"
