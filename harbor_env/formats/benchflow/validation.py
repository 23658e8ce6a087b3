"""Validating a package's settings, with errors that name the file and the key."""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from harbor_env.errors import TaskError

Schema = TypeVar("Schema", bound=BaseModel)
_PLAINER_REASONS = {"extra_forbidden": "no such key", "model_type": "it must be a mapping"}


def validated(model: type[Schema], fields: Any, path: Path, below: str = "") -> Schema:
    """The fields as that model, or a TaskError that names the file and each wrong key."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        problems = []
        # A list whose entries are all wrong is also reported as too short.
        relevant = [each for each in error.errors() if each["type"] != "too_short"]
        for each in relevant or error.errors():
            reason = _PLAINER_REASONS.get(each["type"], each["msg"].removeprefix("Value error, "))
            key = config_path([below, *each["loc"]])
            problems.append(f"{key}: {reason}" if key else reason)
        raise TaskError(f"{path}: {'; '.join(problems)}.") from None


def config_path(parts: list[str | int]) -> str:
    """Keys and indexes as one path, such as `steps[0].name`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
