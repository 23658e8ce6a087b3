"""Datasets named in a registry.json."""

import json
import urllib.request
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from harbor_env.config.values import without_credentials
from harbor_env.errors import TaskError, describe_invalid
from harbor_env.formats.finding import select
from harbor_env.sources.git import checkout, latest_commit, require_no_stubs
from harbor_env.sources.location import TaskLocation
from harbor_env.tasks.config import folder_name
from harbor_env.tasks.text_files import read_text

_MAX_BYTES = 256 << 20


class _Entry(BaseModel):
    """One task of a dataset in a registry.json."""

    name: Annotated[str, AfterValidator(folder_name)]
    git_url: str | None = None
    git_commit_id: str | None = Field(None, pattern=r"^([0-9a-fA-F]{7,64}|HEAD)$")
    path: str = "."


class _Dataset(BaseModel):
    """One version of a dataset in a registry.json."""

    tasks: list[_Entry] = Field(min_length=1)
    metrics: list[dict[str, Any]] = Field(default_factory=list)


def registry_sources(
    registry: str | Path, name: str, version: str | None, names: Sequence[str] | None, cache: Path
) -> list[TaskLocation]:
    """`registry` is a URL, a file, or the folder of a registry.json. `version` may be None if there is only one."""
    file = None if is_url(registry) else Path(registry).expanduser().resolve()
    if file and file.is_dir():
        file = file / "registry.json"
    where = without_credentials(str(file or registry))
    dataset = _find(read_text(file) if file else _download(str(registry)), where, name, version)
    if any(metric.get("type", "mean") != "mean" for metric in dataset.metrics):
        warnings.warn(f"{where} gives {name} metrics of its own. They are not applied.", stacklevel=2)
    twice = [each for each, count in Counter(entry.name for entry in dataset.tasks).items() if count > 1]
    if twice:
        raise TaskError(f"{where}: {name} has two tasks named {twice[0]}.")
    by_name = {entry.name: entry for entry in dataset.tasks}
    entries = list(by_name.values()) if names is None else select(by_name, names, f"The dataset {name}")
    by_commit = defaultdict(list)
    for entry in entries:
        by_commit[entry.git_url, entry.git_commit_id].append(entry)
    found = {source.name: source for each in by_commit.values() for source in _fetch(each, file, cache)}
    return [found[entry.name] for entry in entries]


def is_url(registry: str | Path) -> bool:
    return str(registry).startswith(("http://", "https://"))


def split_version(dataset: str) -> tuple[str, str | None]:
    name, _, version = dataset.partition("@")
    return name, version or None


def _download(url: str) -> bytes:
    if url != without_credentials(url):
        raise TaskError(f"The URL of {without_credentials(url)} holds a password. Download it, and give its path.")
    try:
        with urllib.request.urlopen(url, timeout=60) as response:
            return bytes(response.read(_MAX_BYTES))
    except OSError as error:
        raise TaskError(f"The registry {url} cannot be read: {error}.") from None


def _find(content: str | bytes, where: str, name: str, version: str | None) -> _Dataset:
    try:
        datasets = {(each["name"], str(each.get("version"))): each for each in json.loads(content, parse_float=str)}
    except ValueError as error:
        raise TaskError(f"{where} is not JSON: {error}.") from None
    except (AttributeError, KeyError, TypeError):
        raise TaskError(f"{where} must be a list of datasets, each with a name.") from None
    matching = [key for key in datasets if key[0] == name and version in (None, key[1])]
    if len(matching) != 1:
        near = [key for key in datasets if key[0] == name] or list(datasets)[:30]
        wanted = f"{name}@{version}" if version else name
        problem = f"several versions of {name}" if matching else f"no dataset {wanted}"
        raise TaskError(f"{where} has {problem}. Choose from: {', '.join(f'{n}@{v}' for n, v in near)}.")
    try:
        return _Dataset.model_validate(datasets[matching[0]])
    except ValidationError as error:
        raise TaskError(f"{where}, in {name}: {describe_invalid(error)}.") from None


def _fetch(entries: list[_Entry], registry: Path | None, cache: Path) -> list[TaskLocation]:
    """The entries share a repository and a commit. Paths on this machine are relative to the registry."""
    url, commit = entries[0].git_url, entries[0].git_commit_id
    if url is None:
        if registry is None:
            raise TaskError(f"The task {entries[0].name} has no git_url, which a registry at a URL must give.")
        return [TaskLocation(entry.name, (registry.parent / entry.path).resolve()) for entry in entries]
    if registry and (registry.parent / url).exists():
        url = str((registry.parent / url).resolve())
    commit = latest_commit(url) if commit in (None, "HEAD") else commit
    tree = checkout(url, commit, cache).resolve()
    require_no_stubs(tree, [entry.path for entry in entries])
    for entry in entries:
        if not (tree / entry.path).resolve().is_relative_to(tree):
            raise TaskError(f"The path of the task {entry.name}, {entry.path}, leads out of its repository.")
    return [TaskLocation(each.name, (tree / each.path).resolve(), commit, without_credentials(url)) for each in entries]
