"""Writing a job's files so that a reader never sees half of one."""

import json
import math
from pathlib import Path
from typing import Any

import pydantic_core


def write_json(path: Path, document: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(pydantic_core.to_json(document, indent=2, inf_nan_mode="null"))
    except pydantic_core.PydanticSerializationError:  # A lone surrogate, which only the slower json can escape.
        partial.write_text(json.dumps(as_stored(document), indent=2))
    partial.replace(path)


def as_stored(value: Any) -> Any:
    """NaN and infinity become null, as in Harbor's files."""
    if isinstance(value, dict):
        return {key: as_stored(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_stored(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
