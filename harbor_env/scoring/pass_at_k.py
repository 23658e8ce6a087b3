"""The unbiased pass@k estimate, for the values of k that Harbor reports."""

from collections import Counter
from collections.abc import Callable, Iterable

from harbor_env.scoring.arithmetic import harbor_mean
from harbor_env.scoring.metrics import Rewards


def pass_at_k(trials: Iterable[tuple[str, Rewards | None]]) -> dict[int, float]:
    """pass@k over (task name, rewards) pairs, where None is a failure.

    Empty unless every reward is a single 0 or 1. k runs over the powers of two and the multiples of five,
    from 2 up to the fewest attempts that any task had.
    """
    return _pass_at(trials, lambda k: k > 1 and (k % 5 == 0 or k.bit_count() == 1))


def pass_at_each_k(trials: Iterable[tuple[str, Rewards | None]]) -> dict[int, float]:
    """The same for a curve: k runs from 1 to at most 128."""
    return _pass_at(trials, lambda k: k <= 128)


def _pass_at(trials: Iterable[tuple[str, Rewards | None]], wanted: Callable[[int], bool]) -> dict[int, float]:
    attempts: Counter[str] = Counter()
    failures: Counter[str] = Counter()
    for task, rewards in trials:
        values = [0] if rewards is None else list(rewards.values())
        if values not in ([0], [1]):
            return {}
        attempts[task] += 1
        if values == [0]:
            failures[task] += 1
    return {
        k: harbor_mean([chance_of_a_pass(count, failures[task], k) for task, count in attempts.items()])
        for k in range(1, min(attempts.values(), default=0) + 1)
        if wanted(k)
    }


def chance_of_a_pass(attempts: int, failures: int, k: int) -> float:
    """The chance that k attempts, drawn without replacement, are not all failures."""
    all_fail = 1.0
    for drawn in range(k):
        all_fail *= max(failures - drawn, 0) / (attempts - drawn)
    return 1.0 - all_fail
