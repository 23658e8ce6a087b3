"""JSON from an agent or a model server."""

import json
from typing import Any

from pydantic_core import from_json


def parse_json(content: bytes | bytearray | str) -> Any:
    """Raises ValueError. Half a surrogate pair, which JavaScript leaves when it cuts a text short, becomes "?"."""
    try:
        return from_json(content)  # much the faster, and strict
    except ValueError:
        try:
            return from_json(json.dumps(json.loads(content), ensure_ascii=False).encode(errors="replace"))
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
