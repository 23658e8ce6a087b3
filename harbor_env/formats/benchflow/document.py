"""task.md, with the files in prompts/."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow.front_matter import Json, read_front_matter
from harbor_env.formats.benchflow.presets import expand_short_forms
from harbor_env.tasks.text_files import read_text, require_inside

DOCUMENT_KEYS = ("agents", "scenes", "user", "benchflow")
PERSONA = "user-persona"
_HEADING = r"##\s+(prompt|user-persona|(?:role|scene):[A-Za-z0-9_.-]+)\s*$"
RESERVED_HEADING = re.compile(f"^{_HEADING}", re.IGNORECASE | re.MULTILINE)
_ESCAPE = re.compile(rf"^\\(?={_HEADING})", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Document:
    """A task.md, split into its settings, its prompt and its other sections."""

    config: Json  # the keys that task.toml could hold too, with the short forms written out
    native: Json  # the others
    prompt: str  # with its blank lines at either end, if it is the whole body
    sections: dict[str, str]  # under role:NAME, scene:NAME and user-persona
    preamble: str = ""  # above the heading `## prompt`, and so read by nobody
    stray_files: tuple[str, ...] = ()

    @property
    def namespace(self) -> Json:
        return self.native.get("benchflow") or {}

    @property
    def foreign_keys(self) -> Json:
        """What was kept of a task.toml."""
        match self.namespace:
            case {"compat": {"extra": dict(extra)}}:
                return extra
        return {}

    def unread_parts(self) -> Iterator[str]:
        if any(line.strip() and not line.startswith("# ") for line in self.preamble.splitlines()):
            yield "the text above ## prompt"
        yield from self.stray_files


def read_document(directory: Path) -> Document:
    path = directory / "task.md"
    front, body = read_front_matter(path, directory)
    try:
        front = expand_short_forms(front)
        preamble, sections = _split(body)
    except ValueError as error:
        raise TaskError(f"{path}: {error}.") from None
    native = {}
    for key in DOCUMENT_KEYS:
        value = front.pop(key, None)
        if value is not None:
            native[key] = value
    if not isinstance(native.get("benchflow", {}), dict):
        raise TaskError(f"{path}: benchflow must be a mapping.")
    if "prompt" in sections:
        prompt = sections.pop("prompt")
    else:
        prompt, preamble = preamble, ""
    files, stray = prompt_files(directory)
    sections |= {key: read_text(directory / name, directory).strip() for name, key in files.items()}
    return Document(front, native, prompt, sections, preamble, tuple(stray))


def _split(body: str) -> tuple[str, dict[str, str]]:
    preamble, *rest = RESERVED_HEADING.split(body)
    sections: dict[str, str] = {}
    for heading, text in zip(rest[::2], rest[1::2], strict=True):
        kind, colon, name = heading.partition(":")
        key = kind.lower() + colon + name
        if key in sections:
            raise ValueError(f"the heading ## {key} appears twice")
        sections[key] = _ESCAPE.sub("", text.strip())
    if not rest:
        return body, sections
    return _ESCAPE.sub("", preamble.strip()), sections


def prompt_files(directory: Path) -> tuple[dict[str, str], list[str]]:
    """The section that each file in prompts/ stands for, and the files that stand for none."""
    folder = directory / "prompts"
    if not folder.is_dir():
        return {}, []
    require_inside(folder, directory)
    names = sorted(f"prompts/{file.name}" for file in folder.iterdir() if not file.name.startswith("."))
    matches = {name: re.fullmatch(r"prompts/(user-persona|(?:role|scene)\..+)\.md", name) for name in names}
    sections = {name: match[1].replace(".", ":", 1) for name, match in matches.items() if match}
    return sections, [name for name in names if name not in sections]
