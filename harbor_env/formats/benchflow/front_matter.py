"""Markdown with YAML front matter, read as plain data and within limits."""

import datetime
import re
from pathlib import Path
from typing import Any

import yaml

from harbor_env.errors import TaskError
from harbor_env.tasks.text_files import read_text

Json = dict[str, Any]

MAX_CHARACTERS = 1 << 20
MAX_DEPTH = 64
MAX_VALUES = 100_000
_FENCE = re.compile(r"^[^\S\n]*---[^\S\n]*(\n|\Z)", re.MULTILINE)
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {None, "!", *(_TAG + kind for kind in ("null", "bool", "int", "float", "str", "timestamp", "seq", "map"))}
_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_SafeLoader):  # type: ignore[misc]
    """Reads every key as text."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        for key, _ in node.value:  # `on:` and `404:` are names like any other.
            if key.tag != _TAG + "merge":
                key.tag = _TAG + "str"
        self.flatten_mapping(node)
        return {self.construct_scalar(key): self.construct_object(value, deep) for key, value in node.value}


class _Dumper(yaml.SafeDumper):
    """Writes a repeated value out each time, with no aliases."""

    def ignore_aliases(self, data: object) -> bool:
        return True


# Written over several lines, a text could hold the line that ends the front matter.
_Dumper.add_representer(
    str, lambda dumper, text: dumper.represent_scalar(_TAG + "str", text, None if text.isprintable() else '"')
)

_Dumper.add_representer(datetime.time, lambda dumper, time: dumper.represent_str(time.isoformat()))  # TOML has these.


def read_front_matter(path: Path, inside: Path) -> tuple[Json, str]:
    """The front matter, and the body below it."""
    text = read_text(path, inside)
    opening = _FENCE.match(text)
    if not opening:
        raise TaskError(f"{path} must start with a line of --- and its YAML front matter.")
    closing = _FENCE.search(text, opening.end())
    if not closing:
        raise TaskError(f"{path} has no line of --- to end its YAML front matter.")
    source = "\n" + text[opening.end() : closing.start()]  # so that line numbers are the file's
    try:
        _require_within_limits(source)
        front = yaml.load(source, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise TaskError(f"{path}{line}: {error.problem}.") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:  # The last two follow a tag that lies.
        raise TaskError(f"{path}: the front matter cannot be read: {' '.join(str(error).split())}.") from None
    if not isinstance(front, dict | None):
        raise TaskError(f"{path}: the front matter must be a mapping of keys to values.")
    return front or {}, text[closing.end() :]


def with_front_matter(front: Json, body: str) -> str:
    return f"---\n{yaml.dump(front, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1 << 30)}---\n{body}"


class _NodeSize:
    """How much a node holds once its aliases are written out."""

    def __init__(self, anchor: str | None = None, characters: int = 0, *, is_mapping: bool = False) -> None:
        self.anchor = anchor
        self.characters = characters
        self.values = 1
        self.depth = 0
        self.keys: set[str] | None = set() if is_mapping else None
        self.children = 0

    def take(self, child: "_NodeSize", key: str | None) -> str | None:
        """Returns what is wrong, if anything. `key` is the child's text, if it is a scalar."""
        self.characters += child.characters
        self.values += child.values
        self.depth = max(self.depth, child.depth + 1)
        self.children += 1
        if self.keys is not None and self.children % 2:  # A mapping's children are key, value, key, value.
            if key is None:
                return "a key must be plain text"
            if key in self.keys:
                return f"the key {key} appears twice"
            self.keys.add(key)
        if self.values > MAX_VALUES or self.characters > MAX_CHARACTERS:
            return f"with its aliases written out, it passes {MAX_VALUES:,} values or {MAX_CHARACTERS:,} characters"
        return None


def _require_within_limits(source: str) -> None:
    """From the parser's events, since building the nodes of a hostile file could crash the process."""
    if len(source) > MAX_CHARACTERS:
        raise ValueError(f"it is longer than the limit of {MAX_CHARACTERS:,} characters")
    stack = [_NodeSize()]
    anchors: dict[str | None, _NodeSize] = {}
    for event in yaml.parse(source, _SafeLoader):
        problem, node = None, None
        tag = getattr(event, "tag", None)
        if tag not in _PLAIN_TAGS:
            problem = f"the tag {tag} is not plain data"
        elif isinstance(event, yaml.CollectionStartEvent):
            stack.append(_NodeSize(event.anchor, is_mapping=isinstance(event, yaml.MappingStartEvent)))
        elif isinstance(event, yaml.CollectionEndEvent):
            node = stack.pop()
        elif isinstance(event, yaml.ScalarEvent):
            node = _NodeSize(event.anchor, len(event.value))
        elif isinstance(event, yaml.AliasEvent):
            node = anchors.get(event.anchor)
            if node is None:
                problem = f"the alias *{event.anchor} names no finished value above it"
        if node:
            anchors[node.anchor] = node
            problem = stack[-1].take(node, getattr(event, "value", None))
        if len(stack) + stack[-1].depth > MAX_DEPTH:
            problem = f"it is nested more than {MAX_DEPTH} deep"
        if problem:
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)  # type: ignore[arg-type]
