"""`${NAME}` in a job's settings, and keeping secrets out of what is stored."""

import os
import re
from collections.abc import Mapping
from typing import Any

_REFERENCE = re.compile(r"\$\{(?P<name>[A-Za-z_]\w*)(:-(?P<default>[^}]*))?\}")
_SECRET_NAME = re.compile(
    r"KEY|SECRET|TOKEN(?!S|IZER)|PASS(WORD|WD|PHRASE)|CREDENTIAL|AUTH(?!OR$)|COOKIE", re.IGNORECASE
)
_PASSWORD_IN_URL = re.compile(r"://[^/@\s]+:[^/@\s]+@")


def expand(values: Mapping[str, str], where: str) -> dict[str, str]:
    def look_up(match: re.Match[str]) -> str:
        if (value := os.environ.get(match["name"], match["default"])) is None:
            raise ValueError(f"{where} needs the variable {match['name']}, which is not set.")
        return value

    return {name: _REFERENCE.sub(look_up, value) for name, value in values.items()}


def secrets_in(values: Mapping[str, str]) -> dict[str, str]:
    """The secret values, by name, for masking in logs."""
    given = {name: value for name, value in expand(values, "").items() if _is_secret(name, value)}
    named = (match["name"] for value in values.values() for match in _REFERENCE.finditer(value))
    return given | {name: os.environ[name] for name in named if name in os.environ and _is_secret(name, "")}


def hide_secrets(document: Any, *, in_table: bool = False) -> Any:
    """In each `env` and `extra_headers` table, a secret that is spelled out gives way to a variable of its name."""
    if isinstance(document, list | tuple):
        return [hide_secrets(each) for each in document]
    if not isinstance(document, dict):
        return document
    if in_table:
        return {name: _hidden(name, str(value)) for name, value in document.items()}
    return {key: hide_secrets(value, in_table=key in ("env", "extra_headers")) for key, value in document.items()}


def _hidden(name: str, value: str) -> str:
    references = list(_REFERENCE.finditer(value))
    if not _is_secret(name, value) or (references and not any(match["default"] for match in references)):
        return value
    return "${" + re.sub(r"\W", "_", name) + "}"


def _is_secret(name: str, value: str) -> bool:
    return bool(_SECRET_NAME.search(name) or _PASSWORD_IN_URL.search(value))
