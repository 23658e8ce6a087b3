"""Keys of task.toml that BenchFlow does not take. task.md keeps them under benchflow.compat.extra."""

import copy
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from harbor_env.formats.benchflow import schema
from harbor_env.formats.benchflow.front_matter import Json
from harbor_env.formats.benchflow.validation import config_path, validated


class SplitConfig(NamedTuple):
    """A task.toml, split into what BenchFlow takes and what it does not."""

    config: schema.Config
    taken: Json
    extra: Json
    refused_values: dict[str, str]  # of keys that BenchFlow knows: the reason, by path


def set_foreign_keys_aside(raw: Json, path: Path, *, values_too: bool = False) -> SplitConfig:
    """Split off the unknown keys. `values_too` adds known keys whose values BenchFlow refuses."""
    taken = copy.deepcopy(raw)
    extra: Json = {}
    refused = {}
    try:
        schema.Config.model_validate(taken)
    except ValidationError as error:
        for problem in error.errors():
            place = list(problem["loc"])
            if problem["type"] == "extra_forbidden":
                _move(place, taken, extra)
            elif values_too:
                place = _dispensable(place)
                if place:
                    refused[config_path(place)] = problem["msg"].removeprefix("Value error, ")
                    _move(place, taken, extra)
    return SplitConfig(validated(schema.Config, taken, path), taken, extra, refused)


def with_foreign_keys(config: Any, extra: Any) -> Any:
    """What `config` has wins."""
    if isinstance(config, dict) and isinstance(extra, dict):
        return {key: with_foreign_keys(config.get(key), extra.get(key)) for key in config | extra}
    if isinstance(config, list) and isinstance(extra, list):
        return [with_foreign_keys(*pair) for pair in zip_longest(config, extra[: len(config)])]
    return extra if config is None else config


def leaves(value: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Each innermost value, with its path. An empty list or table counts as a value, and None does not."""
    if value and isinstance(value, dict):
        for key, child in value.items():
            yield from leaves(child, (*path, key))
    elif value and isinstance(value, list):
        for index, child in enumerate(value):
            yield from leaves(child, (*path, index))
    elif path and value is not None:
        yield config_path(list(path)), value


def is_below(path: str, key: str) -> bool:
    return path == key or path.startswith((f"{key}.", f"{key}["))


def _dispensable(place: list[str | int]) -> list[str | int]:
    """The key to set aside for a value that BenchFlow refuses. Never one that confines the agent."""
    if place[:1] in (["task"], ["version"], ["schema_version"]):
        return place[:1]
    return place if place[-1:] == ["cpus"] else []


def _move(place: list[Any], source: Any, target: Any) -> None:
    key, *rest = place
    if isinstance(source, dict) and key not in source:  # It has gone with its table.
        return
    if isinstance(target, list):
        target += [None] * (key + 1 - len(target))
    known = target[key] if isinstance(target, list) else target.get(key)
    if rest:
        target[key] = known or type(source[key])()
        _move(rest, source[key], target[key])
    else:
        target[key] = with_foreign_keys(source.pop(key), known)
