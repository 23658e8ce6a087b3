"""`${NAME}` in a job's settings, and keeping secrets out of what is stored."""

import itertools
import json
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

_REFERENCE = re.compile(r"\$\{(?P<name>[A-Za-z_]\w*)(:-(?P<default>[^}]*))?\}")
_SECRET_NAME = re.compile(
    r"KEY|SECRET|TOKEN(?!S|IZER)|PASS(WORD|WD|PHRASE)|CREDENTIAL|COOKIE|AUTHORIZATION|(^|[_-])(AUTH|PASS|PAT)$",
    re.IGNORECASE,
)
_LOGIN_IN_URL = re.compile(r"(https?://[^/@\s]+|://[^/@\s]*:[^/@\s]+)@")
_STAND_IN = "JOB_SECRET_"
_TABLES = ("env", "extra_headers", "verifier_env", "sandbox_env")
_PROVIDERS_OPTIONS = ("sandbox_kwargs", "provider_config")
# Among a provider's options these only say where a secret is kept, or are a Kubernetes label's key.
_NAMES_A_SECRET = re.compile(r"key|secrets|registry_secret|image_pull_secret|[a-z_]+_(name|path|file)")


def expand(values: Mapping[str, str], where: str) -> dict[str, str]:
    """Fill in each `${NAME}` from this process's variables. `where` is for the error message."""

    def look_up(match: re.Match[str]) -> str:
        value = os.environ.get(match["name"], match["default"])
        if value is None:
            raise ValueError(f"{where} needs the variable {match['name']}, which is not set.")
        return value

    return {name: _REFERENCE.sub(look_up, value) for name, value in values.items()}


def expand_whole(values: Mapping[str, str], where: str) -> dict[str, str]:
    """As in Harbor, and in a task's own tables: only a whole value is a reference."""
    return {**values, **expand({name: text for name, text in values.items() if _REFERENCE.fullmatch(text)}, where)}


def names_in(values: Mapping[str, str]) -> list[str]:
    """The variables that the values refer to."""
    return [match["name"] for value in values.values() for match in _REFERENCE.finditer(value)]


def secrets_in(values: Mapping[str, str], expanded: Mapping[str, str]) -> dict[str, str]:
    """The secret values, by name, for masking in logs."""
    given = {name: value for name, value in expanded.items() if _is_secret(name, value)}
    return given | {name: os.environ[name] for name in names_in(values) if name in os.environ and _is_secret(name, "")}


def reveal_arguments(kwargs: Mapping[str, Any], where: str) -> tuple[dict[str, Any], dict[str, str]]:
    """An agent's arguments with their secrets filled in, and those secrets. Any other `${...}` is the agent's text."""
    secrets = {}

    def reveal(name: str, text: str) -> str:
        if _is_secret(name, text) or text.startswith("${" + _STAND_IN):
            text = secrets[name] = expand({name: text}, where)[name]
        return text

    return _each_text(kwargs, "", reveal), secrets


def reveal_options(kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """A provider's options, with each `${NAME}` that is a whole value, or in a secret, filled in."""

    def reveal(name: str, text: str) -> str:
        fill_in = expand if _is_secret(name, text) else expand_whole
        return fill_in({name: text}, "An option of the sandbox")[name]

    revealed: dict[str, Any] = _each_option(kwargs, "", reveal)
    return revealed


def secrets_among_options(kwargs: Mapping[str, Any]) -> dict[str, str]:
    """Of a provider's options, for masking in logs."""
    secrets: dict[str, str] = {}

    def note(name: str, text: str) -> str:
        if _is_secret(name, text):
            secrets[_free_name(name, text, secrets)] = text
        return text

    _each_option(kwargs, "", note)
    return secrets


def variable_holding(name: str, secret: str) -> str:
    """A model's key is only ever stored as a variable's name. One that was spelled out is put in a new variable."""
    match = _REFERENCE.fullmatch(secret)
    if match and (match["default"] is None or match["name"] in os.environ):
        return match["name"]
    secret = expand({name: secret}, name)[name]
    if os.environ.get(name) == secret:
        return name
    variable = _free_name(name, secret, os.environ)
    os.environ[variable] = secret
    return variable


def hide_secrets(document: Any) -> Any:
    """Among variables, headers and arguments, a secret that is spelled out gives way to a variable."""
    hidden = {name: value for name, value in os.environ.items() if name.startswith(_STAND_IN)}

    def hide(name: str, value: str) -> str:
        spelled_out = _REFERENCE.sub(lambda match: match["default"] or "", value)
        if not _is_secret(name, spelled_out) or spelled_out.strip() in ("", "Bearer"):
            return value
        # Not the variable's own name: the host's value of that may be a real key, where the job gave a dummy.
        variable = _free_name(name, value, hidden)
        hidden[variable] = value
        return f"${{{variable}}}"

    def visit(key: str, value: Any) -> Any:
        if key == "kwargs":
            return _each_text(value, "", hide)
        if key in _PROVIDERS_OPTIONS:
            return _each_option(value, "", hide)
        if isinstance(value, list | tuple):
            return [visit("", each) for each in value]
        if isinstance(value, dict) and key in _TABLES:
            return {name: hide(name, str(text)) for name, text in value.items()}
        if isinstance(value, dict):
            return {name: visit(name, each) for name, each in value.items()}
        if key in ("registry", "registry_url", "url") and isinstance(value, str):
            return value.partition("?")[0]  # A registry's token is in its query, and resuming needs no registry.
        return value

    return visit("", document)


def _free_name(name: str, secret: str, taken: Mapping[str, str]) -> str:
    """Two agents may have different secrets of one name."""
    first = _STAND_IN + re.sub(r"\W", "_", name).upper()
    names = itertools.chain([first], (f"{first}_{number}" for number in itertools.count(2)))
    return next(each for each in names if taken.get(each, secret) == secret)


def _each_text(value: Any, name: str, change: Callable[[str, str], str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _each_text(each, str(key), change) for key, each in value.items()}
    if isinstance(value, list):
        return [_each_text(each, name, change) for each in value]
    if not isinstance(value, str):
        return value
    return _text_or_json(value, name, change, _each_text)


def _each_option(value: Any, name: str, change: Callable[[str, str], str]) -> Any:
    if isinstance(value, Mapping) and value.keys() == {"name", "value"}:  # a variable, as Kubernetes lists it
        return {**value, "value": _each_option(value["value"], str(value["name"]), change)}
    if isinstance(value, Mapping):
        return {key: _each_option(each, str(key), change) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_each_option(each, name, change) for each in value]
    if not isinstance(value, str):
        return value
    return _text_or_json(value, "option" if _NAMES_A_SECRET.fullmatch(name) else name, change, _each_option)


def _text_or_json(text: str, name: str, change: Callable[[str, str], str], each: Callable[..., Any]) -> str:
    """A table may be given as JSON text, with a secret inside. It stays text, and keeps its spelling if it has none."""
    if _SECRET_NAME.search(name) or not text.lstrip().startswith(("{", "[")):
        return change(name, text)
    try:
        table = json.loads(text)
    except ValueError:
        return change(name, text)
    changed = each(table, name, change)
    return text if changed == table else json.dumps(changed)


def _is_secret(name: str, value: str) -> bool:
    return bool(_SECRET_NAME.search(name) or _LOGIN_IN_URL.search(value))
