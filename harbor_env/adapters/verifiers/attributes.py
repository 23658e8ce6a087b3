"""The options that an env also has as attributes, which callers may read and change between rollouts.

These lists are closed. A later option is no attribute, since a subclass may have one of that name for its own ends.
"""

from collections.abc import Mapping
from typing import Any

from harbor_env.config.trial import OLD_SPELLINGS

PROMPT_ATTRIBUTES: dict[str, Any] = {
    **dict.fromkeys(("run_command", "agent", "install", "agent_workdir", "environment_vars", "logs_dir")),
    **dict.fromkeys(("timeout_seconds", "cpu_cores", "memory_gb", "disk_size_gb", "gpu_count")),
    "docker_image": "python:3.11-slim",
    "timeout_multiplier": 1.0,
    "max_retries": 2,
    "max_processes": 8192,
    "max_turns": -1,
    "max_total_completion_tokens": -1,
    "allow_env": (),
}
TASK_ATTRIBUTES: dict[str, Any] = {
    **PROMPT_ATTRIBUTES,
    **dict.fromkeys(("reward_key", "helper_base_url", "helper_api_key_env", "helper_model", "policy_roles")),
    "rules": "harbor-0.13",
    "guard": True,
    "force_build": False,
    "allow_host_access": False,
}
_OLD_NAMES = {spelling.option: old for old, spelling in OLD_SPELLINGS.items()}


def write_options(env: object, attributes: Mapping[str, Any], others: dict[str, Any], given: Mapping[str, Any]) -> None:
    """Each goes to its attribute, in that attribute's spelling and unit, or else into `others`."""
    for name, value in given.items():
        attribute = _OLD_NAMES.get(name, name)
        if attribute != name:
            if given.get(attribute) not in (None, attributes[attribute]):
                raise ValueError(f"{attribute} is an older name of {name}. Give only one of them.")
            if value is not None and OLD_SPELLINGS[attribute].unit != 1:
                value = value / OLD_SPELLINGS[attribute].unit
        elif name in OLD_SPELLINGS and OLD_SPELLINGS[name].option in given:
            continue
        if attribute == "environment_vars":
            value = dict(value or {})
        if attribute in attributes:
            setattr(env, attribute, value)
        else:
            others[name] = value


def read_options(env: object, attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: getattr(env, name) for name in attributes}
