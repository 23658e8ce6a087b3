"""BenchFlow's ways of making one reward of several metrics. Each raises ValueError for what it cannot use."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

from harbor_env.scoring.arithmetic import harbor_mean, harbor_sum

METHODS = ("mean", "weighted_mean", "weighted_sum", "all_pass", "any_pass", "threshold")
DEFAULT_THRESHOLD = 0.7
_PASS_MARK = 0.5


def is_between(value: object, low: float = 0.0, high: float = 1.0) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and low <= value <= high


def combine(method: str, scores: Sequence[float], weights: Sequence[float], threshold: float) -> float:
    if method == "mean":
        return harbor_mean(scores)
    if method == "all_pass":
        return float(all(score >= _PASS_MARK for score in scores))
    if method == "any_pass":
        return float(any(score >= _PASS_MARK for score in scores))
    total = harbor_sum(score * weight for score, weight in zip(scores, weights, strict=True))
    if method == "weighted_sum":
        return total
    if not any(weights):
        raise ValueError("the weights are all 0")
    mean = total / harbor_sum(weights)
    return float(mean >= threshold) if method == "threshold" else mean


def apply_policy(metrics: Mapping[str, float], declared: Mapping[str, Any], written: Mapping[str, Any]) -> float:
    """What the package `declared` wins over the `aggregate` that the verifier has `written`, apart from `fallback`."""

    def chosen(key: str) -> Any:
        return written.get(key) if declared.get(key) is None else declared[key]

    if not metrics:
        raise ValueError("it has no metrics to aggregate")
    field = declared.get("field") or written.get("primary") or "reward"
    if field != "reward":
        raise ValueError(f"the aggregate is for the field {field!r}, and not for 'reward'")
    method = str(declared.get("method") or written.get("method") or declared.get("fallback")).replace("-", "_")
    if method not in METHODS:
        raise ValueError(f"the aggregate's method is {method}, and not one of {', '.join(METHODS)}")
    criteria, threshold = chosen("criteria"), chosen("threshold")
    if criteria is not None and not (isinstance(criteria, list) and set(criteria) == metrics.keys()):
        raise ValueError(f"its metrics are {sorted(metrics)}, but the criteria are {criteria}")
    threshold = DEFAULT_THRESHOLD if threshold is None else threshold
    if method == "threshold" and not is_between(threshold):
        raise ValueError("the threshold is not a number from 0 to 1")
    weighted = method in ("weighted_mean", "weighted_sum", "threshold")
    if method == "weighted_sum" and chosen("weights") is None:
        raise ValueError("weighted_sum needs weights")
    weights = _weights(metrics, chosen("weights") if weighted else None)
    return combine(method, [float(value) for value in metrics.values()], weights, threshold)


def _weights(metrics: Mapping[str, float], weights: object) -> list[float]:
    if weights is None:
        return [1.0] * len(metrics)
    if not isinstance(weights, dict) or weights.keys() != metrics.keys():
        raise ValueError(f"there must be one weight for each of its metrics, {sorted(metrics)}")
    if not all(is_between(weight, 0, sys.float_info.max) for weight in weights.values()):
        raise ValueError("a weight is not a finite number of 0 or more")
    return [float(weights[name]) for name in metrics]
