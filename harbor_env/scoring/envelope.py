"""BenchFlow's reward files: an envelope in reward.json, a number in reward.txt, or both in agreement."""

import json
import math
import reprlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from harbor_env.errors import RewardFileEmptyError, RewardFileNotFoundError, VerifierOutputParseError
from harbor_env.scoring.metrics import Rewards
from harbor_env.scoring.policies import apply_policy, is_between

Envelope = dict[str, Any]

SPACES = ("output", "action", "reasoning", "memory", "latent")
GRANULARITIES = ("terminal", "step")
_FREE_FORM = {
    *("artifacts", "debug", "details", "details_path", "errors", "evidence", "items"),
    *("metadata", "participants", "raw", "reason", "reasons", "regressions", "winner"),
}
_RESERVED = {*_FREE_FORM, "aggregate", "granularity", "metrics", "reward", "rubric", "space"}
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Contract:
    """What a package declares about its rewards."""

    bounds: tuple[float, float] = (0.0, 1.0)
    policy: Mapping[str, Any] = field(default_factory=dict)
    recompute: bool = False  # The policy comes from criteria, so a reward that the verifier states is only a claim.


def parse_envelope(reward_json: bytes | None, reward_txt: bytes | None, contract: Contract) -> Envelope:
    """All that the verifier wrote, with its `reward` worked out. Pass None for a file that does not exist."""
    files = {
        name: each for name, each in (("reward.json", reward_json), ("reward.txt", reward_txt)) if each is not None
    }
    if not files:
        raise RewardFileNotFoundError("No reward file found: /logs/verifier is missing reward.json and reward.txt.")
    envelope, *others = (_parse_file(name, content, contract) for name, content in files.items())
    if reward_json is None and contract.recompute:
        raise VerifierOutputParseError("The strategy declares criteria, so it must write their metrics to reward.json.")
    if others and not _agree(envelope["reward"], others[0]["reward"]):
        raise VerifierOutputParseError(
            f"reward.json gives {envelope['reward']} and reward.txt gives {others[0]['reward']}. They must agree."
        )
    return envelope


def metrics_of(envelope: Envelope) -> Rewards:
    return {**_loose_metrics(envelope), **envelope.get("metrics", {})}


def _parse_file(name: str, content: bytes, contract: Contract) -> Envelope:
    if not content:
        raise RewardFileEmptyError(f"Reward file is empty: /logs/verifier/{name}.")
    try:
        if name == "reward.txt":
            return _validated({"reward": float(content.decode())}, contract)
        return _with_reward(_validated(json.loads(content.decode()), contract), contract)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise VerifierOutputParseError(
            f"Failed to parse reward file /logs/verifier/{name}: {str(error)[:300]}. It holds {reprlib.repr(content)}."
        ) from error


def _with_reward(envelope: Envelope, contract: Contract) -> Envelope:
    if "reward" in envelope and not contract.recompute:
        return envelope
    if not (contract.policy or "aggregate" in envelope):
        raise ValueError("it has no `reward`, and no aggregate policy is declared")
    metrics = envelope["metrics"] if "metrics" in envelope else _loose_metrics(envelope)
    reward = apply_policy(metrics, contract.policy, envelope.get("aggregate", {}))
    _require_in_bounds("the aggregate", reward, contract)
    if not _agree(envelope.get("reward", reward), reward):
        raise ValueError(f"its reward is {envelope['reward']}, but the criteria give {reward}")
    return envelope | {"reward": reward}


def _validated(envelope: Any, contract: Contract) -> Envelope:
    if not (isinstance(envelope, dict) and isinstance(envelope.get("metrics", {}), dict)):
        raise ValueError("it must be an object, as must its `metrics`")
    metrics = envelope.get("metrics", {})
    numbers = [(key, value) for key, value in envelope.items() if key == "reward" or key not in _RESERVED]
    for key, value in (*numbers, *metrics.items()):
        _require_in_bounds(reprlib.repr(key), value, contract)
    for key, choices in (("space", SPACES), ("granularity", GRANULARITIES)):
        if envelope.get(key, choices[0]) not in choices:
            raise ValueError(f"`{key}` must be one of {', '.join(choices)}")
    rubric = envelope.get("rubric", [])
    if not (isinstance(rubric, list) and all(isinstance(row, dict) and is_between(row.get("score")) for row in rubric)):
        raise ValueError("`rubric` must be a list of objects, each with a score from 0 to 1")
    if "aggregate" in envelope and not _is_aggregate(envelope["aggregate"]):
        raise ValueError("`aggregate` must be an object with a `method`, and any `weights` must be numbers by name")
    return envelope


def _is_aggregate(value: object) -> bool:
    if not (isinstance(value, dict) and value.get("method") and isinstance(value["method"], str)):
        return False
    weights = {} if value.get("weights") is None else value["weights"]
    most = sys.float_info.max
    return (
        isinstance(value.get("primary"), str | None)
        and isinstance(weights, dict)
        and all(is_between(weight, -most, most) for weight in weights.values())
    )


def _loose_metrics(envelope: Envelope) -> Rewards:
    return {key: value for key, value in envelope.items() if key not in _RESERVED}


def _require_in_bounds(name: str, value: object, contract: Contract) -> None:
    low, high = contract.bounds
    if not is_between(value, low, high):
        raise ValueError(f"{name} is {reprlib.repr(value)}, which is not a number from {low:g} to {high:g}")


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, abs_tol=_TOLERANCE)
