"""`${NAME}` in a job's settings, and keeping secrets out of what is stored."""

import os
import re
from collections.abc import Mapping
from typing import Any

_REFERENCE = re.compile(r"\$\{(?P<name>[A-Za-z_]\w*)(:-(?P<default>[^}]*))?\}")
_SECRET_NAME = re.compile(
    r"KEY|SECRET|TOKEN(?!S|IZER)|PASS(WORD|WD|PHRASE)|CREDENTIAL|COOKIE|AUTHORIZATION|(^|[_-])(AUTH|PASS|PAT)$",
    re.IGNORECASE,
)
_LOGIN_IN_URL = re.compile(r"(https?://[^/@\s]+|://[^/@\s]*:[^/@\s]+)@")


def expand(values: Mapping[str, str], where: str) -> dict[str, str]:
    """Fill in each `${NAME}` from this process's variables. `where` is for the error message."""

    def look_up(match: re.Match[str]) -> str:
        value = os.environ.get(match["name"], match["default"])
        if value is None:
            raise ValueError(f"{where} needs the variable {match['name']}, which is not set.")
        return value

    return {name: _REFERENCE.sub(look_up, value) for name, value in values.items()}


def secrets_in(values: Mapping[str, str]) -> dict[str, str]:
    """The secret values, by name, for masking in logs."""
    given = {name: value for name, value in expand(values, "").items() if _is_secret(name, value)}
    named = (match["name"] for value in values.values() for match in _REFERENCE.finditer(value))
    return given | {name: os.environ[name] for name in named if name in os.environ and _is_secret(name, "")}


def hide_secrets(document: Any, *, in_table: bool = False) -> Any:
    """In each `env` and `extra_headers` table, a secret that is spelled out gives way to a variable."""
    if isinstance(document, list | tuple):
        return [hide_secrets(each) for each in document]
    if not isinstance(document, dict):
        return document
    if in_table:
        return {name: _hidden(name, str(value)) for name, value in document.items()}
    hidden = {}
    for key, value in document.items():
        if key in ("registry", "url") and isinstance(value, str):
            hidden[key] = value.partition("?")[0]  # A registry's token is in its query, and resuming needs no registry.
        else:
            hidden[key] = hide_secrets(value, in_table=key in ("env", "extra_headers"))
    return hidden


def _hidden(name: str, value: str) -> str:
    spelled_out = _REFERENCE.sub(lambda match: match["default"] or "", value)
    if not _is_secret(name, spelled_out) or spelled_out.strip() in ("", "Bearer"):
        return value
    # Not the variable's own name: the host's value of that may be a real key, where the job gave a dummy.
    return "${JOB_SECRET_" + re.sub(r"\W", "_", name).upper() + "}"


def _is_secret(name: str, value: str) -> bool:
    return bool(_SECRET_NAME.search(name) or _LOGIN_IN_URL.search(value))
