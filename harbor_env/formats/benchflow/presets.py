"""The short forms of task.md, written out: presets, `name`, `image`, and a path for `verifier` or `oracle`."""

import copy
import functools
from typing import Any

from harbor_env.formats.benchflow.front_matter import Json

_CODER = {"agent": "codex-acp", "model": "gpt-5.5", "reasoning_effort": "xhigh", "capabilities": ["code-edit", "tests"]}
_REVIEWER = {"agent": "claude-agent-acp", "model": "claude-sonnet-4-6", "capabilities": ["review"]}
_STEADY = {"reruns": 1, "expect": {"reward_min": 0.99, "flake_rate_max": 0.0}}

# Each preset's values, by their dotted paths.
_PRESETS: dict[str, Json] = {
    "code-change": {
        "schema_version": "1.3",
        "metadata.category": "code-change",
        "agent": {"timeout_sec": 7200, "network_mode": "no-network"},
        "verifier": {"timeout_sec": 1200, "user": "root"},
        "environment": {"docker_image": "ubuntu:24.04", "network_mode": "no-network", "workdir": "/repo"},
        "environment.cpus": 4,
        "environment.memory_mb": 8192,
        "environment.storage_mb": 10240,
        "benchflow.document_version": "0.3",
        "benchflow.prompt": {"composition": "append", "order": ["base", "role", "scene", "turn"]},
    },
    "harbor-compatible": {
        "schema_version": "1.3",
        "metadata.category": "harbor-compatible",
        "environment": {"cpus": 1, "memory_mb": 2048},
        "benchflow.compatibility.harbor.export": "supported",
    },
    "reward-kit": {
        "benchflow.verifier.spec": "verifier/verifier.md",
        "benchflow.verifier.rubric": "verifier/rubrics/verifier.md",
        "benchflow.verifier.entrypoint": "verifier/reward_kit/reward.py",
        "benchflow.verifier.implementation.type": "reward-kit",
    },
    "multi-agent": {
        "agents.roles": {"architect": _CODER, "implementer": _CODER, "reviewer": _REVIEWER},
        "scenes": [
            {"name": scene, "turns": [{"role": role}]}
            for scene, role in (("design", "architect"), ("implement", "implementer"), ("review", "reviewer"))
        ],
    },
    "acceptance-live": {
        "benchflow.evidence.acceptance_live": {
            "workspace": {"source": "current-worktree", "target": "/repo"},
            "calibration": {"from": "calibration.report", "reruns": 1, "flake_rate_max": 0.0},
            "cases": [
                {"name": "live-oracle-rerun", "type": "oracle", **_STEADY},
                {"name": "live-reference-verifier", "type": "reference", **_STEADY},
            ],
        }
    },
    "leaderboard-local": {"benchflow.evidence.acceptance_live.leaderboard": {"required": True, "max_flake_rate": 0.0}},
}
_PRESET_KEYS = ("preset", "presets", "profile", "profiles")


def expand_short_forms(front: Json) -> Json:
    """What is spelled out wins over a short form, and that over a preset. Raises ValueError."""
    front = dict(front)
    defaults = [_PRESETS[name] for name in _pop_presets(front)]
    name = _pop_text(front, "name")
    if name is not None:
        defaults.append({"task.name": name if "/" in name else f"benchflow/{name}"})
    image = _pop_text(front, "image")
    if image is not None:
        defaults.append({"environment.docker_image": image})
    for key in ("verifier", "oracle"):
        if isinstance(front.get(key), str):
            defaults.append({f"benchflow.{key}.path": front.pop(key)})
    _rename(front, "sandbox", "environment")
    if isinstance(front.get("environment"), dict):
        front["environment"] = _rename(dict(front["environment"]), "image", "docker_image")
    layers = [_nested(path, value) for each in defaults for path, value in each.items()]
    return copy.deepcopy(functools.reduce(overlay, [*layers, front], {}))


def overlay(below: Json, above: Json) -> Json:
    return below | {
        key: overlay(below[key], value) if isinstance(value, dict) and isinstance(below.get(key), dict) else value
        for key, value in above.items()
    }


def _pop_presets(front: Json) -> list[str]:
    names = []
    for key in _PRESET_KEYS:
        given = front.pop(key, None) or []
        if not isinstance(given, list):
            given = [given]
        names += [str(name).strip() for name in given]
    unknown = [name for name in names if name not in _PRESETS]
    if unknown:
        raise ValueError(f"there is no preset named {unknown[0]!r}. Choose from: {', '.join(_PRESETS)}")
    return list(dict.fromkeys(names))


def _pop_text(front: Json, key: str) -> str | None:
    value = front.pop(key, None)
    if value is None:
        return None
    if not (isinstance(value, str) and value.strip()):
        raise ValueError(f"{key} must be a text that is not empty")
    return value.strip()


def _rename(section: Json, alias: str, name: str) -> Json:
    if alias in section:
        if name in section:
            raise ValueError(f"{name} and {alias} are the same key. Keep one")
        section[name] = section.pop(alias)
    return section


def _nested(path: str, value: Any) -> Json:
    first, _, rest = path.partition(".")
    return {first: _nested(rest, value) if rest else value}
