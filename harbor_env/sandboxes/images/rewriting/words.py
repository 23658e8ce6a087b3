"""Writing values so that a builder reads them back unchanged."""

import json
import re
from collections.abc import Sequence

from harbor_env.sandboxes.images.dockerfile import quoted_flag

_LINE_LENGTH = 8000  # A builder refuses a line of 64 KiB, and a character may take six bytes.


def literal(value: str) -> str:
    if re.fullmatch(r"[\w./:@+,*-]+", value):
        return value
    return '"' + re.sub(r'[\\"$]', r"\\\g<0>", value) + '"'


def json_line(name: str, flags: Sequence[str], words: Sequence[str]) -> str:
    return " ".join([name, *map(quoted_flag, flags), f"[{', '.join(map(_json_string, words))}]"])


def _json_string(text: str) -> str:
    if len(text) <= _LINE_LENGTH:
        return json.dumps(text, ensure_ascii=False)
    # No line may look like a comment or a blank, or end in a backslash of its own.
    pieces = (text[start : start + _LINE_LENGTH] for start in range(0, len(text), _LINE_LENGTH))
    lines = (re.sub(r'[\x00-\x20"#\\]', lambda found: f"\\u{ord(found[0]):04x}", piece) for piece in pieces)
    return '"' + "\\\n".join(lines) + '"'
